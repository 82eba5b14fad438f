package linuxbridge

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"snoopd/fdb"
)

// Stream names a stream on a bridge.
type Stream struct {
	GroupKey
	Source    netip.Addr // if not valid, any source
	FromLocal bool       // this machine sends it through the bridge device
}

// Decision says whether a bridge's multicast forwarding gives a port a stream, and why.
// It leaves aside the port's state, its VLANs, its isolation and the firewall.
type Decision struct {
	Delivers bool
	Reason   string
}

var allNodes = netip.MustParseAddr("ff02::1")

// The versions from which a bridge heeds sources, by fdb.Family.
var sourceVersions = [...]int{fdb.IPv4: 3, fdb.IPv6: 2}

// FamilyOf returns an address's family.
func FamilyOf(a netip.Addr) fdb.Family {
	if a.Is4() {
		return fdb.IPv4
	}
	return fdb.IPv6
}

// FloodReason says why the bridge floods a whole family, if it does.
func (s Snooping) FloodReason(family fdb.Family) string {
	switch {
	case !s.On:
		return "the bridge floods, since its mcast_snooping is off"
	case !s.Filters(family):
		return "the bridge floods, since there is no querier"
	}
	return ""
}

// Decide follows br_handle_frame_finish and br_multicast_flood in the kernel. port is the member's index.
func (m *Multicast) Decide(port int, member Member, stream Stream) Decision {
	snooping := m.In(stream.VLAN)
	family := FamilyOf(stream.Group)

	if isAlwaysFlooded(stream.Group) {
		return flood(member, stream, "the bridge floods link-local groups")
	}
	if reason := snooping.FloodReason(family); reason != "" {
		return flood(member, stream, reason)
	}

	byTable := m.lookUp(port, stream, snooping.Versions[family] >= sourceVersions[family])
	router, isRouter := snooping.Router(port, family)
	setting := m.RouterSetting(member, stream.VLAN)

	switch {
	case byTable.Delivers:
		return byTable
	case setting == RouterAlways:
		return Decision{Delivers: true, Reason: "the bridge has mcast_router 2 there"}
	case isRouter && setting != RouterNever:
		return Decision{Delivers: true, Reason: "the bridge has it as a router port" + expiry(router.Expires)}
	case member.Promiscuous:
		return Decision{Delivers: true, Reason: "the bridge device is promiscuous"}
	case member.MaxGroups != 0 && m.CountGroups(port) >= member.MaxGroups:
		byTable.Reason += fmt.Sprintf(", and the port is at its mcast_max_groups of %d", member.MaxGroups)
	}
	return byTable
}

// RouterSetting returns the mcast_router that holds for a member in a VLAN.
func (m *Multicast) RouterSetting(member Member, vlan uint16) RouterSetting {
	if !m.ByVLAN {
		return member.Router
	}
	if setting, isSet := member.VLANRouters[vlan]; isSet {
		return setting
	}
	return RouterAuto
}

// CountGroups returns how many rows a port has.
func (m *Multicast) CountGroups(port int) (n int) {
	for _, entries := range m.Groups {
		for _, e := range entries {
			if e.Port == port {
				n++
			}
		}
	}
	return n
}

func flood(member Member, stream Stream, reason string) Decision {
	switch {
	case member.ProxyARP:
		return Decision{Reason: reason + ", but not to a port with proxy_arp on"}
	case member.NoFlood && !stream.FromLocal:
		return Decision{Reason: reason + ", but mcast_flood is off on this port"}
	}
	return Decision{Delivers: true, Reason: reason}
}

// lookUp decides by the table alone. If a source has rows, they stand in place of the rows for any source.
func (m *Multicast) lookUp(port int, stream Stream, heedsSources bool) Decision {
	entries := m.Groups[stream.GroupKey]
	hasOwnRows := slices.ContainsFunc(entries, func(e Entry) bool { return e.Source.IsValid() && e.Source == stream.Source })

	serves := func(e Entry) bool {
		switch {
		case !heedsSources:
			return !e.Source.IsValid()
		case !stream.Source.IsValid():
			return !e.Blocked && !e.Include
		case hasOwnRows:
			return e.Source == stream.Source && !e.Blocked
		}
		return !e.Source.IsValid() && !e.Include
	}

	isJoined := false
	for _, e := range entries {
		if e.Port != port {
			continue
		}
		isJoined = true

		switch {
		case !serves(e):
		case e.Permanent:
			return Decision{Delivers: true, Reason: "the bridge has a permanent entry for it"}
		default:
			return Decision{Delivers: true, Reason: "the bridge has an entry for it" + expiry(e.Expires)}
		}
	}

	if isJoined {
		return Decision{Reason: "the bridge's entry for the group leaves out this source"}
	}
	return Decision{Reason: "the bridge filters, and has no entry for the group on this port"}
}

func expiry(left time.Duration) string {
	if left == 0 {
		return ""
	}
	return fmt.Sprintf(", which expires in %.0f s", left.Seconds())
}

// Filters reports whether the bridge gives a group only to the ports that its table has for it, and to router ports.
func (m *Multicast) Filters(key GroupKey) bool {
	return !isAlwaysFlooded(key.Group) && m.In(key.VLAN).Filters(FamilyOf(key.Group))
}

// isAlwaysFlooded is true of 224.0.0.0/24 and ff02::1. The bridge filters the rest of IPv6's link scope.
func isAlwaysFlooded(group netip.Addr) bool {
	return group == allNodes || (group.Is4() && group.IsLinkLocalMulticast())
}

// EntriesOf returns a port's rows in a group.
func (m *Multicast) EntriesOf(port int, key GroupKey) []Entry {
	return slices.DeleteFunc(slices.Clone(m.Groups[key]), func(e Entry) bool { return e.Port != port })
}
