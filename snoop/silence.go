package snoop

// A firewall often lets a host's joins out, and no query in. Such a host's silence is no sign that it has left.

import (
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
)

// An old host may send the report of a join this often, over this time, without being queried (RFC 2236 3).
const (
	unsolicitedReports = 3
	unsolicitedTime    = 21 * time.Second
)

// silence tells the ports whose hosts answer queries from those whose hosts do not.
type silence struct {
	*lan
	table  *table
	sender sender
}

// keepsSilent reports whether a port's memberships last until they are left.
func (l *lan) keepsSilent(p *port) bool {
	return !p.answers[l.family] && !l.routers.has(p) && (l.config.KeepSilentHosts || l.hidesBridge(p))
}

// heardReport looks for a port's first answer. It must come before the report is applied.
func (s silence) heardReport(p *port, in *Input) {
	if p.answers[s.family] || in.Kind != igmp.Report || !s.isAnswer(p, in) {
		return
	}

	p.answers[s.family] = true
	endSeeds(s.table, p, s.family)
}

func (s silence) isAnswer(p *port, in *Input) bool {
	if in.Version != igmp.V3 {
		return s.isOldAnswer(p, in)
	}

	// A Linux bridge on the way answers for itself, whatever the hosts behind it do.
	isBridges := func(rec igmp.Record) bool { return rec.Group == bridgesGroup[s.family] }
	isCurrentState := func(rec igmp.Record) bool { return rec.Type == igmp.IsInclude || rec.Type == igmp.IsExclude }
	return slices.ContainsFunc(in.Records, isCurrentState) && !slices.ContainsFunc(in.Records, isBridges)
}

// isOldAnswer has to go by the time, since before version 3 an answer looks like a join.
func (s silence) isOldAnswer(p *port, in *Input) bool {
	m := s.table.find(p, groupKey{in.Group, s.vlan})
	if m == nil || !m.learned() {
		return false
	}

	isAnswerDue := s.resync.incomplete(p) || s.now <= s.election.answersDue(in.Version)
	if m.seeded {
		return isAnswerDue
	}

	m.repeats = min(m.repeats+1, unsolicitedReports)
	pastJoin := m.repeats == unsolicitedReports || s.now-m.born > unsolicitedTime
	return isAnswerDue && pastJoin && m.reporter == in.Source
}

// advance keeps a silent host's membership, and has status name that host.
func (s silence) advance(m *membership) {
	kept := s.keep(m)
	missed := s.hasMissedQuery(m)

	switch p := m.port(); {
	case missed && !m.requeried && s.mayQuery(p):
		m.requeried = true
		s.requery(p)
	case missed || (kept && m.missed):
		m.missed = true
		p.faults[faultSilentHost].note(s.now, m.groupKey, m.reporter)
	}
}

// requery makes sure of a port's silence. The query that it has missed may have been lost, or never have gone there.
func (s silence) requery(p *port) {
	if p.recheckDue[s.family] > s.now {
		return
	}

	response := s.resyncMaxResponse()
	s.sender.query(p, igmp.Message{MaxResponse: response})

	if s.hasV1Hosts(p) {
		response = v1Response
	}
	p.recheckDue[s.family] = s.now + response + answerMargin
}

// keep renews a silent port's membership as its time runs out, and reports whether it did.
func (s silence) keep(m *membership) bool {
	if m.firstExpiry() > s.now || m.stale() || !s.keepsSilent(m.port()) || s.answersElsewhere(m) {
		return false
	}

	until := s.membershipExpiry(igmp.V3)
	m.postpone(until)
	for i := range m.hosts {
		m.hosts[i].expires = until
	}
	return true
}

// answerForOthers follows a leave on a silent port. The other hosts there cannot answer its check, so their joins stand.
func (s silence) answerForOthers(m *membership) {
	if !s.keepsSilent(m.port()) {
		return
	}

	until := s.membershipExpiry(igmp.V3)
	for _, h := range m.hosts {
		if h.version != igmp.V3 { // it may have left without a word
			continue
		}

		if h.exclude && m.exclude() {
			m.setGroupTimer(until)
		}
		m.setTimers(slices.DeleteFunc(m.running(), func(a netip.Addr) bool { return !h.filter().Wants(a) }), until)
	}
}

// hasMissedQuery reports whether a membership's host has just let its first query pass.
func (s silence) hasMissedQuery(m *membership) bool {
	p := m.port()
	mayBeUnqueried := s.routers.has(p) || s.isQuiet(p) || p.cfg.BridgeDevice
	return m.firstAnswerDue() <= s.now && !mayBeUnqueried && !m.isCheckingLeave() && s.neverAnswered(m)
}

// neverAnswered reports whether a membership's hosts were queried, and had no reason not to answer.
func (s silence) neverAnswered(m *membership) bool {
	return !m.answered && !m.seeded && s.election.lastQuery > m.born && !s.maybeSuppressed(m) && !s.answersElsewhere(m)
}

// answersElsewhere reports whether a membership's only host answers on another port. It has moved, or a loop has echoed its join.
func (s silence) answersElsewhere(m *membership) bool {
	if !m.reporter.IsValid() || m.reporter.IsUnspecified() || len(m.hosts) > 1 {
		return false
	}

	for p := range s.vlanPorts {
		other := s.table.find(p, m.groupKey)
		if other != nil && other != m && other.answered && other.reporter == m.reporter {
			return true
		}
	}
	return false
}

// maybeSuppressed reports whether an old host may have kept quiet because it
// heard another's report, as in a capture of a shared segment.
func (s silence) maybeSuppressed(m *membership) bool {
	if m.v1Until == 0 && m.v2Until == 0 {
		return false
	}

	for p := range s.vlanPorts {
		other := s.table.find(p, m.groupKey)
		if other != nil && other.answered && other.compatibility(s.now) != igmp.V3 {
			return true
		}
	}
	return false
}
