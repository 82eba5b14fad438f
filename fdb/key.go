package fdb

import "net/netip"

// GroupKey names a (*,G) entry or, with HasSource, an (S,G) entry. IPv4
// addresses fill the first four bytes.
type GroupKey struct {
	Group, Source [16]byte
	VLAN          uint16
	Family        Family
	HasSource     bool
}

// KeyOf returns the (S,G) key of a source and a group, or the (*,G) key if source is the zero Addr.
func KeyOf(vlan uint16, group, source netip.Addr) GroupKey {
	key := GroupKey{Group: addrBytes(group), VLAN: vlan}
	if !group.Is4() {
		key.Family = IPv6
	}

	if source.IsValid() {
		key.Source = addrBytes(source)
		key.HasSource = true
	}
	return key
}

func addrBytes(addr netip.Addr) [16]byte {
	if !addr.Is4() {
		return addr.As16()
	}

	v4 := addr.As4()
	return [16]byte{v4[0], v4[1], v4[2], v4[3]}
}

// Addrs returns the group and the source.
func (k GroupKey) Addrs() (group, source netip.Addr) {
	if k.Family == IPv4 {
		return netip.AddrFrom4([4]byte(k.Group[:])), netip.AddrFrom4([4]byte(k.Source[:]))
	}
	return netip.AddrFrom16(k.Group), netip.AddrFrom16(k.Source)
}

// anySource returns the (*,G) key of the same group.
func (k GroupKey) anySource() GroupKey {
	k.Source = [16]byte{}
	k.HasSource = false
	return k
}
