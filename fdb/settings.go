package fdb

// Settings is the part of the table that describes the switch and its ports.
type Settings struct {
	Active PortSet // ports that can send
	Ports  [MaxPorts]Port
	// VLANAware makes each VLAN's Members and Untagged count. Without it every
	// port carries every VLAN, and tags stay as they are.
	VLANAware bool
	// LinkLocal has bit n set if 01:80:c2:00:00:0n is forwarded. Bit 0 is implied.
	LinkLocal uint16
	// SnoopLinkScope lets IPv6 groups of link scope be filtered. AlwaysFloods has the exceptions.
	SnoopLinkScope bool
	// Isolated ports exchange nothing with each other.
	Isolated PortSet
	// Hairpin ports get back what they send to a group.
	Hairpin PortSet
	// Looped ports lead to each other outside the switch. Any frame between two of them counts against the StormLimit.
	Looped PortSet
	// AdmitsAll has no effect.
	//
	// Deprecated: Only the engine acts on reports, so nothing reads this field. Leave it unset.
	AdmitsAll [2]PortSet

	minMTU int
}

// Port is the forwarding settings of one port.
type Port struct {
	MTU  int
	VLAN uint16 // the VLAN of the port's untagged frames; 0 for none
	// Epoch is stored with each MAC address learned on the port. Changing it forgets them all at once.
	Epoch      uint16
	NoLearning bool
	StormLimit uint32 // how many of the port's frames may be flooded each second; 0 for no limit
}

// Reach returns the ports that a frame from the given port may leave by, whatever its VLAN.
func (s *Settings) Reach(from int) PortSet {
	ports := s.Active
	if !s.Hairpin.Has(from) {
		ports = ports.With(from, false)
	}
	if s.Isolated.Has(from) {
		ports = ports.AndNot(s.Isolated)
	}
	return ports
}

// MinMTU returns the smallest MTU of an active port.
func (s *Settings) MinMTU() int { return s.minMTU }

// forwardsReserved reports whether frames to 01:80:c2:00:00:0n are forwarded.
func (s *Settings) forwardsReserved(n byte) bool { return s.LinkLocal&(1<<n) != 0 }

// AlwaysFloods reports whether a group is never filtered. That is true of 224.0.0.0/24,
// and of IPv6 groups up to link scope. With SnoopLinkScope, the only groups of link scope
// that always flood are ff02::/120 and the solicited-node groups.
func (s *Settings) AlwaysFloods(key GroupKey) bool {
	group := &key.Group
	if key.Family == IPv4 {
		return [3]byte(group[:]) == [3]byte{224, 0, 0}
	}

	if scope := group[ipv6ScopeAt] & ipv6ScopeMask; scope != ipv6LinkScope {
		return scope < ipv6LinkScope
	}
	return !s.SnoopLinkScope ||
		[13]byte(group[2:]) == [13]byte{} || // ff02::/120
		[11]byte(group[2:]) == [11]byte{9: 1, 10: 0xff} // ff02::1:ff00:0/104
}

// VLAN is the part of the table for one VLAN. The zero VLAN floods.
type VLAN struct {
	Members, Untagged PortSet
	Multicast         [2]Multicast // by Family
	// Diverted are members of a Linux bridge whose frames with this tag go to a VLAN device, and not to the bridge.
	Diverted PortSet
}

// Multicast says how a VLAN treats one family's groups.
type Multicast struct {
	Filtered     PortSet // ports that get only the groups that they joined
	Unregistered PortSet // ports that also get the groups that nobody joined
	NoSnooping   bool    // control messages are forwarded as data
	Routers      PortSet // router ports; a stream that goes to one does not count against a StormLimit
	Quiet        PortSet // ports that must get no snoopd's queries and advertisements
}
