package loop

import (
	"fmt"
	"net/netip"
	"time"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/snoop"
)

// Question is bridge.Question.
type Question struct {
	Group, Source netip.Addr
	VLAN          uint16
	From          string
}

// Answer is the table's word on one port.
type Answer struct {
	Port      string
	ID        int
	VLAN      uint16 // that it is about
	Forwarded bool
	Reason    string
	// Joined lists the VLANs in which the port wants the group.
	Joined []uint16
}

// Upstreams says whether the routers of some VLANs have been told of a group.
func (l *Loop) Upstreams(group netip.Addr, vlans []uint16) (out []snoop.Upstream, err error) {
	err = l.do(func(now time.Time) {
		for _, vlan := range vlans {
			out = append(out, l.engine.Upstreams(now, vlan, group)...)
		}
	})
	return out, err
}

// Why says for every port whether it gets a stream, and why.
func (l *Loop) Why(q Question) (answers []Answer, err error) {
	err = l.try(func(now time.Time) (err error) {
		var from *port
		if q.From != "" {
			from, err = l.portNamed(q.From)
		}
		if err != nil {
			return err
		}
		for _, p := range l.ports {
			answers = append(answers, l.answer(now, q, from, p))
		}
		return nil
	})
	return answers, err
}

// ownVLAN is the VLAN that is meant where a question names none.
func (p *port) ownVLAN() uint16 {
	if p.Config.VLAN == 0 && len(p.Config.Tagged) > 0 {
		return p.Config.Tagged[0]
	}
	return p.Config.VLAN
}

// answer takes the verdict from the forwarding table, and only the words from the engine.
func (l *Loop) answer(now time.Time, q Question, from, p *port) Answer {
	vlan := q.VLAN
	if vlan == 0 && from != nil {
		vlan = from.ownVLAN()
	} else if vlan == 0 {
		vlan = p.ownVLAN()
	}
	x := l.engine.Explain(now, p.engineID(), vlan, q.Group, q.Source)
	source := q.Source
	if !source.IsValid() && len(x.Sources) > 0 {
		source = x.Sources[0]
	}
	key := fdb.KeyOf(vlan, q.Group, source)
	key.HasSource = true
	a := Answer{
		Port: p.Config.Name, ID: p.ID, VLAN: vlan, Forwarded: l.out.Table.Route(key).Has(p.ID),
		Joined: l.engine.JoinedVLANs(p.engineID(), q.Group),
	}
	switch {
	case from != nil && !from.Config.Carries(vlan):
		a.Forwarded, a.Reason = false, fmt.Sprintf("dropped on arrival: %s is not in VLAN %d", from.Config.Name, vlan)
	case from != nil && from.link.Blocked != "":
		a.Forwarded, a.Reason = false, fmt.Sprintf("dropped on arrival, since %s is blocked: %s", from.Config.Name, from.link.Blocked)
	case p == from && !p.Hairpin:
		a.Forwarded, a.Reason = false, "the stream comes in on this port, and nothing returns to its ingress port"
	case !p.link.Present:
		a.Reason = "the interface is missing"
	case p.link.Blocked != "":
		a.Reason = "blocked: " + p.link.Blocked
	case !p.link.Up:
		a.Reason = "the link is down"
	case !p.Config.Carries(vlan):
		a.Reason = fmt.Sprintf("the port is not in VLAN %d", vlan)
	case from != nil && from.Config.Isolated && p.Config.Isolated:
		a.Forwarded, a.Reason = false, fmt.Sprintf("this port and %s are both isolated", from.Config.Name)
	case l.settings.AlwaysFloods(key):
		a.Reason = "flooded: link-local groups are never filtered"
	case x.Wanted && x.Always != "":
		a.Reason = x.Member + "; also " + x.Always
	case x.Always != "":
		a.Reason = x.Always
	case x.Wanted || !a.Forwarded:
		a.Reason = x.Member + p.damage(x)
	case l.out.Table.Overflowed(vlan, key.Family, p.ID):
		a.Reason = "flooded: the kernel's group map is at its limit"
	default:
		a.Reason = "flood_unregistered is set, and no port has joined the group"
	}
	if a.Forwarded && from == nil && p.Config.Isolated {
		a.Reason += "; the port is isolated, so not from other isolated ports"
	}
	return a
}

// damage continues a sentence, if damaged reports may be why a port has no membership.
func (p *port) damage(x snoop.Explanation) string {
	for reason := range p.messages.invalid {
		if n := p.messages.invalid[reason].Load(); n > 0 && !x.Wanted {
			return fmt.Sprintf("; %d control messages from there were dropped as %s", n, igmp.Error(reason).Name())
		}
	}
	return ""
}
