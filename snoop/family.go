package snoop

import (
	"net/netip"

	"snoopd/igmp"
)

// Family selects IGMP or MLD.
type Family uint8

// The families.
const (
	IGMP Family = iota
	MLD

	numFamilies = iota
)

// Well-known groups, by Family.
var (
	// allHosts is the destination of general queries.
	allHosts = [...]netip.Addr{netip.MustParseAddr("224.0.0.1"), netip.IPv6LinkLocalAllNodes()}
	// routersGroup is the destination of version 3 reports. Only routers join it.
	routersGroup = [...]netip.Addr{netip.MustParseAddr("224.0.0.22"), netip.MustParseAddr("ff02::16")}
	// bridgesGroup is the destination of router advertisements (RFC 4286). Linux bridges join it.
	bridgesGroup = [...]netip.Addr{netip.MustParseAddr("224.0.0.106"), netip.MustParseAddr("ff02::6a")}
)

// FamilyOf returns the protocol that manages addresses like a.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IGMP
	}
	return MLD
}

func (f Family) String() string { return [...]string{"igmp", "mld"}[f] }

// name returns the protocol's name as a sentence spells it.
func (f Family) name() string { return [...]string{"IGMP", "MLD"}[f] }

// Number returns a version as the family's own protocol numbers it.
func (f Family) Number(v igmp.Version) int {
	if f == MLD && v > 0 {
		return int(v) - 1
	}
	return int(v)
}

// wireSizes holds the lengths in bytes that decide how much fits in one packet.
type wireSizes struct {
	smallestMTU int
	ipHeader    int // with the Router Alert option
	queryHeader int // up to the first source
	address     int
}

func (f Family) sizes() wireSizes {
	if f == MLD {
		return wireSizes{smallestMTU: 128, ipHeader: 48, queryHeader: 28, address: 16}
	}
	return wireSizes{smallestMTU: 68, ipHeader: 24, queryHeader: 12, address: 4}
}

// payload returns the room for a message in one packet.
func (s wireSizes) payload(mtu int) int { return max(mtu, s.smallestMTU) - s.ipHeader }

// domainKey names one protocol on one VLAN.
type domainKey struct {
	vlan   uint16
	family Family
}

// groupKey names one group on one VLAN.
type groupKey struct {
	group netip.Addr
	vlan  uint16
}

// The second byte of an IPv6 group holds four bits of flags, then four bits of scope (RFC 4291 2.7).
const (
	scopeBits = 4
	scopeMask = 1<<scopeBits - 1
	linkScope = 2
	ssmFlags  = 3
)

var (
	ssmRange4      = netip.MustParsePrefix("232.0.0.0/8")
	solicitedNodes = netip.MustParsePrefix("ff02::1:ff00:0/104")
	// wellKnownLinkScope holds the groups of neighbour discovery and the routing protocols.
	wellKnownLinkScope = netip.MustParsePrefix("ff02::/120")
)

func scopeOf(group netip.Addr) byte { return group.As16()[1] & scopeMask }

// IsSSM reports whether a group is in 232/8 or ff3x::/32 (RFC 4607).
func IsSSM(group netip.Addr) bool {
	if group.Is4() {
		return ssmRange4.Contains(group)
	}

	b := group.As16()
	return b[1]>>scopeBits == ssmFlags && b[2] == 0 && b[3] == 0
}

// isInfrastructure reports whether neighbour discovery or routing may depend on an IPv6 link-scope group.
func isInfrastructure(group netip.Addr) bool {
	b := group.As16()
	b[1] = linkScope // the flags make no difference
	group = netip.AddrFrom16(b)

	return wellKnownLinkScope.Contains(group) || solicitedNodes.Contains(group)
}
