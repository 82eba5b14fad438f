package snoop

import "time"

const (
	// A resync queries a port twice. The first answer is due before the second query goes
	// out, or a host would give one answer for both, and that one could be lost.
	resyncRounds   = 2
	resyncResponse = 500 * time.Millisecond
	resyncGap      = 700 * time.Millisecond
	// However often there is cause, a port gets resyncBurst queries at once and then one each resyncGap.
	resyncBurst = 4

	// resyncTime is how long a port's listeners count as unknown.
	resyncTime = 1900 * time.Millisecond
	// v1ResyncTime takes its place where there are IGMPv1 hosts.
	v1ResyncTime = resyncGap + v1Response + answerMargin
	// Answers that are still coming in lengthen a resync, up to longestResync.
	longestResync = 30 * time.Second

	// inFlight is how long a message may be on its way.
	inFlight = 100 * time.Millisecond
	// Changes of the spanning tree, and moves of stations to one port, start a resync at most once in changeGap.
	changeGap = 2 * time.Second
)

// need says how much is unknown of a port. Each need includes those before it.
type need uint8

const (
	needReports need = iota // we know its listeners, but a router or a switch may not
	needHosts               // it may have listeners that we do not know
	needFlood               // none of its listeners is known, so it gets every stream
	needRouters             // its routers and switches are unknown too
)

// resync knows which ports' listeners are unknown, and when each port is queried,
// for one protocol on one VLAN.
type resync struct {
	ports map[*port]*portResync
}

func newResync() resync { return resync{ports: map[*port]*portResync{}} }

// portResync is the resync of one port. A round is an advertisement, a query and perhaps a solicitation.
type portResync struct {
	rounds        int // still to send
	nextRound     instant
	solicitations int // how many of the rounds look for routers too

	// While until runs, the port's listeners are not all known.
	// It is never while the resync waits for the querier's next query.
	began, until instant
	flood        bool
	reason       string

	// unqueriedUntil runs while we may not query the port, and its hosts have yet to
	// answer the querier. It is never until the querier's query comes.
	unqueriedUntil instant

	lastQuery instant // our last general query
	answersBy instant // when the answers to that query, or to a later one of another querier, are due
	pacedTo   instant // when the rounds so far would be out, at one each resyncGap
	lastMove  instant // when a round was last due for a station that moved
}

func (s *portResync) idle() bool { return s.rounds == 0 && s.until == 0 && s.unqueriedUntil == 0 }

// rateLimitEnds returns when the rounds so far stop holding back the next.
func (s *portResync) rateLimitEnds() instant { return max(s.pacedTo, s.lastMove+changeGap) }

// resyncRequest is the cause of a resync, with what other parts know about the port.
type resyncRequest struct {
	need   need
	reason string // for the user; needReports has none
	// wait is how long after the first round the listeners count as known.
	// With 0 they do only once the querier's next query has been answered.
	wait time.Duration
	// queryForbidden says that the port needs a general query that we may not send.
	queryForbidden bool
}

// start begins a port's resync, or begins it again. It reports whether the port's listeners have become unknown.
func (r *resync) start(now instant, p *port, req resyncRequest) (listenersUnknown bool) {
	s := r.ports[p]
	if s == nil {
		s = &portResync{}
		r.ports[p] = s
	}

	s.rounds = resyncRounds
	s.nextRound = max(now, s.pacedTo-(resyncBurst-1)*resyncGap)
	if r.queryInFlight(now, p) {
		s.nextRound = max(s.nextRound, s.lastQuery+inFlight) // one change is often seen in several ways at once
	}
	if req.need >= needRouters {
		s.solicitations = resyncRounds
	}
	if req.queryForbidden {
		s.unqueriedUntil = never
	}
	if req.need == needReports {
		return false
	}

	if req.need >= needFlood || !s.flood {
		s.reason = req.reason
		s.flood = req.need >= needFlood
	}

	s.began = now
	s.until = never
	if req.wait != 0 {
		s.until = s.nextRound + req.wait
	}
	return true
}

// interrupt ends a port's wait for the querier. It returns the need and the reason
// with which to start the port's resync again, if it has one.
func (r *resync) interrupt(p *port) (n need, reason string, ok bool) {
	s := r.ports[p]
	if s == nil {
		return 0, "", false
	}

	s.unqueriedUntil = 0
	switch {
	case s.flood:
		return needFlood, s.reason, true
	case s.until != 0:
		return needHosts, s.reason, true
	}
	return needReports, s.reason, true
}

func (r *resync) cancel(p *port) { delete(r.ports, p) }

// stopFlooding lets a port's resync go on without flooding the port.
func (r *resync) stopFlooding(p *port) {
	if s := r.ports[p]; s != nil {
		s.flood = false
	}
}

// addSolicitations makes a port's coming rounds look for routers too.
func (r *resync) addSolicitations(p *port) {
	if s := r.ports[p]; s != nil {
		s.solicitations = resyncRounds
	}
}

// delay puts a port's next round off until t, and the end of its resync by as much.
func (r *resync) delay(p *port, t instant) {
	s := r.ports[p]
	if s == nil || t <= s.nextRound {
		return
	}

	if s.until != 0 && s.until != never {
		s.until += t - s.nextRound
	}
	s.nextRound = t
}

// earliestForMove returns when a port may next be queried for a station that moved there.
func (r *resync) earliestForMove(now instant, p *port) instant {
	s := r.ports[p]
	if s == nil || s.lastMove == 0 || s.rounds > 0 {
		return now
	}
	return max(now, s.lastMove+changeGap)
}

// delayForMove is delay for a resync that a station's move has started.
func (r *resync) delayForMove(p *port, t instant) {
	r.delay(p, t)
	if s := r.ports[p]; s != nil {
		s.lastMove = s.nextRound
	}
}

// lengthen makes a port's listeners count as unknown for at least wait from the start of its resync.
func (r *resync) lengthen(p *port, wait time.Duration) {
	if s := r.ports[p]; s != nil && s.until != 0 {
		s.until = max(s.until, s.began+wait)
	}
}

// stillAnswering keeps a port flooded a little longer, since its hosts are still reporting new groups.
func (r *resync) stillAnswering(now instant, p *port) {
	const quietTime = 2 * answerMargin

	if s := r.ports[p]; s != nil && s.flood {
		s.until = max(s.until, min(now+quietTime, s.began+longestResync))
	}
}

// heardOtherQuery takes another querier's general query that a port's hosts have heard.
func (r *resync) heardOtherQuery(now instant, p *port, response time.Duration) {
	s := r.ports[p]
	if s == nil {
		return
	}

	answered := now + max(response+answerMargin, resyncTime)
	if s.unqueriedUntil == never {
		s.unqueriedUntil = answered
	}
	if s.until == never {
		s.until = answered
	}
}

// answersPostponed takes another querier's MLD query. Linux restarts its MLD timer at each
// general query, so the answers that were due may come much later, unless we query again.
func (r *resync) answersPostponed(now instant, p *port, response time.Duration) {
	const justAfter = 20 * time.Millisecond

	s := r.ports[p]
	if s == nil || s.answersBy <= now {
		return
	}

	s.answersBy = now + response
	switch {
	case response > resyncResponse:
		s.rounds = min(s.rounds+1, resyncRounds)
		s.nextRound = now + justAfter
	case s.rounds > 0:
		s.nextRound = max(s.nextRound, s.answersBy+justAfter)
	}
	if s.until == 0 {
		return
	}

	lastAnswer := s.answersBy
	if s.rounds > 0 {
		lastAnswer = s.nextRound + time.Duration(s.rounds-1)*resyncGap + resyncResponse
	}
	s.until = max(s.until, lastAnswer+answerMargin)
}

// resyncStep is what is due on a port.
type resyncStep struct {
	round    bool // send a round
	solicit  bool // with a solicitation
	finished bool // the port's listeners are known
}

// advance runs a port's timers. mayQuery says whether a round includes a general query,
// and response is the response time of that query.
func (r *resync) advance(now instant, p *port, mayQuery bool, response time.Duration) (step resyncStep) {
	s := r.ports[p]
	if s == nil {
		return step
	}

	if s.rounds > 0 && s.nextRound <= now {
		step.round = true
		step.solicit = s.takeRound(now)
	}
	if step.round && mayQuery {
		s.lastQuery = now
		s.answersBy = now + response
		s.unqueriedUntil = 0
	}

	if isDue(s.unqueriedUntil, now) {
		s.unqueriedUntil = 0
	}
	if isDue(s.until, now) {
		step.finished = true
		s.flood = false
		s.until = 0
	}

	if s.idle() && s.rateLimitEnds() <= now {
		delete(r.ports, p)
	}
	return step
}

// takeRound counts a round as sent, and reports whether it includes a solicitation.
func (s *portResync) takeRound(now instant) (solicit bool) {
	s.pacedTo = max(s.pacedTo, now) + resyncGap
	s.rounds--
	s.nextRound = 0
	if s.rounds > 0 {
		s.nextRound = now + resyncGap
	}

	if s.solicitations == 0 {
		return false
	}
	s.solicitations--
	return true
}

func (r *resync) deadline() instant {
	next := never
	for _, s := range r.ports {
		if s.idle() {
			next = min(next, s.rateLimitEnds())
		} else {
			next = earliest(next, s.nextRound, s.until, s.unqueriedUntil)
		}
	}
	return next
}

// recent reports whether a port's resync is under way, or ended so recently that it holds back the next.
func (r *resync) recent(p *port) bool { return r.ports[p] != nil }

// querying reports whether a port has rounds still to come.
func (r *resync) querying(p *port) bool {
	s := r.ports[p]
	return s != nil && s.rounds > 0
}

// queryInFlight reports whether a general query of ours may still be on its way to a port's hosts.
func (r *resync) queryInFlight(now instant, p *port) bool {
	s := r.ports[p]
	return s != nil && s.lastQuery != 0 && now-s.lastQuery < inFlight
}

// expectsAnswers reports whether a port has rounds still to come, or answers that are not yet due.
func (r *resync) expectsAnswers(now instant, p *port) bool {
	s := r.ports[p]
	return s != nil && (s.rounds > 0 || s.answersBy > now)
}

// unqueried reports whether a port's hosts need a query that we may not send, and have not answered the querier's.
func (r *resync) unqueried(p *port) bool {
	s := r.ports[p]
	return s != nil && s.unqueriedUntil != 0
}

// incomplete reports whether a port may have listeners that we do not know.
func (r *resync) incomplete(p *port) bool {
	s := r.ports[p]
	return s != nil && s.until != 0
}

// incompleteSince reports whether a port's listeners are unknown, and became so at t or later.
func (r *resync) incompleteSince(p *port, t instant) bool {
	return r.incomplete(p) && r.ports[p].began >= t
}

// floods reports whether a port gets every stream until its resync ends.
func (r *resync) floods(p *port) bool {
	s := r.ports[p]
	return s != nil && s.flood
}

// floodReason says why a port is flooded. It is empty if the port is not.
func (r *resync) floodReason(p *port) string {
	switch s := r.ports[p]; {
	case s == nil || !s.flood:
		return ""
	case s.until == never:
		return s.reason + ", and its hosts await the querier's next query"
	default:
		return s.reason + ", and hosts have not had time to answer"
	}
}
