package bridge

import (
	"errors"
	"slices"

	"snoopd/bpf"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// This file has what differs on a Linux bridge.

// maxBequest bounds the memberships that a bridge is given. By default its table has room for fewer.
const maxBequest = 65536

// bequeath has the bridge told what was learned while its own snooping was off.
func (s *Switch) bequeath() {
	var groups []snoop.Membership
	_ = s.loop.Groups(false, func(page []snoop.Membership) error { // what is missing, the bridge learns anew
		groups = append(groups, page...)
		if len(groups) >= maxBequest {
			return errors.New("that is enough")
		}
		return nil
	})
	st, _ := s.loop.Status()
	s.ports.Bequeath(groups, st.Routers)
}

// throughBridge corrects the table's answers by what the bridge does to the stream.
func (s *Switch) throughBridge(b *plan.Bridging, q Question, answers []Answer) error {
	for i, a := range answers {
		if reason := b.Unreached[a.Port]; reason != "" && a.Forwarded && q.From != b.Name {
			answers[i].Forwarded, answers[i].Reason = false, reason
		}
	}
	if b.Obstacle == "" || !slices.ContainsFunc(answers, func(a Answer) bool { return a.Forwarded }) {
		return nil
	}
	ports, err := s.loop.Ports()
	if err != nil {
		return err
	}
	offered, passed, err := s.trace(b, q, ports)
	for i, a := range answers {
		switch port := portsNamed(ports, a.Port); {
		case !a.Forwarded || !passed.And(port).Empty():
		case !offered.And(port).Empty():
			answers[i].Forwarded, answers[i].Reason = false, b.Obstacle+" drops its frames on the way; "+a.Reason
		default:
			answers[i].Reason += "; unless " + b.Obstacle + " drops it, which only a running stream shows"
		}
	}
	return err
}

func (s *Switch) trace(b *plan.Bridging, q Question, ports []loop.Port) (offered, passed fdb.PortSet, _ error) {
	stream := bpf.Trace{
		Group: q.Group, Source: q.Source, VLAN: q.VLAN, AnyVLAN: q.VLAN == 0 && b.VLANFiltering, From: fdb.AllPorts(),
	}
	if q.From != "" {
		stream.From = portsNamed(ports, q.From)
	}
	err := s.life.during(func() error {
		offered, passed = s.datapath.Trace(stream)
		return nil
	})
	return offered, passed, err
}

// portsNamed returns the set of the port with this name, if there is one.
func portsNamed(ports []loop.Port, name string) (set fdb.PortSet) {
	for _, p := range ports {
		set = set.With(p.ID, p.Config.Name == name)
	}
	return set
}
