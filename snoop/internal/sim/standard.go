package sim

import (
	"net/netip"

	"snoopd/igmp"
)

// standardSwitch snoops as RFC 4541 2.1.1 has it:
//
//   - it floods until it hears a general query, from any address;
//   - a query marks a router port unless it is from 0.0.0.0, and so do hellos and advertisements;
//   - reports and leaves go only to router ports.
type standardSwitch struct {
	*Node
	querier, delay alarm
	routers        map[*Port]*lease
	leases         map[bridgeKey]*lease
}

// StandardSwitch adds a switch that follows RFC 4541, and has yet to start.
func (n *Network) StandardSwitch(name string) *Node {
	s := &standardSwitch{routers: map[*Port]*lease{}, leases: map[bridgeKey]*lease{}}
	s.Node = n.add(name, netip.Addr{}, s)
	return s.Node
}

func (s *standardSwitch) isRouter(p *Port) bool { return s.routers[p] != nil && s.routers[p].running() }

func (s *standardSwitch) passes(p *Port, st stream) bool {
	filters := s.querier.running() && !s.delay.running()
	l := s.leases[bridgeKey{p, st.group}]
	return !filters || s.isRouter(p) || (l != nil && l.running())
}

func (s *standardSwitch) receive(in *Port, f *frame) {
	if f.Kind == igmp.Report || f.Kind == igmp.Leave {
		s.hearReport(in, f)
		return
	}

	isGeneralQuery := f.Kind == igmp.Query && !f.Group.IsValid()
	if isGeneralQuery {
		if !s.querier.running() {
			s.set(&s.delay, f.MaxResponse, s.net.judge.touch)
		}
		s.set(&s.querier, otherQuerierTime, s.net.judge.touch)
	}

	if (isGeneralQuery && !f.Source.IsUnspecified()) || f.Kind == igmp.Hello || f.Kind == igmp.Advertisement {
		if s.routers[in] == nil {
			s.routers[in] = &lease{}
		}
		s.renew(s.routers[in])
	}
	s.flood(in, f)
}

func (s *standardSwitch) hearReport(in *Port, f *frame) {
	for _, rec := range f.records() {
		if isLeave(rec) { // the membership runs out
			continue
		}

		key := bridgeKey{in, rec.Group}
		if s.leases[key] == nil {
			s.leases[key] = &lease{}
		}
		s.renew(s.leases[key])
	}

	for _, p := range s.ports {
		if p != in && s.isRouter(p) {
			p.send(f)
		}
	}
}

func isLeave(rec igmp.Record) bool {
	return len(rec.Sources) == 0 && (rec.Type == igmp.ToInclude || rec.Type == igmp.IsInclude)
}

func (*standardSwitch) linkChanged(*Port) {}
func (*standardSwitch) start()            {}
func (*standardSwitch) stop()             {}
