package snoop

import (
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
)

const (
	// shortestResponse is IGMP's unit of response time.
	shortestResponse = 100 * time.Millisecond
	// repeatMargin is the time allowed on either side of a query that repeats another querier's.
	repeatMargin = answerMargin / 4
)

// specificQueries checks with group-specific and group-and-source-specific
// queries whether a port still has listeners after a leave (RFC 3376 6.6).
type specificQueries struct {
	*lan
	table  *table
	sender sender
}

// check carries out "Send Q(G,A)" and "Send Q(G)" (RFC 3376 6.6.3) on the membership's port.
func (q specificQueries) check(m *membership, sources []netip.Addr, group bool) {
	if q.election.version() == igmp.V1 {
		return // IGMPv1 has no specific query, so nobody could answer
	}
	if q.routerMayHear(m.port()) && q.v1HostElsewhere(m) {
		return // that host would not answer in time, and the router would drop its group (RFC 3376 7.3.2)
	}

	if m.startCheck(sources, group, q.checkEnd(), uint8(q.election.robustness())) {
		q.sendPending(m)
	}
}

// checkEnd returns the instant one Last Member Query Time from now.
func (q specificQueries) checkEnd() instant {
	return q.now + q.election.lastMemberTime(q.cfg.LastMemberInterval)
}

// sendPending sends a membership's pending queries once, and schedules the rest.
func (q specificQueries) sendPending(m *membership) {
	m.queryAt = 0
	if !m.hasPendingQueries() {
		q.repeatOther(m)
		return
	}

	end := q.checkEnd()
	group, refreshed, lowered := m.takeQueries(end)
	groupRefreshed := m.expires > end
	if m.hasPendingQueries() {
		m.queryAt = q.now + q.cfg.LastMemberInterval
	}

	send := func(suppress bool, sources []netip.Addr) {
		q.query(m, igmp.Message{Sources: sources, Suppress: suppress, MaxResponse: q.cfg.LastMemberInterval})
	}

	if q.election.version() != igmp.V3 {
		// Version 2 has neither sources nor the S flag, so it stops once it is answered (RFC 2236 7).
		if (group && !groupRefreshed) || len(lowered) > 0 {
			send(false, nil)
		}
		return
	}

	if group {
		send(groupRefreshed, nil)
	} else if len(refreshed) > 0 {
		send(true, refreshed)
	}
	if len(lowered) > 0 {
		send(false, lowered)
	}
}

// query sends a specific query on the membership's port. If a router may hear it there, the query
// also goes to the other ports that may have listeners, whose answers keep the router from dropping the group.
func (q specificQueries) query(m *membership, msg igmp.Message) {
	msg.Group = m.group
	q.sender.query(m.port(), msg)
	if msg.Suppress || !q.routerMayHear(m.port()) {
		return
	}

	for p := range q.vlanPorts {
		mayListen := q.table.find(p, m.groupKey) != nil || q.routers.has(p) || q.resync.incomplete(p)
		if p != m.port() && mayListen {
			q.sender.query(p, msg)
		}
	}
}

// routerMayHear reports whether a router or a Linux bridge may hear our specific
// queries on a port, and would then depend on the answers of our other ports.
func (q specificQueries) routerMayHear(p *port) bool {
	mayBeRouter := q.routers.has(p) || !q.hasQuerier()
	return mayBeRouter && !q.election.querierIsBehind(p) && !q.proxies()
}

func (q specificQueries) v1HostElsewhere(m *membership) bool {
	for p := range q.vlanPorts {
		other := q.table.find(p, m.groupKey)
		if other != nil && other != m && other.oldestHost(q.now) == igmp.V1 {
			return true
		}
	}
	return false
}

// heardOther applies RFC 3376 6.6.1 to the ports that another querier's specific query goes to.
// The hosts behind its own port may not have heard it.
func (q specificQueries) heardOther(query *igmp.Packet, to []Port) {
	if query.Suppress {
		return
	}

	response := max(query.MaxResponse, shortestResponse)
	end := q.now + q.election.lastMemberTime(response)

	for _, id := range to {
		p := q.ports[id]
		m := q.table.find(p, groupKey{query.Group, q.vlan})
		// Answers from behind a router port may have no reason to come here, and IGMPv1 hosts and silent ones give none.
		if m == nil || q.routers.has(p) || m.oldestHost(q.now) == igmp.V1 || q.keepsSilent(p) {
			continue
		}

		if m.lowerTimers(query.Sources, end) && m.queryAt == 0 {
			m.queryAt = q.now + response + repeatMargin
		}
		q.table.timers.wake(m, m.deadline())
	}
}

// repeatOther repeats another querier's specific query that got no answer on the membership's port.
// That querier stops at the first answer from anywhere, so it would not make up for one that was lost here.
func (q specificQueries) repeatOther(m *membership) {
	sources, end := m.unanswered()
	if end == never || q.election.version() == igmp.V1 {
		return
	}
	if m.checking || q.election.version() != igmp.V3 {
		sources = nil
	}

	response := min(q.cfg.LastMemberInterval, end-q.now-repeatMargin).Truncate(shortestResponse)
	if response > 0 {
		q.query(m, igmp.Message{Sources: sources, MaxResponse: response})
	}
}

// startCheck lowers the timers of sources, and of the group if asked, to end. It gives each
// count queries, and reports whether any of them was not being checked already.
func (r *record) startCheck(sources []netip.Addr, group bool, end instant, count uint8) (started bool) {
	for _, a := range sources {
		s := findSource(r.sources, a)
		// A source that took over a lowered group timer gets a full check of its own.
		inherited := r.checking && !s.checking
		if s.expires > end || inherited {
			s.expires = end
			s.queries = count
			s.checking = true
			started = true
		}
	}

	if group && (r.expires > end || !r.checking) {
		r.expires = min(r.expires, end)
		r.queries = count
		r.checking = true
		started = true
	}
	return started
}

// lowerTimers lowers the timers of sources, or without any the group's, and reports whether one moved.
func (r *record) lowerTimers(sources []netip.Addr, end instant) (moved bool) {
	if len(sources) == 0 && r.expires > end {
		r.expires = end
		r.checking = true
		return true
	}

	for _, a := range sources {
		if s := findSource(r.sources, a); s != nil && s.expires > end {
			s.expires = end
			s.checking = true
			moved = true
		}
	}
	return moved
}

func (r *record) hasPendingQueries() bool {
	return r.queries > 0 || slices.ContainsFunc(r.sources, func(s source) bool { return s.queries > 0 })
}

// takeQueries counts one round of the pending queries as sent. It returns whether the group is among
// them, and their sources: those whose timers a report has raised above end, and the others.
func (r *record) takeQueries(end instant) (group bool, refreshed, lowered []netip.Addr) {
	if r.queries > 0 {
		r.queries--
		group = true
	}

	for i := range r.sources {
		s := &r.sources[i]
		if s.queries == 0 {
			continue
		}

		s.queries--
		if s.expires > end {
			refreshed = append(refreshed, s.address)
		} else {
			lowered = append(lowered, s.address)
		}
	}
	return group, refreshed, lowered
}

// unanswered returns the sources that are being checked, and when the
// first check ends, of those or of the group. That is never if there is none.
func (r *record) unanswered() (sources []netip.Addr, end instant) {
	end = never
	if r.checking {
		end = r.expires
	}

	for _, s := range r.sources {
		if s.checking {
			sources = append(sources, s.address)
			end = min(end, s.expires)
		}
	}
	return sources, end
}
