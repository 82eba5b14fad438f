package snoop

// A sweep removes stale records a few at a time, so that a large table does not hold up joins.
// Stale records also make way for new ones, and for a new port with their port's number.

import (
	"net/netip"
	"slices"
)

// sweepAtOnce is how many stale records a flush or a link event removes before it returns.
const sweepAtOnce = 1024

// discard marks a port's learned records of one protocol on one VLAN stale, and starts their sweep.
func (t *table) discard(p *port, key domainKey, end ending) {
	list := t.list(p, key)
	list.markStale(end)
	t.startSweep(list)
}

// startSweep queues a list's stale records for removal. list may be nil.
func (t *table) startSweep(list *recordList) {
	if list == nil || list.stale == 0 {
		return
	}

	list.due = true
	if !list.queued {
		list.queued = true
		t.sweeps = append(t.sweeps, list)
	}
}

// sweep removes up to n stale records.
func (t *table) sweep(n int) {
	for len(t.sweeps) > 0 {
		list := t.sweeps[0]
		for ; list.due && list.stale > 0; n-- {
			if n == 0 {
				return
			}
			t.sweepOne(list)
		}

		list.due = false
		list.queued = false
		t.sweeps[0] = nil
		t.sweeps = t.sweeps[1:]
	}
}

func (t *table) sweepOne(list *recordList) { t.forget(list.records[list.stale-1], list.ending) }

// addPort makes room for a port's memberships. It first finishes the sweeps of a removed port with the same number.
func (t *table) addPort(p *port) {
	for _, list := range t.sweeps {
		for list.owner.port.id == p.id && list.stale > 0 {
			t.sweepOne(list)
		}
	}

	for int(p.id) >= len(t.byPort) {
		t.byPort = append(t.byPort, nil)
	}
	t.byPort[p.id] = newPortGroups(p)
}

// removePort frees a port's number. The sweeps of its records go on.
func (t *table) removePort(p *port) { t.byPort[p.id] = nil }

// begin returns a port's membership of a group with an empty record, if the group is admitted.
// The port must have no fresh record of the group.
func (t *table) begin(l *lan, p *port, group netip.Addr) (*membership, Refusal) {
	m := t.find(p, groupKey{group, l.vlan})
	if m != nil && m.stale() {
		m.list.markFresh(m)
		t.limits.releaseHosts(m)
		m.forgetLearned()
	} else if why := t.admit(l, p, group); why != Accepted {
		return nil, why
	}

	if m == nil {
		m = t.of(p).create(l, group)
	}
	m.born = t.now
	return m, Accepted
}

// admit applies a port's lists and the limits to a group that is new there.
func (t *table) admit(l *lan, p *port, group netip.Addr) Refusal {
	if why := p.policy(group); why != Accepted {
		return why
	}

	groups := t.of(p)
	for groups.full(l.filters(group)) {
		if !t.evict(groups) {
			return RefusedPortFull
		}
	}

	for !t.limits.hasRoom(groups, 1) {
		if evicted := slices.ContainsFunc(t.byPort, t.evict); !evicted {
			return RefusedTableFull
		}
	}
	return Accepted
}

// evict removes one of a port's stale records, and reports whether it had any. g may be nil.
func (t *table) evict(g *portGroups) bool {
	if g == nil || g.stale == 0 {
		return false
	}

	for _, list := range g.lists {
		if list.stale > 0 {
			t.sweepOne(list)
			break
		}
	}
	return true
}
