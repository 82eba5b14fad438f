package snoop

import (
	"slices"

	"snoopd/igmp"
)

// maxKnownGroupQueries bounds the specific queries that stand in for one general query.
const maxKnownGroupQueries = 256

// scheduler runs the timers of the election, the router ports, the resyncs and the proxy.
type scheduler struct{ control }

// advance does all that is due.
func (s scheduler) advance() {
	s.election.expire(s.now)
	for p := range s.vlanPorts {
		s.expireRouters(p)
	}
	s.elect()

	s.sendGeneralQuery()
	for p := range s.vlanPorts {
		s.advanceResync(p)
	}

	s.repeatAdvertisements()
	s.proxy.advance()
}

// expireRouters removes a port's routers whose time is up. Those known by their reports are probed
// first, because before version 3 each router's report suppresses the others'.
func (s scheduler) expireRouters(p *port) {
	if len(s.routers.entries(p)) == 0 {
		return
	}

	// A probe could silence a querier that is not known to be a router.
	if !s.election.querierIsBehind(p) || s.election.other().answersProbes {
		for range s.routers.extendForProbes(s.now, p, resyncTime) {
			s.sender.probe(p)
		}
	}
	s.routerChanged(p, s.routers.expire(s.now, p))
}

// sendGeneralQuery sends the periodic query if it is due, except to the ports that a resync is querying.
func (s scheduler) sendGeneralQuery() {
	if !s.election.takeGeneralQuery(s.now) {
		return
	}

	first := len(s.out.Sends)
	for p := range s.vlanPorts {
		if !s.resync.expectsAnswers(s.now, p) {
			s.sender.query(p, igmp.Message{MaxResponse: s.cfg.QueryResponseInterval})
		}
	}

	for i := first; i < len(s.out.Sends); i++ {
		s.out.Sends[i].Periodic = s.out.Sends[i].Message.Kind == igmp.Query
	}
}

func (s scheduler) advanceResync(p *port) {
	if !s.resync.recent(p) {
		return
	}

	step := s.resync.advance(s.now, p, s.mayQuery(p), s.resyncMaxResponse())
	if step.round {
		s.sendRound(p)
	}
	if step.solicit {
		s.sender.solicit(p)
	}
	if step.finished {
		s.table.startSweep(s.table.list(p, s.domainKey))
	}
}

// sendRound queries a port once. The advertisement goes first, so that the answers find their way here.
func (s scheduler) sendRound(p *port) {
	s.sender.advertise(p)

	query := igmp.Message{MaxResponse: s.resyncMaxResponse()}
	switch {
	case s.mayQuery(p):
		s.sender.query(p, query)
	case !s.election.querierIsBehind(p):
		s.sender.probe(p)
		s.queryKnownGroups(p)
	}

	s.proxy.heardQuery(p, &query) // the proxy reports whether or not the query was sent
}

// queryKnownGroups stands in for a general query that we may not send. The S
// flag keeps other switches from taking these queries for the check of a leave.
func (s scheduler) queryKnownGroups(p *port) {
	list := s.table.list(p, s.domainKey)
	if list == nil || s.routers.has(p) || s.election.version() == igmp.V1 {
		return
	}

	for _, m := range list.records[:min(len(list.records), maxKnownGroupQueries)] {
		s.sender.query(p, igmp.Message{Group: m.group, Suppress: true, MaxResponse: s.cfg.LastMemberInterval})
	}
}

// repeatAdvertisements advertises each router that is not the querier on the other router ports.
// A Linux bridge on the way would learn of such a router from nothing else but IPv4's PIM hellos.
func (s scheduler) repeatAdvertisements() {
	advertised := s.routers.takeAdvertisements(s.now, s.election.winner.address)
	if len(advertised) == 0 {
		return
	}

	for p := range s.vlanPorts {
		isOther := func(other *port) bool { return other != p }
		if p.up && s.routers.has(p) && slices.ContainsFunc(advertised, isOther) {
			s.sender.advertise(p)
		}
	}
}
