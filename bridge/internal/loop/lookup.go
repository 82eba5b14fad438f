package loop

import (
	"net/netip"
	"time"

	"snoopd/bridge/internal/explain"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Question names a stream. It has the fields of bridge.Question.
type Question struct {
	Group  netip.Addr
	Source netip.Addr
	VLAN   uint16
	From   string
}

// Lookup is what the engine and the forwarding table hold for a stream on the port with this ID.
type Lookup struct {
	ID int
	explain.Lookup
}

// LookUp returns a Lookup for every port, in the order shown.
func (l *Loop) LookUp(q Question) ([]Lookup, error) {
	var lookups []Lookup
	err := l.try(func(now time.Time) error {
		ingress, err := l.optionalPort(q.From)
		if err != nil {
			return err
		}

		lookups = make([]Lookup, len(l.ports))
		for i, p := range l.ports {
			lookups[i] = Lookup{ID: p.ID, Lookup: l.lookUp(now, q, ingress, p)}
		}
		return nil
	})
	return lookups, err
}

// lookUp gathers the facts for one egress port. ingress may be nil.
func (l *Loop) lookUp(now time.Time, q Question, ingress, egress *port) explain.Lookup {
	vlan := vlanAsked(q, ingress, egress)
	engine := l.engine.Explain(now, egress.engineID(), vlan, q.Group, q.Source)

	// Without a source, a port counts as getting the stream if it gets the group from any source.
	source := q.Source
	if !source.IsValid() && len(engine.Sources) > 0 {
		source = engine.Sources[0]
	}
	key := fdb.KeyOf(vlan, q.Group, source)
	key.HasSource = true

	return explain.Lookup{
		VLAN:        vlan,
		Egress:      egress.stateIn(vlan),
		Ingress:     ingress.stateIn(vlan),
		Routed:      l.deps.Table.Route(key).Has(egress.ID),
		LinkLocal:   l.settings.AlwaysFloods(key),
		MapFull:     l.deps.Table.Overflowed(vlan, key.Family, egress.ID),
		Engine:      engine,
		JoinedVLANs: l.engine.JoinedVLANs(egress.engineID(), q.Group),
		Invalid:     egress.messages.invalidCounts(),
	}
}

// vlanAsked returns the VLAN that a question is about. ingress may be nil.
func vlanAsked(q Question, ingress, egress *port) uint16 {
	switch {
	case q.VLAN != 0:
		return q.VLAN
	case ingress != nil:
		return ingress.defaultVLAN()
	}
	return egress.defaultVLAN()
}

// defaultVLAN returns the port's untagged VLAN or, if it has only tagged ones, the first of those.
func (p *port) defaultVLAN() uint16 {
	if p.Config.VLAN == 0 && len(p.Config.Tagged) > 0 {
		return p.Config.Tagged[0]
	}
	return p.Config.VLAN
}

// stateIn returns the port's link and settings as they concern one VLAN. p may be nil.
func (p *port) stateIn(vlan uint16) explain.PortState {
	if p == nil {
		return explain.PortState{}
	}

	return explain.PortState{
		Name:     p.Config.Name,
		Present:  p.link.Present,
		Up:       p.link.Up,
		Blocked:  p.link.Blocked,
		InVLAN:   p.Config.Carries(vlan),
		Isolated: p.Config.Isolated,
		Hairpin:  p.Hairpin,
	}
}

// Upstreams reports, for each router port of the VLANs, whether the group's reports were forwarded there.
func (l *Loop) Upstreams(group netip.Addr, vlans []uint16) ([]snoop.Upstream, error) {
	var upstreams []snoop.Upstream
	err := l.do(func(now time.Time) {
		for _, vlan := range vlans {
			upstreams = append(upstreams, l.engine.Upstreams(now, vlan, group)...)
		}
	})
	return upstreams, err
}
