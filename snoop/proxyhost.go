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
	unsolicitedInterval = time.Second // RFC 3376 8.11; with RFC 2236's 10 s, a lost join would take that long to repair
	maxPendingSources   = 4096        // RFC 3376 9.1: past it, answer for the whole group
	proxyHostBudget     = 1024        // groups served by one advance
)

// proxyHost is the host that the proxy appears as on one link: RFC 3376
// sections 5 and 7.2, RFC 2236 and RFC 1112. Its messages come out of advance.
type proxyHost struct {
	family     Family
	rand       *rand.Rand
	robustness int
	mtu        int
	newest     igmp.Version // the highest version that it may speak

	mode             igmp.Version // Host Compatibility Mode
	v1Until, v2Until instant      // Older Version Querier Present timers
	generalAt        instant      // the interface timer
	answering        []netip.Addr // the groups still to report in answer to a general query
	answeringSince   instant

	groups map[netip.Addr]*proxyGroup
	timers timers[*proxyGroup]
}

// proxyGroup is a proxyHost's interface state for one group.
type proxyGroup struct {
	timer
	address netip.Addr
	filter  Filter

	changeAt    instant            // the next state-change report
	modeReports int                // how many of the coming ones carry a filter-mode change
	changed     map[netip.Addr]int // sources with retransmission state

	answerAt instant      // the group timer
	queried  []netip.Addr // the recorded sources; empty for a group-specific query
}

func (g *proxyGroup) cancelAnswer() {
	g.answerAt = 0
	g.queried = nil
}

// record returns the group's filter as a record of one of two types.
func (g *proxyGroup) record(include, exclude igmp.RecordType) igmp.Record {
	if g.filter.Exclude {
		return igmp.Record{Type: exclude, Group: g.address, Sources: g.filter.Sources}
	}
	return igmp.Record{Type: include, Group: g.address, Sources: g.filter.Sources}
}

// appendSources appends a record with the given sources, unless there are none.
func (g *proxyGroup) appendSources(records []igmp.Record, typ igmp.RecordType, sources []netip.Addr) []igmp.Record {
	if len(sources) == 0 {
		return records
	}
	return append(records, igmp.Record{Type: typ, Group: g.address, Sources: sources})
}

func newProxyHost(family Family, r *rand.Rand) *proxyHost {
	return &proxyHost{family: family, rand: r, mode: igmp.V3, groups: map[netip.Addr]*proxyGroup{}}
}

// randomTime returns an instant after now, and at most limit later.
func (h *proxyHost) randomTime(now instant, limit time.Duration) instant {
	return now + 1 + time.Duration(h.rand.Int64N(int64(max(limit, 1))))
}

// set changes the interface state of a group (RFC 3376 5.1).
func (h *proxyHost) set(now instant, group netip.Addr, f Filter) {
	h.updateMode(now)

	g := h.groups[group]
	if g == nil {
		g = &proxyGroup{address: group}
		h.groups[group] = g
	}
	old := g.filter
	g.filter = f

	switch {
	case f.equal(old):
	case h.mode != igmp.V3:
		if old.empty() != f.empty() {
			g.changeAt = now
			g.modeReports = h.robustness
		}
	case f.Exclude != old.Exclude:
		g.changeAt = now
		g.modeReports = h.robustness
		g.changed = nil
	default:
		g.changeAt = now
		if g.changed == nil {
			g.changed = map[netip.Addr]int{}
		}
		for _, a := range slices.Concat(subtract(f.Sources, old.Sources), subtract(old.Sources, f.Sources)) {
			g.changed[a] = h.robustness
		}
	}

	h.schedule(g)
}

// schedule sets a group's timer, and deletes the group once its leave has been reported.
func (h *proxyHost) schedule(g *proxyGroup) {
	if g.filter.empty() {
		g.cancelAnswer()
	}
	h.timers.set(g, earliest(g.changeAt, g.answerAt))

	if g.filter.empty() && g.changeAt == 0 {
		delete(h.groups, g.address)
	}
}

// heardVersion takes the version of a general query (RFC 3376 7.2.1).
func (h *proxyHost) heardVersion(now instant, v igmp.Version, until instant) {
	switch v {
	case igmp.V1:
		h.v1Until = until
	case igmp.V2:
		h.v2Until = until
	}
	h.updateMode(now)
}

// updateMode applies the Older Version Querier Present timers. A change of mode cancels all that is pending.
func (h *proxyHost) updateMode(now instant) {
	mode := h.newest
	if h.v2Until > now {
		mode = min(mode, igmp.V2)
	}
	if h.v1Until > now {
		mode = igmp.V1
	}
	if mode == h.mode {
		return
	}

	h.mode = mode
	h.generalAt = 0
	h.answering = nil

	for _, g := range h.groups {
		g.changeAt = 0
		g.modeReports = 0
		g.changed = nil
		g.cancelAnswer()
		h.schedule(g)
	}
}

// heardQuery schedules an answer by the five rules of RFC 3376 5.2.
func (h *proxyHost) heardQuery(now instant, q igmp.Message) {
	h.updateMode(now)
	if h.mode != igmp.V3 {
		h.heardOldQuery(now, q)
		return
	}

	at := h.randomTime(now, q.MaxResponse)
	g := h.groups[q.Group]
	switch {
	case h.generalAt != 0 && h.generalAt < at: // rule 1
		return
	case !q.Group.IsValid(): // rule 2
		h.generalAt = at
		return
	case g == nil:
		return
	case g.answerAt == 0: // rule 3
		g.queried = sorted(q.Sources)
	case len(q.Sources) == 0 || len(g.queried) == 0: // rule 4
		g.queried = nil
	default: // rule 5
		g.queried = union(g.queried, sorted(q.Sources))
	}

	if len(g.queried) > maxPendingSources {
		g.queried = nil
	}
	g.answerAt = earliest(g.answerAt, at)
	h.schedule(g)
}

// heardOldQuery starts a timer for each group that a query is about (RFC 2236 3).
func (h *proxyHost) heardOldQuery(now instant, q igmp.Message) {
	if h.mode == igmp.V1 {
		q.MaxResponse = v1Response
		q.Group = netip.Addr{}
	}

	startTimer := func(g *proxyGroup) {
		if g.answerAt == 0 || g.answerAt > now+q.MaxResponse {
			g.answerAt = h.randomTime(now, q.MaxResponse)
			h.schedule(g)
		}
	}

	if q.Group.IsValid() {
		if g := h.groups[q.Group]; g != nil {
			startTimer(g)
		}
		return
	}

	// In order, so that the same random numbers give the same run.
	for _, group := range slices.SortedFunc(maps.Keys(h.groups), netip.Addr.Compare) {
		startTimer(h.groups[group])
	}
}

func (h *proxyHost) deadline() instant {
	if len(h.answering) > 0 {
		return h.answeringSince
	}
	return earliest(h.timers.next(), h.generalAt)
}

// advance returns the messages that are due.
func (h *proxyHost) advance(now instant) []igmp.Message {
	h.updateMode(now)

	var old []igmp.Message
	var records []igmp.Record
	for n := 0; n < proxyHostBudget && h.timers.next() <= now; n++ {
		g := h.timers[0]
		if h.mode == igmp.V3 {
			records = h.appendStateChange(records, now, g)
			records = h.appendGroupAnswer(records, now, g)
		} else {
			old = h.appendOld(old, now, g)
		}
		h.schedule(g)
	}

	records = h.appendGeneralAnswer(records, now)
	return append(old, pack(records, h.family, h.mtu)...)
}

// appendStateChange appends a group's state-change records if they are due (RFC 3376 5.1).
func (h *proxyHost) appendStateChange(records []igmp.Record, now instant, g *proxyGroup) []igmp.Record {
	if !isDue(g.changeAt, now) {
		return records
	}

	if g.modeReports > 0 {
		g.modeReports--
		records = append(records, g.record(igmp.ToInclude, igmp.ToExclude))
	} else {
		changed := sorted(slices.Collect(maps.Keys(g.changed)))
		allowed := g.filter.passes(changed)
		records = g.appendSources(records, igmp.Allow, allowed)
		records = g.appendSources(records, igmp.Block, subtract(changed, allowed))
	}

	for a := range g.changed {
		g.changed[a]--
		if g.changed[a] <= 0 {
			delete(g.changed, a)
		}
	}

	g.changeAt = 0
	if g.modeReports > 0 || len(g.changed) > 0 {
		g.changeAt = h.randomTime(now, unsolicitedInterval)
	}
	return records
}

// appendGroupAnswer appends the answer to a specific query if it is due (RFC 3376 5.2).
func (h *proxyHost) appendGroupAnswer(records []igmp.Record, now instant, g *proxyGroup) []igmp.Record {
	if !isDue(g.answerAt, now) {
		return records
	}

	if len(g.queried) == 0 {
		records = append(records, g.record(igmp.IsInclude, igmp.IsExclude))
	} else {
		records = g.appendSources(records, igmp.IsInclude, g.filter.passes(g.queried))
	}

	g.cancelAnswer()
	return records
}

// appendGeneralAnswer appends the next part of the answer to a general query, if one is due.
func (h *proxyHost) appendGeneralAnswer(records []igmp.Record, now instant) []igmp.Record {
	if isDue(h.generalAt, now) && len(h.answering) == 0 {
		h.generalAt = 0
		h.answering = slices.Collect(maps.Keys(h.groups))
		h.answeringSince = now
	}

	n := min(len(h.answering), proxyHostBudget)
	for _, group := range h.answering[:n] {
		if g := h.groups[group]; g != nil && !g.filter.empty() {
			records = append(records, g.record(igmp.IsInclude, igmp.IsExclude))
		}
	}

	h.answering = h.answering[n:]
	return records
}

// appendOld appends the version 1 or 2 message of a group whose timer has run out.
func (h *proxyHost) appendOld(out []igmp.Message, now instant, g *proxyGroup) []igmp.Message {
	if g.filter.empty() {
		g.changeAt = 0
		if h.mode == igmp.V2 {
			out = append(out, igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: g.address})
		}
		return out
	}

	if isDue(g.changeAt, now) {
		g.changeAt = 0
		g.modeReports--
		if g.modeReports > 0 {
			g.changeAt = h.randomTime(now, unsolicitedInterval)
		}
	}

	g.answerAt = 0
	return append(out, igmp.Message{Kind: igmp.Report, Version: h.mode, Group: g.address})
}

// pack puts records into reports that fit the MTU (RFC 3376 4.2.16).
func pack(records []igmp.Record, family Family, mtu int) []igmp.Message {
	const reportHeader, recordFields = 8, 4 // bytes; a record's header is its fields and its group

	sizes := family.sizes()
	room := sizes.payload(mtu) - reportHeader
	recordHeader := recordFields + sizes.address
	mostSources := (room - recordHeader) / sizes.address

	var reports []igmp.Message
	free := 0
	for _, rec := range records {
		for rest := rec.Sources; ; {
			n := min(len(rest), mostSources)
			rec.Sources = rest[:n]
			rest = rest[n:]

			size := recordHeader + n*sizes.address
			if size > free {
				reports = append(reports, igmp.Message{Kind: igmp.Report, Version: igmp.V3})
				free = room
			}

			last := &reports[len(reports)-1]
			last.Records = append(last.Records, rec)
			free -= size
			if len(rest) == 0 || anySource(rec.Type) { // an exclude list is cut, not split
				break
			}
		}
	}
	return reports
}
