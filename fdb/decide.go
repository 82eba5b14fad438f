package fdb

import "time"

// Verdict is the decision on a frame.
type Verdict struct {
	Class Class
	Drop  Drop
	VLAN  uint16
	// Ports get the frame with Tag, except those also in Untagged, which get it with no tag.
	Ports, Untagged PortSet
	Tag             Tag
	TooBig          PortSet  // ports that would have got the frame, but for their MTU
	Stream          GroupKey // the (S,G) key of a frame of class Stream
	NotLearned      bool     // the MAC table is full
	Moved           bool     // the source MAC address was last seen on another port
	Limited         bool     // the frame counts against its port's StormLimit, and has yet to pass Police
}

// Decide learns a frame's source MAC address and says where the frame goes. now is
// the time on any steady clock. Decide allocates only to learn a new address.
func (t *Table) Decide(f *Frame, now time.Duration, v *Verdict) {
	s := t.settings.Load()
	t.classify(s, f, v)
	if v.Drop != NotDropped {
		return
	}

	ingress := &s.Ports[f.Port]
	source := f.Data[sourceMACAt : sourceMACAt+macLen]
	if [macLen]byte(source) != [macLen]byte{} && !ingress.NoLearning {
		known, moved := t.macs.learn(stationKey(v.VLAN, source), f.Port, ingress.Epoch, now)
		v.NotLearned = !known
		v.Moved = moved
	}

	// flooded says whether the frame is of the kind that a storm limit counts.
	flooded := v.Class != Notice
	switch {
	case v.Class == Control:
		v.Ports = PortSet{}
		return
	case v.Class == Stream:
		egress, interested := t.streamPorts(s, &v.Stream)
		flooded = v.Ports.And(interested).Empty()
		v.Ports = v.Ports.And(egress)
	case f.Data[0]&groupBit == 0:
		flooded = !t.decideKnownUnicast(s, f, now, v)
	}

	if v.Ports.Empty() && v.Drop == NotDropped && v.Class != Notice {
		v.Drop = DropNoListener
	}

	if ingress.StormLimit != 0 && v.Drop == NotDropped {
		staysInLoop := s.Looped.Has(f.Port) && !s.Looped.And(v.Ports).Empty()
		v.Limited = flooded || staysInLoop
	}

	s.Fit(f, v)
}

// decideKnownUnicast narrows the verdict to the port of the frame's destination, or drops the frame.
// It reports false, and leaves the frame to be flooded, if the MAC table has no usable entry.
func (t *Table) decideKnownUnicast(s *Settings, f *Frame, now time.Duration, v *Verdict) bool {
	n := t.macs.hash.get(stationKey(v.VLAN, f.Data))
	if n == nil {
		return false
	}

	station := unpackStation(n.key, n.value.Load(), now)
	switch {
	case !s.Current(station):
		return false
	case station.Port == f.Port:
		v.Ports = PortSet{}
		v.Drop = DropSamePort
	case v.Ports.Has(station.Port):
		v.Ports = PortSet{}.With(station.Port, true)
	case s.Isolated.Has(f.Port) && s.Isolated.Has(station.Port):
		v.Ports = PortSet{}
		v.Drop = DropIsolated
	default:
		return false
	}
	return true
}

// streamPorts returns the ports that get a stream, and the ports with a listener for it or a router.
func (t *Table) streamPorts(s *Settings, key *GroupKey) (egress, interested PortSet) {
	if s.AlwaysFloods(*key) {
		return AllPorts(), PortSet{}
	}

	before := t.multicast(key)
	egress, registered := t.listeners(key)
	interested = egress.Or(before.Routers)
	if !registered {
		egress = before.Unregistered
	}

	// Read the VLAN again: flooding may have begun just before a listener was removed.
	filtered := before.Filtered.And(t.multicast(key).Filtered)
	return egress.Or(AllPorts().AndNot(filtered)), interested
}

// Route returns the ports that Decide gives a stream to, before it takes away
// the ingress port.
func (t *Table) Route(key GroupKey) PortSet {
	s := t.settings.Load()
	ports, _ := t.streamPorts(s, &key)

	ports = ports.And(s.Active)
	if s.VLANAware {
		ports = ports.And(t.vlans[key.VLAN].Load().Members)
	}
	return ports
}

// Fit moves the ports whose MTU is too small for f from the verdict's Ports to its TooBig.
func (s *Settings) Fit(f *Frame, v *Verdict) {
	// Size is never more than this length, so most frames need no look at their headers.
	if len(f.Data)-HeaderLen <= s.minMTU {
		return
	}

	payload := f.Size()
	if payload <= s.minMTU {
		return
	}
	if isTPID(etherTypeOf(f.Data)) {
		payload -= TagLen
	}

	for port := range v.Ports.All {
		if payload > s.Ports[port].MTU {
			v.TooBig = v.TooBig.With(port, true)
		}
	}
	v.Ports = v.Ports.AndNot(v.TooBig)
}
