package fdb

import (
	"encoding/binary"
	"time"
)

// Drop is why a frame went nowhere, or did not go to one port.
type Drop uint8

// The reasons. bpf/maps.h numbers them alike.
const (
	NotDropped Drop = iota
	DropRunt
	DropBadSource
	DropVLAN
	DropLinkLocal
	DropSamePort
	DropNoListener
	DropTooBig  // counted on the egress port
	DropTxError // likewise

	// NumDrops is the size of an array indexed by the reasons above.
	NumDrops = iota
)

// These reasons arise only with the settings that they are named for. Counters.Dropped finds the count of any reason.
const (
	DropIsolated Drop = NumDrops + iota
	DropStorm
)

// Drops yields every reason.
func Drops(yield func(Drop) bool) {
	for d := NotDropped + 1; d <= DropStorm && yield(d); d++ {
	}
}

// Name returns the reason as an identifier.
func (d Drop) Name() string {
	return [...]string{
		"none", "runt", "bad_source", "vlan", "link_local", "same_port", "no_listener", "too_big", "tx_error",
		"isolated", "storm_limit",
	}[d]
}

// Verdict is the decision on a frame.
type Verdict struct {
	Class Class
	Drop  Drop
	VLAN  uint16
	// Ports get the frame with Tag, except those also in Untagged, which get it with none.
	Ports, Untagged PortSet
	Tag             Tag
	TooBig          PortSet  // would have got it, but for their MTU
	Stream          GroupKey // of class Stream
	NotLearned      bool     // the MAC table is full
	Moved           bool     // the source was last seen on another port
	Limited         bool     // it counts against its port's StormLimit, and has yet to pass Police
}

// Classify finds a frame's VLAN and class without changing the table. Ports is
// where the frame may go at all.
func (t *Table) Classify(f *Frame, v *Verdict) { t.classify(t.settings.Load(), f, v) }

func (t *Table) classify(s *Settings, f *Frame, v *Verdict) {
	*v = Verdict{VLAN: f.Tag.VID(), Tag: f.Tag}
	if len(f.Data) < HeaderLen {
		v.Drop = DropRunt
		return
	}
	if f.Data[6]&1 != 0 {
		v.Drop = DropBadSource
		return
	}
	dst, etherType := [6]byte(f.Data), binary.BigEndian.Uint16(f.Data[12:])
	reserved := [5]byte(dst[:]) == [5]byte{0x01, 0x80, 0xc2} && dst[5] < 16
	bpdu := reserved && dst[5] == 0
	if reserved && !bpdu && s.LinkLocal>>dst[5]&1 == 0 {
		v.Drop = DropLinkLocal
		return
	}

	allowed := s.Reach(f.Port)
	if s.VLANAware {
		stacked := isTPID(etherType)
		if v.VLAN == 0 {
			v.VLAN = s.Ports[f.Port].VLAN
		}
		vlan := t.vlans[v.VLAN].Load()
		// VLAN 0 joins the ports without an untagged VLAN, for their BPDUs alone.
		if !vlan.Members.Has(f.Port) || v.VLAN == 0 && !bpdu || stacked && f.Tag.VID() == 0 {
			v.Drop = DropVLAN
			return
		}
		allowed, v.Untagged = allowed.And(vlan.Members), vlan.Untagged
		if stacked { // taking the outer tag off would let the inner one pick a VLAN
			allowed = allowed.AndNot(vlan.Untagged)
		}
		v.Tag = Tag{max(f.Tag.TPID, TPIDCustomer), f.Tag.TCI | v.VLAN}
	}
	v.Ports = allowed

	toGroup, toAll := dst[0]&1 != 0, dst == [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	v.Stream.VLAN, v.Stream.HasSource = v.VLAN, true
	switch {
	case bpdu:
		v.Class = Notice
	case etherType == TypeIPv4:
		v.Class = classifyIPv4(f.Data[HeaderLen:], toGroup, toAll, &v.Stream)
	case etherType == TypeIPv6:
		v.Stream.Family = IPv6
		v.Class = classifyIPv6(f.Data[HeaderLen:], toGroup, toAll, &v.Stream)
	}
	if v.Class == Control && t.vlans[v.VLAN].Load().Multicast[v.Stream.Family].NoSnooping {
		v.Class = Plain
	}
}

// Decide learns a frame's source and says where the frame goes. now is the time
// on any steady clock.
func (t *Table) Decide(f *Frame, now time.Duration, v *Verdict) {
	s := t.settings.Load()
	t.classify(s, f, v)
	if v.Drop != NotDropped {
		return
	}
	if src := f.Data[6:12]; [6]byte(src) != [6]byte{} && !s.Ports[f.Port].NoLearning {
		known, moved := t.macs.learn(stationKey(v.VLAN, src), f.Port, s.Ports[f.Port].Epoch, now)
		v.NotLearned, v.Moved = !known, moved
	}
	flooded := v.Class != Notice
	switch {
	case v.Class == Control:
		v.Ports = PortSet{}
		return
	case v.Class == Stream:
		listeners, asked := t.listeners(s, v.Stream)
		v.Ports, flooded = v.Ports.And(listeners), v.Ports.And(asked).Empty()
	case f.Data[0]&1 == 0:
		flooded = !t.unicast(s, f, now, v)
	}
	if v.Ports.Empty() && v.Drop == NotDropped && v.Class != Notice {
		v.Drop = DropNoListener
	}
	flooded = flooded || s.Looped.Has(f.Port) && !s.Looped.And(v.Ports).Empty()
	v.Limited = flooded && v.Drop == NotDropped && s.Ports[f.Port].StormLimit != 0
	s.Fit(f, v)
}

// unicast reports whether the destination's place decided.
func (t *Table) unicast(s *Settings, f *Frame, now time.Duration, v *Verdict) bool {
	n := t.macs.hash.get(stationKey(v.VLAN, f.Data))
	if n == nil {
		return false
	}
	switch st := unpackStation(n.key, n.value.Load(), now); {
	case !s.Current(st):
		return false
	case st.Port == f.Port:
		v.Ports, v.Drop = PortSet{}, DropSamePort
	case v.Ports.Has(st.Port):
		v.Ports = PortSet{}.With(st.Port, true)
	case s.Isolated.Has(f.Port) && s.Isolated.Has(st.Port):
		v.Ports, v.Drop = PortSet{}, DropIsolated
	default:
		return false
	}
	return true
}

// listeners returns the ports that get a stream, and those of them that are members or routers.
func (t *Table) listeners(s *Settings, key GroupKey) (ports, asked PortSet) {
	if s.AlwaysFloods(key) {
		return AllPorts(), PortSet{}
	}
	m := &t.vlans[key.VLAN].Load().Multicast[key.Family]
	ports, registered := t.members(key)
	asked = ports.Or(m.Routers)
	if !registered {
		ports = m.Unregistered
	}
	// Read again: flooding may have begun just before the member went.
	filtered := m.Filtered.And(t.vlans[key.VLAN].Load().Multicast[key.Family].Filtered)
	return ports.Or(AllPorts().AndNot(filtered)), asked
}

// Route returns the ports that Decide gives a stream to, before it takes away
// the ingress port.
func (t *Table) Route(key GroupKey) PortSet {
	s := t.settings.Load()
	ports, _ := t.listeners(s, key)
	ports = ports.And(s.Active)
	if s.VLANAware {
		ports = ports.And(t.vlans[key.VLAN].Load().Members)
	}
	return ports
}

// Fit moves the ports whose MTU is too small for f from Ports to TooBig.
func (s *Settings) Fit(f *Frame, v *Verdict) {
	if len(f.Data)-HeaderLen <= s.minMTU {
		return
	}
	payload := f.Size()
	if payload <= s.minMTU {
		return
	}
	if isTPID(binary.BigEndian.Uint16(f.Data[12:])) {
		payload -= TagLen
	}
	for port := range v.Ports.All {
		if payload > s.Ports[port].MTU {
			v.TooBig = v.TooBig.With(port, true)
		}
	}
	v.Ports = v.Ports.AndNot(v.TooBig)
}
