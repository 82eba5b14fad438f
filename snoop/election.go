package snoop

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
)

const (
	maxQueriers    = 8                      // remembered on one VLAN; only the lowest address matters
	v1Response     = 10 * time.Second       // the time that IGMPv1 hosts take, whatever the query says
	answerMargin   = 200 * time.Millisecond // added to a response time, for an answer that is sent at its very end
	queryJitter    = 2 * time.Second        // how far a querier that keeps to its interval may be off
	startupDivisor = 4                      // Query Interval over Startup Query Interval (RFC 3376 8.6)
)

// querier is another system that sends general queries.
type querier struct {
	address     netip.Addr
	port        *port
	version     igmp.Version
	robustness  int           // 0 where the query did not say
	interval    time.Duration // 0 where the query did not say
	maxResponse time.Duration
	expires     instant

	first, last instant       // of its queries
	gap         time.Duration // between its last two queries
	offSchedule bool          // its last query came at an unexpected time
	// crossed says that its last query met one of ours from 0.0.0.0.
	// If it is a Linux bridge, each side has then yielded to the other.
	crossed bool

	answersProbes bool    // it is a router whose kernel reports routersGroup when queried
	lastProbe     instant // when we last sent it such a query
}

// identity says who won the election. The zero identity is nobody.
type identity struct {
	address netip.Addr
	self    bool
}

func (id identity) exists() bool { return id.address.IsValid() }

// hasAddress reports whether there is a winner, with an address other than 0.0.0.0.
func (id identity) hasAddress() bool { return id.exists() && !id.address.IsUnspecified() }

// beats reports whether the winner has an address, and one that wins against another.
func (id identity) beats(address netip.Addr) bool {
	return id.hasAddress() && (address.IsUnspecified() || id.address.Less(address))
}

// election knows who is the querier of one protocol on one VLAN, and which timers are in force.
type election struct {
	family Family
	cfg    Protocol

	queriers []*querier // the other queriers, lowest address first
	winner   identity
	changes  [3]instant // when the winner was last replaced, newest first

	nextQuery      instant // our own periodic query
	startupQueries int     // still to send at the startup interval
	lastQuery      instant // the last general query that reached the hosts, ours or another's
	// No membership expires unanswered before holdUntil, since its timer was set for intervals that have changed.
	holdUntil instant
}

// electionResult says how the winner of an election changed.
type electionResult uint8

const (
	sameQuerier     electionResult = iota
	noQuerierLeft                  // nobody queries
	otherQuerierWon                // another system queries
	tookOver                       // we query in place of another system
	startedQuerying                // we query where nobody did, or from a new address
)

// configure takes new settings. They count in the next call of elect.
func (e *election) configure(cfg Protocol) { e.cfg = cfg }

// elect applies RFC 3376 6.6.2. It returns what changed, and the previous winner.
func (e *election) elect(now instant) (result electionResult, previous identity) {
	previous = e.winner
	switch other := e.other(); {
	case e.cfg.Snooping && other != nil:
		e.winner = identity{address: other.address}
	case e.cfg.Snooping && e.cfg.Querier:
		e.winner = identity{address: e.ownAddress(), self: true}
	default:
		e.winner = identity{}
	}
	if e.winner == previous {
		return sameQuerier, previous
	}

	if previous.exists() {
		e.changes = [...]instant{now, e.changes[0], e.changes[1]}
	}

	switch {
	case !e.winner.exists():
		e.nextQuery = 0
		return noQuerierLeft, previous
	case !e.winner.self:
		e.nextQuery = 0
		return otherQuerierWon, previous
	case previous.exists() && !previous.self:
		e.nextQuery = now
		e.holdMemberships(now, e.responseInterval())
		return tookOver, previous
	}

	e.nextQuery = now
	e.startupQueries = e.cfg.Robustness
	return startedQuerying, previous
}

// queryFacts is what other parts know about the port and the sender of a general query.
type queryFacts struct {
	senderIsRouter bool // it has reported routersGroup on that port
	oursInFlight   bool // a general query of ours may still be on its way there
}

// heardQuery records the sender of a general query. It reports whether the sender is
// new on the port, or seems to have restarted.
func (e *election) heardQuery(now instant, p *port, query *igmp.Packet, facts queryFacts) (q *querier, isNew bool) {
	// No query from 0.0.0.0 crosses an uplink, so there is such a querier on each side.
	addressed := !query.Source.IsUnspecified()
	onSameSide := func(q *querier) bool { return q.port.isNamedUplink() == p.isNamedUplink() }
	if addressed {
		e.forget(func(q *querier) bool { return q.address.IsUnspecified() && onSameSide(q) })
	}

	i := slices.IndexFunc(e.queriers, func(q *querier) bool { return q.address == query.Source && (addressed || onSameSide(q)) })
	if i >= 0 {
		q = e.queriers[i]
	} else {
		q = &querier{address: query.Source, first: now, last: now, answersProbes: facts.senderIsRouter}
		e.add(q)
		e.queriers = e.queriers[:min(len(e.queriers), maxQueriers)]
	}

	q.version = query.Version
	q.robustness = query.Robustness
	q.interval = query.Interval
	q.maxResponse = query.MaxResponse
	robustness, interval := e.variables(q)

	restarted := q.noteQuery(now, interval)
	isNew = q.port != p || restarted
	q.port = p
	e.lastQuery = now

	q.expires = now + time.Duration(robustness)*interval + e.cfg.QueryResponseInterval/2 // RFC 3376 8.5
	q.crossed = facts.oursInFlight && e.ownAddress().IsUnspecified() && addressed && !q.answersProbes
	if q.crossed {
		q.expires = min(q.expires, now+interval+queryJitter)
	}
	return q, isNew
}

// noteQuery takes the time of a query, and reports whether the querier has just left its schedule.
func (q *querier) noteQuery(now instant, interval time.Duration) (restarted bool) {
	gap := now - q.last
	near := func(expected time.Duration) bool { return (gap - expected).Abs() < queryJitter }
	mayBeStarting := q.gap == 0 || q.offSchedule
	onSchedule := near(q.gap) || near(interval) || (mayBeStarting && near(interval/startupDivisor))
	restarted = !onSchedule && !q.offSchedule

	q.offSchedule = !onSchedule
	q.last = now
	q.gap = gap
	return restarted
}

// heardRouter takes a sign of a router other than a query, and reports whether the router is the elected querier.
func (e *election) heardRouter(p *port, address netip.Addr, answersProbes bool) (isQuerier bool) {
	q := e.other()
	if q == nil || q.address != address || address.IsUnspecified() {
		return false
	}

	q.port = p
	q.answersProbes = q.answersProbes || answersProbes
	return true
}

func (e *election) add(q *querier) {
	e.queriers = append(e.queriers, q)
	slices.SortFunc(e.queriers, func(a, b *querier) int { return a.address.Compare(b.address) })
}

// forget removes the queriers that match. That counts in the next call of elect.
func (e *election) forget(match func(*querier) bool) {
	e.queriers = slices.DeleteFunc(e.queriers, match)
}

func (e *election) expire(now instant) {
	e.forget(func(q *querier) bool { return q.expires <= now })
}

// forgetChanges keeps the changes of querier so far from counting towards a warning.
func (e *election) forgetChanges() { clear(e.changes[:]) }

// takeGeneralQuery reports whether our periodic query is due, and if so schedules the next.
func (e *election) takeGeneralQuery(now instant) bool {
	if !isDue(e.nextQuery, now) {
		return false
	}

	interval := e.cfg.QueryInterval
	e.startupQueries--
	if e.startupQueries > 0 { // RFC 3376 8.6, 8.7
		interval /= startupDivisor
	}

	e.lastQuery = now
	e.nextQuery = now + interval
	return true
}

// takeProbe returns the elected querier's port if a probe is worth sending there, and otherwise nil.
// Probes are at least gap apart.
func (e *election) takeProbe(now instant, gap time.Duration) *port {
	q := e.other()
	if q == nil || !q.answersProbes || now < q.lastProbe+gap {
		return nil
	}

	q.lastProbe = now
	return q.port
}

// restartTimers follows a change of our intervals. If we are the querier, the next query is due at once.
func (e *election) restartTimers(now instant) {
	e.holdMemberships(now, e.responseInterval())
	if e.nextQuery != 0 {
		e.nextQuery = now
	}
}

// holdMemberships keeps memberships from expiring until a query with the given response time is answered.
func (e *election) holdMemberships(now instant, response time.Duration) {
	e.holdUntil = max(e.holdUntil, now+response+answerMargin)
}

func (e *election) deadline() instant {
	next := earliest(e.nextQuery)
	for _, q := range e.queriers {
		next = min(next, q.expires)
	}
	return next
}

// other returns the querier that beats us, or nil.
func (e *election) other() *querier {
	if len(e.queriers) == 0 {
		return nil
	}

	if !e.cfg.Querier {
		return e.queriers[0]
	}

	for _, q := range e.queriers {
		oursIsLower := e.cfg.Address.IsValid() && !q.address.Less(e.cfg.Address)
		loses := q.address.IsUnspecified() || oursIsLower
		if !loses || q.port.isNamedUplink() { // one there cannot hear us, so we yield to it
			return q
		}
	}
	return nil
}

// querierIsBehind reports whether the elected querier has an address and is behind a port.
func (e *election) querierIsBehind(p *port) bool {
	q := e.other()
	return q != nil && q.port == p && !q.address.IsUnspecified()
}

// ownAddress returns our address in the election.
func (e *election) ownAddress() netip.Addr {
	if e.cfg.Address.IsValid() || e.family == MLD {
		return e.cfg.Address
	}
	return netip.IPv4Unspecified()
}

// querySource returns the source of our queries. In IGMP it is 0.0.0.0 unless we are the querier.
func (e *election) querySource() netip.Addr {
	if e.winner.self || e.family == MLD {
		return e.ownAddress()
	}
	return netip.IPv4Unspecified()
}

// variables returns the Robustness Variable and Query Interval that q announced,
// or ours (RFC 3376 4.1.6, 4.1.7). q may be nil.
func (e *election) variables(q *querier) (robustness int, interval time.Duration) {
	if q == nil {
		return e.cfg.Robustness, e.cfg.QueryInterval
	}
	return cmp.Or(q.robustness, e.cfg.Robustness), cmp.Or(q.interval, e.cfg.QueryInterval)
}

func (e *election) robustness() int {
	robustness, _ := e.variables(e.other())
	return robustness
}

// version returns the version that the network speaks (RFC 3376 7.3.1). A
// querier at 0.0.0.0 counts only when it is the only one: two switches would
// otherwise hold each other at an old version for ever.
func (e *election) version() igmp.Version {
	v := e.cfg.Version
	for _, q := range e.queriers {
		if !q.address.IsUnspecified() || !e.cfg.Querier || q.port.isNamedUplink() {
			v = min(v, q.version)
		}
	}
	return v
}

// responseInterval is the longest that hosts may take to answer a general query.
func (e *election) responseInterval() time.Duration {
	response := e.cfg.QueryResponseInterval
	if q := e.other(); q != nil {
		response = max(response, q.maxResponse)
	}
	if e.version() == igmp.V1 {
		response = max(response, v1Response)
	}
	return response
}

// answerTime is how long after a general query a host of a version has answered.
func (e *election) answerTime(v igmp.Version) time.Duration {
	if v == igmp.V1 {
		return max(e.responseInterval(), v1Response) + answerMargin
	}
	return e.responseInterval() + answerMargin
}

// answersDue returns when the last general query has been answered.
func (e *election) answersDue(v igmp.Version) instant { return e.lastQuery + e.answerTime(v) }

// nextAnswersDue returns when the next general query should have been, or never.
func (e *election) nextAnswersDue(v igmp.Version) instant {
	if q := e.other(); q != nil {
		_, interval := e.variables(q)
		return q.last + interval + e.answerTime(v)
	}
	if e.nextQuery == 0 {
		return never
	}
	return e.nextQuery + e.answerTime(v)
}

// membershipInterval is the GMI of RFC 9776 8.4, for a group in the given compatibility mode.
func (e *election) membershipInterval(mode igmp.Version) time.Duration {
	response := e.responseInterval()
	if mode == igmp.V1 {
		response = max(response, v1Response)
	}

	robustness, interval := e.variables(e.other())
	return time.Duration(robustness)*interval + 2*response
}

// lastMemberTime is the LMQT of RFC 3376 8.10, for queries the given interval apart.
func (e *election) lastMemberTime(interval time.Duration) time.Duration {
	if n := e.robustness(); n > 1 {
		return time.Duration(n) * interval
	}
	return interval + answerMargin // the only answer may come at the very end
}
