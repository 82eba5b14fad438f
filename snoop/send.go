package snoop

import (
	"net/netip"

	"snoopd/igmp"
)

// sender sends the messages of a router: queries, advertisements and solicitations.
type sender struct {
	*lan
	proxy *proxy // it answers our queries on router ports
}

// query sends a general or a specific query. On the querier's side, specific queries are left to the querier.
func (s sender) query(p *port, m igmp.Message) {
	general := !m.Group.IsValid()
	towardsQuerier := s.election.querierIsBehind(p)

	switch {
	case general && (towardsQuerier || s.mayHideRouter(p)):
		// Our own address loses the election there, while 0.0.0.0 might silence the querier.
		s.transmitQuery(p, s.election.ownAddress(), m)
	case !towardsQuerier:
		s.transmitQuery(p, s.election.querySource(), m)
	}
}

// probe queries routersGroup, so that only the routers behind p report.
func (s sender) probe(p *port) {
	if p.cfg.Router == RouterNever || s.election.version() == igmp.V1 {
		return
	}

	m := igmp.Message{Group: routersGroup[s.family], MaxResponse: s.resyncMaxResponse()}
	s.transmitQuery(p, s.election.querySource(), m)
}

// transmitQuery completes a query, and splits its sources at the MTU (RFC 3376 4.1.8).
func (s sender) transmitQuery(p *port, source netip.Addr, m igmp.Message) {
	m.Kind = igmp.Query
	m.Version = s.election.version()
	m.Robustness, m.Interval = s.election.variables(s.election.other())
	s.proxy.heardQuery(p, &m)

	sizes := s.family.sizes()
	mostSources := (sizes.payload(p.mtu) - sizes.queryHeader) / sizes.address
	for rest := m.Sources; ; {
		n := min(len(rest), mostSources)
		m.Sources = rest[:n]
		rest = rest[n:]

		s.send(p, source, m)
		if len(rest) == 0 {
			return
		}
	}
}

// advertise sends a proxy or a provisional advertisement.
func (s sender) advertise(p *port) {
	switch {
	case s.routerBeside(p):
		s.send(p, s.election.ownAddress(), switchAdvertisement(proxyRobustness))
	case s.leadsToRouter(p) && !s.topology.justChanged(s.now):
		// All our reports and streams go there anyway, and the switches there know where the router is.
	default:
		s.send(p, s.election.ownAddress(), switchAdvertisement(provisionalRobustness))
	}
}

// solicit has the routers and switches behind p advertise themselves (RFC 4286 4.3).
func (s sender) solicit(p *port) {
	if p.cfg.Router != RouterNever {
		s.send(p, s.election.ownAddress(), igmp.Message{Kind: igmp.Solicitation})
	}
}
