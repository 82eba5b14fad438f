package snoop

import (
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
)

// shortestResponse is IGMP's unit of response time.
const shortestResponse = 100 * time.Millisecond

// check carries out "Send Q(G,A)" and "Send Q(G)" (RFC 3376 6.6.3) on the
// record's port alone.
func (r *record) check(sources []netip.Addr, group bool) {
	d := r.domain
	if d.version() == igmp.V1 {
		return // it has no specific query, so nobody could answer
	}
	if r.checkConcernsAll() && r.v1HostElsewhere() {
		return // that one would not answer in time, and another box would give it up (RFC 3376 7.3.2)
	}
	end, count := d.e.now+d.lastMemberTime(d.cfg.LastMemberInterval), uint8(d.robustness())
	due := false
	for _, a := range sources {
		// A source that took over a lowered group timer gets its own full check.
		if s := findSource(r.sources, a); s.expires > end || !s.checking && r.checking {
			s.expires, s.queries, s.checking, due = end, count, true, true
		}
	}
	if group && (r.expires > end || !r.checking) {
		r.expires, r.queries, r.checking, due = min(r.expires, end), count, true, true
	}
	if due {
		r.sendQueries()
	}
}

// sendQueries sends the pending specific queries once and schedules the rest.
func (r *record) sendQueries() {
	d := r.domain
	if r.queries == 0 && !slices.ContainsFunc(r.sources, func(s source) bool { return s.queries > 0 }) {
		r.recheck()
		return
	}
	end := d.e.now + d.lastMemberTime(d.cfg.LastMemberInterval)
	var refreshed, lowered []netip.Addr
	more := false
	for i := range r.sources {
		s := &r.sources[i]
		if s.queries == 0 {
			continue
		}
		s.queries--
		more = more || s.queries > 0
		if s.expires > end {
			refreshed = append(refreshed, s.address)
		} else {
			lowered = append(lowered, s.address)
		}
	}
	group := r.queries > 0
	if group {
		r.queries--
	}
	r.queryAt = 0
	if more || r.queries > 0 {
		r.queryAt = d.e.now + d.cfg.LastMemberInterval
	}

	send := func(suppress bool, sources []netip.Addr) {
		r.query(igmp.Message{Sources: sources, Suppress: suppress, MaxResponse: d.cfg.LastMemberInterval})
	}
	if d.version() != igmp.V3 {
		// Version 2 has neither sources nor the S flag: stop once answered (RFC 2236 7).
		if group && r.expires <= end || len(lowered) > 0 {
			send(false, nil)
		}
		return
	}
	if group {
		send(r.expires > end, nil)
	} else if len(refreshed) > 0 {
		send(true, refreshed)
	}
	if len(lowered) > 0 {
		send(false, lowered)
	}
}

// checkConcernsAll reports whether a router or a Linux bridge may hear a specific query on
// the record's port. It gives up the group unless somebody on our side answers too.
func (r *record) checkConcernsAll() bool {
	d := r.domain
	mayBeRouter := d.isRouter(r.port) || !d.elected.exists()
	return mayBeRouter && !d.towardsQuerier(r.port) && !d.proxies()
}

func (r *record) v1HostElsewhere() bool {
	for p := range r.domain.ports {
		if other := p.groups[r.groupKey]; other != nil && other != r && other.oldestHost(r.domain.e.now) == igmp.V1 {
			return true
		}
	}
	return false
}

// query sends a specific query on the record's port, and on the other members' if it concerns them.
func (r *record) query(m igmp.Message) {
	d := r.domain
	m.Group = r.group
	d.sendQuery(r.port, m)
	if m.Suppress || !r.checkConcernsAll() {
		return
	}
	for p := range d.ports {
		if p != r.port && (p.groups[r.groupKey] != nil || d.isRouter(p) || d.settling[p].unsure()) {
			d.sendQuery(p, m)
		}
	}
}

// heardSpecificQuery applies RFC 3376 6.6.1 to the ports that the query goes
// to. Hosts behind its own port may not have heard it, and the answers from
// behind a router port may have no reason to come here.
func (d *domain) heardSpecificQuery(pkt *igmp.Packet, to []Port) {
	if pkt.Suppress {
		return
	}
	response := max(pkt.MaxResponse, shortestResponse)
	end := d.e.now + d.lastMemberTime(response)
	for _, id := range to {
		r := d.e.ports[id].groups[groupKey{pkt.Group, d.vlan}]
		if r == nil || d.isRouter(r.port) || r.oldestHost(d.e.now) == igmp.V1 { // those hosts ignore it
			continue
		}
		if r.lower(pkt.Sources, end) && r.queryAt == 0 {
			r.queryAt = d.e.now + response + answerMargin/4
		}
		d.e.recordTimers.wake(r, r.deadline())
	}
}

// lower lowers the timers of sources, or without any the group's, and reports whether one moved.
func (r *record) lower(sources []netip.Addr, end instant) (moved bool) {
	if len(sources) == 0 && r.expires > end {
		r.expires, r.checking, moved = end, true, true
	}
	for _, a := range sources {
		if s := findSource(r.sources, a); s != nil && s.expires > end {
			s.expires, s.checking, moved = end, true, true
		}
	}
	return moved
}

// recheck repeats another's specific query that got no answer on this port. Its
// sender stops at the first answer from anywhere, so ours may have been lost.
func (r *record) recheck() {
	d := r.domain
	r.queryAt = 0
	var m igmp.Message
	end := never
	for _, s := range r.sources {
		if s.checking {
			m.Sources, end = append(m.Sources, s.address), min(end, s.expires)
		}
	}
	if r.checking {
		end = min(end, r.expires)
	}
	if r.checking || d.version() != igmp.V3 {
		m.Sources = nil
	}
	m.MaxResponse = min(d.cfg.LastMemberInterval, end-d.e.now-answerMargin/4).Truncate(shortestResponse)
	if end != never && m.MaxResponse > 0 && d.version() != igmp.V1 {
		r.query(m)
	}
}
