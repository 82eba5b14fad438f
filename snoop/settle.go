package snoop

import (
	"time"

	"snoopd/igmp"
)

// A port is asked twice. The first answer is due before the second query goes
// out, or a host would give one answer for both, and that one could be lost.
const (
	askRounds    = 2
	askResponse  = 500 * time.Millisecond
	askGap       = 700 * time.Millisecond
	answerMargin = 200 * time.Millisecond
	inFlight     = 100 * time.Millisecond // how long a message may be on its way
	// settleTime is how long a port whose hosts are unknown is flooded.
	settleTime = 1900 * time.Millisecond
	// Answers that are still coming in lengthen it, up to this.
	longestSettle = 30 * time.Second
	largeTable    = 256 // groups on a port, from which they may

	// However often there is cause, a port gets this many queries at once and then one each askGap.
	askBurst = 4
)

// need says how much is unknown of a port. Each includes those before it.
type need uint8

const (
	needReports need = iota // we know its hosts, but a router or a switch may not
	needHosts               // it may have hosts that we do not know
	needFlood               // none of its hosts is known
	needRouters             // nor are its routers and switches
)

// settling is the asking of one port.
type settling struct {
	rounds   int     // still to send
	askAt    instant // the next of them
	solicits int     // how many of them look for routers too

	// While until runs, the hosts are not all known.
	reason       string
	flood        bool
	start, until instant

	// unheard runs while we may not ask, and the querier's query has yet to be
	// answered. It is never until that query comes.
	unheard instant

	asked     instant // our last general query
	answersBy instant // to that, or to a later one of another's
	paced     instant // when the queries so far would be out, at one each askGap
	moved     instant // when it was last asked for a station that moved
}

func (s *settling) floods() bool { return s != nil && s.flood }

func (s *settling) unsure() bool { return s != nil && s.until != 0 }

func (s *settling) asking() bool { return s != nil && s.rounds > 0 }

// justAsked reports whether a query of ours may still be on its way.
func (s *settling) justAsked(now instant) bool {
	return s != nil && s.asked != 0 && now-s.asked < inFlight
}

func (s *settling) idle() bool { return !s.asking() && !s.unsure() && s.unheard == 0 }

func (s *settling) deadline() instant {
	if s.idle() {
		return s.spent()
	}
	return earliest(earliest(earliest(never, s.askAt), s.until), s.unheard)
}

// spent returns when the queries so far no longer hold back the next.
func (s *settling) spent() instant { return max(s.paced, s.moved+changeGap) }

// delay puts the next round off until t, and with it the end of the wait.
func (s *settling) delay(t instant) {
	if t > s.askAt && s.unsure() && s.until != never {
		s.until += t - s.askAt
	}
	s.askAt = max(s.askAt, t)
}

func (d *domain) askAll(n need, reason string) {
	for p := range d.ports {
		d.ask(p, n, reason)
	}
}

// ask has the hosts behind p queried. Where we may not, it waits for the querier to.
func (d *domain) ask(p *port, n need, reason string) {
	if !d.cfg.Snooping || !p.up || !p.cfg.Carries(d.vlan) {
		return
	}
	s := d.settling[p]
	if s == nil {
		s = &settling{}
		d.settling[p] = s
	}
	s.rounds, s.askAt = askRounds, max(d.e.now, s.paced-(askBurst-1)*askGap)
	if s.justAsked(d.e.now) {
		s.askAt = max(s.askAt, s.asked+inFlight) // one change is often seen in several ways at once
	}
	if n >= needRouters {
		s.solicits = askRounds
	}
	if d.needsQuery(p) && !d.mayQuery(p) {
		s.unheard = never
	}
	if n == needReports {
		return
	}
	if n >= needFlood || !s.flood {
		s.reason, s.flood = reason, n >= needFlood
	}
	s.start, s.until, p.unknown = d.e.now, never, d.e.now
	if d.cfg.Querier || d.towardsQuerier(p) { // that side gets everything for as long as it is the querier's
		s.until = s.askAt + d.settleTime(p)
	}
	p.rosters[d.domainKey].pauseSweep()
}

// askAgain restarts the asking that is under way, after a change of who may ask.
func (d *domain) askAgain() {
	for p := range d.ports {
		s := d.settling[p]
		if s == nil {
			continue
		}
		n := needReports
		switch {
		case s.floods():
			n = needFlood
		case s.unsure():
			n = needHosts
		}
		s.unheard = 0
		d.ask(p, n, s.reason)
	}
}

func (d *domain) askResponse() time.Duration { return min(askResponse, d.cfg.QueryResponseInterval) }

func (d *domain) hasV1Hosts(p *port) bool {
	return d.version() == igmp.V1 || d.family == IGMP && p.v1Until > d.e.now
}

func (d *domain) settleTime(p *port) time.Duration {
	if d.hasV1Hosts(p) {
		return askGap + v1Response + answerMargin
	}
	return settleTime
}

// heardV1 lengthens the wait on p, where more IGMPv1 hosts may be about to answer.
func (d *domain) heardV1(p *port) {
	p.v1Until = d.e.now + d.membershipInterval(igmp.V1)
	if s := d.settling[p]; s.unsure() {
		s.until = max(s.until, s.start+d.settleTime(p))
	}
}

// heardNewGroup keeps p flooded while its hosts are still telling us of a large
// table. That takes longer than any query allows.
func (d *domain) heardNewGroup(p *port) {
	if len(p.groups) < largeTable {
		return
	}
	if s := d.settling[p]; s.floods() {
		s.until = max(s.until, min(d.e.now+2*answerMargin, s.start+longestSettle))
	}
}

// queriedByOther takes a general query of another's that p's hosts have heard.
func (d *domain) queriedByOther(p *port, response time.Duration) {
	s := d.settling[p]
	if s == nil {
		return
	}
	if d.hasV1Hosts(p) {
		response = max(response, v1Response)
	}
	answered := d.e.now + max(response+answerMargin, settleTime)
	if s.unheard == never {
		s.unheard = answered
	}
	if s.until == never {
		s.until = answered
	}
	if d.family == MLD && d.mayQuery(p) && s.answersBy > d.e.now {
		d.putOff(s, response)
	}
}

// putOff makes up for a general query that came while answers were due. Linux
// restarts its MLD timer at each one, so they may now come much later.
func (d *domain) putOff(s *settling, response time.Duration) {
	const behind = 20 * time.Millisecond
	s.answersBy = d.e.now + response
	switch {
	case response > askResponse:
		s.rounds, s.askAt = min(s.rounds+1, askRounds), d.e.now+behind
	case s.rounds > 0:
		s.askAt = max(s.askAt, s.answersBy+behind)
	}
	if s.unsure() {
		last := s.answersBy
		if s.rounds > 0 {
			last = s.askAt + time.Duration(s.rounds-1)*askGap + askResponse
		}
		s.until = max(s.until, last+answerMargin)
	}
}

func (d *domain) advanceSettling() {
	now := d.e.now
	for p := range d.ports {
		s := d.settling[p]
		if s == nil {
			continue
		}
		if s.asking() && s.askAt <= now {
			d.sendRound(p, s)
		}
		if s.unheard <= now {
			s.unheard = 0
		}
		if s.unsure() && s.until <= now {
			s.flood, s.until = false, 0
			d.e.startSweep(p.rosters[d.domainKey])
		}
		if s.idle() && s.spent() <= now {
			delete(d.settling, p)
		}
	}
}

// sendRound asks once. The claim goes first, so that the answers find their way here.
func (d *domain) sendRound(p *port, s *settling) {
	now := d.e.now
	d.claim(p)
	switch {
	case d.mayQuery(p):
		d.sendQuery(p, igmp.Message{MaxResponse: d.askResponse()})
		s.asked, s.answersBy, s.unheard = now, now+d.askResponse(), 0
	case !d.towardsQuerier(p):
		d.probe(p)
		d.askForKnownGroups(p)
	}
	d.proxyHeard(p, &igmp.Message{MaxResponse: d.askResponse()})
	if s.solicits > 0 {
		s.solicits--
		d.solicit(p)
	}
	s.paced = max(s.paced, now) + askGap
	s.rounds--
	s.askAt = now + askGap
	if s.rounds == 0 {
		s.askAt = 0
	}
}

// askForKnownGroups stands in for a general query that we may not send. The S
// flag keeps other switches from taking it for a leave.
func (d *domain) askForKnownGroups(p *port) {
	const most = 256
	ro := p.rosters[d.domainKey]
	if ro == nil || d.isRouter(p) || d.version() == igmp.V1 {
		return
	}
	for _, r := range ro.records[:min(len(ro.records), most)] {
		d.sendQuery(p, igmp.Message{Group: r.group, Suppress: true, MaxResponse: d.cfg.LastMemberInterval})
	}
}

// lastCall asks the port of a membership that is about to run out under another
// querier. That one may have died, or the hosts may not obey it.
func (d *domain) lastCall(r *record) {
	q, p := d.other(), r.port
	if q == nil || !d.cfg.Querier || d.isRouter(p) || d.settling[p] != nil {
		return
	}
	_, interval := d.variables(q)
	overdue := d.e.now > q.last+interval+jitter
	silent := r.lastTimer() <= d.e.now+d.responseInterval()
	if overdue || silent {
		d.ask(p, needReports, "")
		d.update()
	}
}
