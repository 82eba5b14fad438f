package snoop

import "net/netip"

// table holds the memberships of all ports and VLANs, and puts out their changes.
type table struct {
	*deps
	limits limiter
	byPort []*portGroups // nil for a number that is not in use
	timers timers[*membership]
	sweeps []*recordList // with stale records to remove
}

func newTable(shared *deps) *table { return &table{deps: shared, limits: limiter{deps: shared}} }

// of returns the memberships of a port.
func (t *table) of(p *port) *portGroups { return t.byPort[p.id] }

// find returns a port's membership of a group, or nil.
func (t *table) find(p *port, key groupKey) *membership { return t.of(p).groups[key] }

// list returns a port's learned records of one protocol on one VLAN, or nil.
func (t *table) list(p *port, key domainKey) *recordList { return t.of(p).lists[key] }

// all yields every membership, in no order. The table may change between two steps.
func (t *table) all(yield func(*membership) bool) {
	for _, g := range t.byPort {
		if g == nil {
			continue
		}

		for _, m := range g.groups {
			if !yield(m) {
				return
			}
		}
	}
}

// commit puts out what changed in a membership, and deletes it if nothing is left.
// cause explains a gain, and end a loss.
func (t *table) commit(m *membership, cause string, end ending) {
	t.limits.account(m)

	wanted := m.filter()
	if m.static != nil {
		wanted = wanted.merge(*m.static)
	}
	if !wanted.equal(m.applied) {
		t.apply(m, wanted, cause, end)
	}

	if m.learned() {
		m.owner.addToList(m)
		t.timers.wake(m, m.wakeAt())
		return
	}

	m.owner.removeFromList(m)
	t.timers.set(m, never)
	t.limits.releaseHosts(m)
	m.forgetLearned()
	if m.static == nil {
		delete(m.owner.groups, m.groupKey)
	}
}

// apply puts out a membership's new filter, as a change and as an event.
func (t *table) apply(m *membership, wanted Filter, cause string, end ending) {
	p := m.port()
	old := m.applied
	m.applied = wanted
	t.out.Changes = append(t.out.Changes, Change{VLAN: m.vlan, Port: p.id, Group: m.group, Old: old, New: wanted})

	ev := Event{
		Kind:    EventChange,
		VLAN:    m.vlan,
		Port:    p.cfg.Name,
		Group:   m.group,
		Host:    m.reporter,
		Mode:    wanted.mode(),
		Sources: wanted.Sources,
		Cause:   cause,
	}
	switch {
	case old.empty():
		ev.Kind = EventJoin
	case wanted.empty():
		ev.Kind = end.event()
		ev.Mode = ""
		ev.Cause = endingText[end].cause
		p.history.add(historyEntry{groupKey: m.groupKey, at: t.now, host: m.reporter, ending: end})
	case wanted.merge(old).equal(old): // it only lost sources
		ev.Cause = endingText[end].cause
	}
	t.emit(ev)

	m.lan.groupChanged(m.group)
}

// forget drops what was learned of a group. A static entry stays.
func (t *table) forget(m *membership, end ending) {
	m.expires = 0
	m.sources = nil
	t.commit(m, "", end)
}

// forgetRefused drops what was learned of the groups that a port's lists refuse.
func (t *table) forgetRefused(p *port) {
	for _, m := range t.of(p).groups {
		if p.policy(m.group) != Accepted {
			t.forget(m, endedConfig)
		}
	}
}

// setStatic sets a static entry, or with the zero Filter removes it.
func (t *table) setStatic(l *lan, p *port, group netip.Addr, f Filter) {
	m := t.find(p, groupKey{group, l.vlan})
	if m == nil {
		m = t.of(p).create(l, group)
	}

	m.static = nil
	if !f.empty() {
		m.static = &Filter{f.Exclude, sorted(f.Sources)}
	}
	t.commit(m, "static entry", endedStatic)
}

// forgetStatic drops the memberships with a static entry of a port that is being removed.
func (t *table) forgetStatic(p *port) {
	for _, m := range t.of(p).groups {
		if m.static != nil {
			m.static = nil
			t.forget(m, endedRemoved)
		}
	}
}
