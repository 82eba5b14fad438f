package snoop

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
)

const (
	unsolicitedInterval = time.Second // RFC 3376 8.11; RFC 2236's 10 s would leave a lost join unmended for as long
	maxPendingSources   = 4096        // RFC 3376 9.1: past it, answer for the whole group
	memberBudget        = 1024        // groups served by one advance
)

// member is the group-member side of the protocol on one link: RFC 3376
// sections 5 and 7.2, RFC 2236 and RFC 1112. Messages come out of advance.
type member struct {
	family     Family
	rand       *rand.Rand
	robustness int
	mtu        int
	newest     igmp.Version // the highest version it may speak

	mode             igmp.Version // Host Compatibility Mode
	v1Until, v2Until instant      // Older Version Querier Present timers
	general          instant      // the interface timer
	answering        []netip.Addr // groups left of the answer to a general query
	answeringSince   instant

	groups map[netip.Addr]*memberGroup
	timers timers[*memberGroup]
}

type memberGroup struct {
	timer
	address netip.Addr
	filter  Filter

	changeAt    instant            // the next state-change report
	modeReports int                // of those, how many carry a filter-mode change
	changed     map[netip.Addr]int // sources with retransmission state

	answerAt instant      // the group timer
	asked    []netip.Addr // the recorded sources; empty for a group-specific query

}

func newMember(family Family, r *rand.Rand) *member {
	return &member{family: family, rand: r, mode: igmp.V3, groups: map[netip.Addr]*memberGroup{}}
}

func (m *member) delay(now instant, limit time.Duration) instant {
	return now + 1 + time.Duration(m.rand.Int64N(int64(max(limit, 1))))
}

// set changes the interface state of a group (RFC 3376 5.1).
func (m *member) set(now instant, group netip.Addr, f Filter) {
	m.updateMode(now)
	g := m.groups[group]
	if g == nil {
		g = &memberGroup{address: group}
		m.groups[group] = g
	}
	old := g.filter
	g.filter = f
	switch {
	case f.equal(old):
	case m.mode != igmp.V3:
		if old.empty() != f.empty() {
			g.changeAt, g.modeReports = now, m.robustness
		}
	case f.Exclude != old.Exclude:
		g.changeAt, g.modeReports, g.changed = now, m.robustness, nil
	default:
		if g.changed == nil {
			g.changed = map[netip.Addr]int{}
		}
		for _, a := range slices.Concat(subtract(f.Sources, old.Sources), subtract(old.Sources, f.Sources)) {
			g.changed[a] = m.robustness
		}
		g.changeAt = now
	}
	m.schedule(g)
}

func (m *member) schedule(g *memberGroup) {
	if g.filter.empty() {
		g.answerAt, g.asked = 0, nil
	}
	m.timers.set(g, earliest(earliest(never, g.changeAt), g.answerAt))
	if g.filter.empty() && g.changeAt == 0 {
		delete(m.groups, g.address)
	}
}

// heardVersion takes the version of a general query (RFC 3376 7.2.1).
func (m *member) heardVersion(now instant, v igmp.Version, until instant) {
	switch v {
	case igmp.V1:
		m.v1Until = until
	case igmp.V2:
		m.v2Until = until
	}
	m.updateMode(now)
}

func (m *member) updateMode(now instant) {
	mode := m.newest
	if m.v2Until > now {
		mode = min(mode, igmp.V2)
	}
	if m.v1Until > now {
		mode = igmp.V1
	}
	if mode == m.mode {
		return
	}
	m.mode, m.general, m.answering = mode, 0, nil
	for _, g := range m.groups { // a change of mode cancels all that is pending
		g.changeAt, g.modeReports, g.changed, g.answerAt, g.asked = 0, 0, nil, 0, nil
		m.schedule(g)
	}
}

// heardQuery schedules an answer by the five rules of RFC 3376 5.2.
func (m *member) heardQuery(now instant, q igmp.Message) {
	m.updateMode(now)
	if m.mode != igmp.V3 {
		m.heardOldQuery(now, q)
		return
	}
	at := m.delay(now, q.MaxResponse)
	g := m.groups[q.Group]
	switch {
	case m.general != 0 && m.general < at:
		return
	case !q.Group.IsValid():
		m.general = at
		return
	case g == nil:
		return
	case g.answerAt == 0:
		g.answerAt, g.asked = at, sorted(q.Sources)
	case len(q.Sources) == 0 || len(g.asked) == 0:
		g.answerAt, g.asked = min(g.answerAt, at), nil
	default:
		g.answerAt, g.asked = min(g.answerAt, at), union(g.asked, sorted(q.Sources))
	}
	if len(g.asked) > maxPendingSources {
		g.asked = nil
	}
	m.schedule(g)
}

// heardOldQuery starts a timer for each group that is asked about (RFC 2236 3).
func (m *member) heardOldQuery(now instant, q igmp.Message) {
	start := func(g *memberGroup, limit time.Duration) {
		if g.answerAt == 0 || g.answerAt > now+limit {
			g.answerAt = m.delay(now, limit)
			m.schedule(g)
		}
	}
	limit := q.MaxResponse
	if m.mode == igmp.V1 {
		limit, q.Group = v1Response, netip.Addr{}
	}
	if g := m.groups[q.Group]; g != nil {
		start(g, limit)
	}
	if !q.Group.IsValid() {
		for _, group := range slices.SortedFunc(maps.Keys(m.groups), netip.Addr.Compare) { // so that a seed repeats a run
			start(m.groups[group], limit)
		}
	}
}

func (m *member) deadline() instant {
	if len(m.answering) > 0 {
		return m.answeringSince
	}
	return earliest(m.timers.next(), m.general)
}

// advance returns the messages that are due.
func (m *member) advance(now instant) []igmp.Message {
	m.updateMode(now)
	var old []igmp.Message
	var records []igmp.Record
	for n := 0; n < memberBudget && m.timers.next() <= now; n++ {
		g := m.timers[0]
		if m.mode == igmp.V3 {
			records = m.appendRecords(records, now, g)
		} else {
			old = m.appendOld(old, now, g)
		}
		m.schedule(g)
	}
	if m.general != 0 && m.general <= now && len(m.answering) == 0 {
		m.general, m.answering, m.answeringSince = 0, slices.Collect(maps.Keys(m.groups)), now
	}
	n := min(len(m.answering), memberBudget)
	for _, group := range m.answering[:n] {
		if g := m.groups[group]; g != nil && !g.filter.empty() {
			records = append(records, g.record(igmp.IsInclude, igmp.IsExclude))
		}
	}
	m.answering = m.answering[n:]
	return append(old, pack(records, m.family, m.mtu)...)
}

func (g *memberGroup) record(include, exclude igmp.RecordType) igmp.Record {
	if g.filter.Exclude {
		return igmp.Record{Type: exclude, Group: g.address, Sources: g.filter.Sources}
	}
	return igmp.Record{Type: include, Group: g.address, Sources: g.filter.Sources}
}

func (m *member) appendRecords(records []igmp.Record, now instant, g *memberGroup) []igmp.Record {
	add := func(typ igmp.RecordType, sources []netip.Addr) {
		if len(sources) > 0 {
			records = append(records, igmp.Record{Type: typ, Group: g.address, Sources: sources})
		}
	}
	if g.changeAt != 0 && g.changeAt <= now {
		if g.modeReports > 0 {
			g.modeReports--
			records = append(records, g.record(igmp.ToInclude, igmp.ToExclude))
		} else {
			changed := sorted(slices.Collect(maps.Keys(g.changed)))
			allow := g.filter.passes(changed)
			add(igmp.Allow, allow)
			add(igmp.Block, subtract(changed, allow))
		}
		for a := range g.changed {
			g.changed[a]--
			if g.changed[a] <= 0 {
				delete(g.changed, a)
			}
		}
		g.changeAt = 0
		if g.modeReports > 0 || len(g.changed) > 0 {
			g.changeAt = m.delay(now, unsolicitedInterval)
		}
	}
	if g.answerAt != 0 && g.answerAt <= now {
		if len(g.asked) == 0 {
			records = append(records, g.record(igmp.IsInclude, igmp.IsExclude))
		}
		add(igmp.IsInclude, g.filter.passes(g.asked))
		g.answerAt, g.asked = 0, nil
	}
	return records
}

func (m *member) appendOld(out []igmp.Message, now instant, g *memberGroup) []igmp.Message {
	if g.filter.empty() {
		g.changeAt = 0
		if m.mode == igmp.V2 {
			out = append(out, igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: g.address})
		}
		return out
	}
	if g.changeAt != 0 && g.changeAt <= now {
		g.changeAt = 0
		g.modeReports--
		if g.modeReports > 0 {
			g.changeAt = m.delay(now, unsolicitedInterval)
		}
	}
	g.answerAt = 0
	return append(out, igmp.Message{Kind: igmp.Report, Version: m.mode, Group: g.address})
}

// pack puts records into reports that fit the MTU (RFC 3376 4.2.16).
func pack(records []igmp.Record, family Family, mtu int) []igmp.Message {
	room, addrLen := family.payload(mtu)
	room -= 8
	most := (room - 4 - addrLen) / addrLen
	var out []igmp.Message
	free := 0
	for _, rec := range records {
		for rest := rec.Sources; ; {
			n := min(len(rest), most)
			rec.Sources, rest = rest[:n], rest[n:]
			size := 4 + addrLen*(1+n)
			if size > free {
				out, free = append(out, igmp.Message{Kind: igmp.Report, Version: igmp.V3}), room
			}
			last := &out[len(out)-1]
			last.Records, free = append(last.Records, rec), free-size
			if len(rest) == 0 || anySource(rec.Type) { // an exclude list is cut, not split
				break
			}
		}
	}
	return out
}
