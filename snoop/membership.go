package snoop

import "net/netip"

// membership is all that is known of one group on one port: its record, its hosts and any static entry.
type membership struct {
	timer
	groupKey
	record
	owner *portGroups
	lan   *lan
	list  *recordList // nil while nothing is learned

	born         instant // when the record was begun; 0 while nothing is learned
	reporter     netip.Addr
	hosts        []host
	partialUntil instant // until then, hosts may be incomplete

	static  *Filter
	applied Filter // what the forwarding table has

	index     int32 // in list
	counted   int32 // records charged to the limits
	limited   bool  // it is charged to max_groups
	answered  bool  // some general query got a report
	requeried bool  // the first did not, so its port has been queried
	missed    bool  // nor did that one
	seeded    bool  // it comes from Engine.Seed, and no host has joined since
	repeats   uint8 // how often an old report has been repeated, up to unsolicitedReports
}

func (m *membership) port() *port { return m.owner.port }

// lastCallAt returns when the answers that would refresh all of the record's timers are overdue.
func (m *membership) lastCallAt() instant {
	first := m.firstExpiry()
	if first == never {
		return never
	}
	return first - m.lan.election.responseInterval()
}

// wakeAt returns when the membership next needs attention.
func (m *membership) wakeAt() instant {
	next := m.deadline()
	for _, at := range [...]instant{m.lastCallAt(), m.firstAnswerDue()} {
		if at > m.lan.now {
			next = min(next, at)
		}
	}
	return next
}

// firstAnswerDue returns when the first query since the join should have been answered. It is never once that is settled.
func (m *membership) firstAnswerDue() instant {
	election := &m.lan.election
	version := m.oldestHost(m.lan.now)

	switch {
	case m.answered || m.missed || m.seeded || !m.learned():
		return never
	case m.requeried:
		return m.port().recheckDue[m.lan.family]
	case election.lastQuery > m.born:
		return election.answersDue(version)
	}
	return election.nextAnswersDue(version)
}

// noteAnswer takes back the warning about a host that had only lost a query.
func (m *membership) noteAnswer() {
	if f := &m.port().faults[faultSilentHost]; m.missed && f.groupKey == m.groupKey {
		*f = fault{}
	}

	m.answered = true
	m.missed = false
}

func (m *membership) stale() bool { return m.list != nil && int(m.index) < m.list.stale }

// forgetLearned resets all that reports have set. The membership's hosts must have been released.
func (m *membership) forgetLearned() {
	m.record = record{}
	m.born = 0
	m.reporter = netip.Addr{}
	m.partialUntil = 0
	m.answered = false
	m.requeried = false
	m.missed = false
	m.seeded = false
	m.repeats = 0
}

// portGroups holds the memberships of one port.
type portGroups struct {
	port   *port
	groups map[groupKey]*membership
	lists  map[domainKey]*recordList

	joined     int // groups with learned state, against MaxGroups
	unfiltered int // groups with learned state that flood anyway, and do not count against MaxGroups
	stale      int // among both of those
	records    int // group and source records
	tracked    int // hosts and their sources
}

func newPortGroups(p *port) *portGroups {
	return &portGroups{port: p, groups: map[groupKey]*membership{}, lists: map[domainKey]*recordList{}}
}

// create adds an empty membership.
func (g *portGroups) create(l *lan, group netip.Addr) *membership {
	m := &membership{groupKey: groupKey{group, l.vlan}, owner: g, lan: l}
	g.groups[m.groupKey] = m
	return m
}

// addToList puts a membership with a learned record on its list, unless it is there.
func (g *portGroups) addToList(m *membership) {
	if m.list != nil {
		return
	}

	list := g.lists[m.lan.domainKey]
	if list == nil {
		list = &recordList{owner: g}
		g.lists[m.lan.domainKey] = list
	}

	m.list = list
	m.index = int32(len(list.records))
	list.records = append(list.records, m)
}

// removeFromList takes a membership off its list, if it is on it.
func (g *portGroups) removeFromList(m *membership) {
	list := m.list
	if list == nil {
		return
	}
	if m.stale() {
		list.markFresh(m)
	}

	last := len(list.records) - 1
	list.swap(int(m.index), last)
	list.records[last] = nil
	list.records = list.records[:last]
	m.list = nil
	m.index = 0

	if last == 0 {
		delete(g.lists, m.lan.domainKey)
	}
}

// recordList lists a port's learned records of one protocol on one VLAN, so that all can be
// marked stale in one step. A stale record is not shown, but stays in the forwarding table
// until a sweep removes it. A report makes it fresh again, with no change to that table.
type recordList struct {
	owner   *portGroups
	records []*membership // the stale ones first
	stale   int
	ending  ending // why they are stale
	due     bool   // the stale records are to be swept
	queued  bool   // the list is in table.sweeps
}

// markStale marks all records stale, and returns how many were fresh. l may be nil.
func (l *recordList) markStale(why ending) int {
	if l == nil {
		return 0
	}

	fresh := len(l.records) - l.stale
	l.stale += fresh
	l.owner.stale += fresh
	l.ending = why
	return fresh
}

func (l *recordList) markFresh(m *membership) {
	l.stale--
	l.owner.stale--
	l.swap(int(m.index), l.stale)
}

// pauseSweep spares the stale records, which answers are about to refresh. l may be nil.
func (l *recordList) pauseSweep() {
	if l != nil {
		l.due = false
	}
}

func (l *recordList) swap(i, j int) {
	l.records[i], l.records[j] = l.records[j], l.records[i]
	l.records[i].index = int32(i)
	l.records[j].index = int32(j)
}
