package fdb

import "encoding/binary"

// bpf/decide.h has the same rules as this file and decide.go.

// Class says how a frame is handled.
type Class uint8

// The classes.
const (
	Plain   Class = iota // switched by its MAC address
	Stream               // IP multicast data
	Control              // IGMP, MLD or multicast router discovery: the engine forwards it
	Notice               // flooded, and the engine gets a copy: BPDUs and PIM hellos
)

// Classify finds a frame's VLAN and class without changing the table. It sets the
// verdict's Ports to all that the frame may leave by, whatever its destination.
func (t *Table) Classify(f *Frame, v *Verdict) { t.classify(t.settings.Load(), f, v) }

func (t *Table) classify(s *Settings, f *Frame, v *Verdict) {
	*v = Verdict{VLAN: f.Tag.VID(), Tag: f.Tag}
	if len(f.Data) < HeaderLen {
		v.Drop = DropRunt
		return
	}
	if f.Data[sourceMACAt]&groupBit != 0 {
		v.Drop = DropBadSource
		return
	}

	destination := [macLen]byte(f.Data)
	etherType := etherTypeOf(f.Data)

	// The addresses 01:80:c2:00:00:0n are reserved for one link (IEEE 802.1Q section 8.6.3). BPDUs use the first.
	n := destination[macLen-1]
	isReserved := [5]byte(destination[:]) == [5]byte{0x01, 0x80, 0xc2, 0x00, 0x00} && n < numReservedMACs
	isBPDU := isReserved && n == 0
	if isReserved && !isBPDU && !s.forwardsReserved(n) {
		v.Drop = DropLinkLocal
		return
	}

	allowed := s.Reach(f.Port)
	if s.VLANAware {
		if v.VLAN == 0 {
			v.VLAN = s.Ports[f.Port].VLAN
		}
		vlan := t.vlans[v.VLAN].Load()

		// VLAN 0 connects the ports that have no untagged VLAN, for their BPDUs alone.
		lacksVLAN := v.VLAN == 0 && !isBPDU
		hasInnerTag := isTPID(etherType)
		hidesVLAN := hasInnerTag && f.Tag.VID() == 0
		if !vlan.Members.Has(f.Port) || lacksVLAN || hidesVLAN {
			v.Drop = DropVLAN
			return
		}

		allowed = allowed.And(vlan.Members)
		v.Untagged = vlan.Untagged
		if hasInnerTag {
			// Taking the outer tag off would let the inner tag pick a VLAN.
			allowed = allowed.AndNot(vlan.Untagged)
		}
		v.Tag = Tag{TPID: max(f.Tag.TPID, TPIDCustomer), TCI: f.Tag.TCI | v.VLAN}
	}
	v.Ports = allowed

	toGroup := destination[0]&groupBit != 0
	toBroadcast := destination == [macLen]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	v.Stream.VLAN = v.VLAN
	v.Stream.HasSource = true

	switch {
	case isBPDU:
		v.Class = Notice
	case etherType == TypeIPv4:
		v.Class = classifyIPv4(f.Data[HeaderLen:], toGroup, toBroadcast, &v.Stream)
	case etherType == TypeIPv6:
		v.Stream.Family = IPv6
		v.Class = classifyIPv6(f.Data[HeaderLen:], toGroup, toBroadcast, &v.Stream)
	}

	if v.Class == Control && t.multicast(&v.Stream).NoSnooping {
		v.Class = Plain
	}
}

// classifyIPv4 returns the class of a packet, and fills in key's addresses for a Stream.
// toGroup and toBroadcast describe the frame's destination MAC address.
func classifyIPv4(ip []byte, toGroup, toBroadcast bool, key *GroupKey) Class {
	if len(ip) < ipv4MinHeaderLen {
		return Plain
	}

	protocol := ip[ipv4ProtocolAt]
	// Unicast tools such as mtrace use IGMP's protocol number too, and their packets are plain data.
	if protocol == protocolIGMP && (toGroup || hasMembershipType(ip)) {
		return Control
	}

	if !toGroup || toBroadcast || ip[ipv4DestinationAt]&ipv4ClassMask != ipv4ClassD {
		return Plain
	}

	allPIMRouters := [ipv4AddrLen]byte{224, 0, 0, 13}
	if protocol == protocolPIM && [ipv4AddrLen]byte(ip[ipv4DestinationAt:]) == allPIMRouters {
		return Notice
	}

	copy(key.Group[:], ip[ipv4DestinationAt:ipv4DestinationAt+ipv4AddrLen])
	copy(key.Source[:], ip[ipv4SourceAt:ipv4SourceAt+ipv4AddrLen])
	return Stream
}

// hasMembershipType reports whether an IGMP packet holds the start of a query, a report or a leave.
func hasMembershipType(ip []byte) bool {
	typeAt := ipv4HeaderLen(ip)
	isFirstFragment := binary.BigEndian.Uint16(ip[ipv4FragmentAt:])&ipv4FragmentOffsetMask == 0
	if !isFirstFragment || typeAt >= len(ip) {
		return false
	}

	switch ip[typeAt] {
	case igmpQuery, igmpV1Report, igmpV2Report, igmpV2Leave, igmpV3Report:
		return true
	}
	return false
}

// classifyIPv6 returns the class of a packet, and fills in key's addresses for a Stream or a Notice.
// toGroup and toBroadcast describe the frame's destination MAC address.
func classifyIPv6(ip []byte, toGroup, toBroadcast bool, key *GroupKey) Class {
	if len(ip) < ipv6HeaderLen {
		return Plain
	}

	protocol := ip[ipv6NextHeaderAt]
	payloadAt := ipv6HeaderLen
	if protocol == protocolHopByHop && len(ip) > ipv6HeaderLen+extensionLengthAt {
		protocol = ip[ipv6HeaderLen]
		payloadAt += (1 + int(ip[ipv6HeaderLen+extensionLengthAt])) * extensionUnit
	}

	inLinkScope := Stream
	if protocol == protocolPIM {
		inLinkScope = Notice
	}
	if protocol == protocolICMPv6 && payloadAt < len(ip) {
		switch ip[payloadAt] {
		case mldQuery, mldV1Report, mldV1Done, mldV2Report:
			return Control
		case mrdAdvertisement, mrdSolicitation, mrdTermination:
			inLinkScope = Control
		}
	}

	if !toGroup || toBroadcast || ip[ipv6DestinationAt] != ipv6MulticastPrefix {
		return Plain
	}

	key.Group = [16]byte(ip[ipv6DestinationAt:])
	key.Source = [16]byte(ip[ipv6SourceAt:])
	if key.Group[ipv6ScopeAt]&ipv6ScopeMask == ipv6LinkScope {
		return inLinkScope
	}
	return Stream
}
