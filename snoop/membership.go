package snoop

import "snoopd/igmp"

// commit publishes what changed in a record, and deletes it if nothing is
// left. cause explains a gain, and end a loss.
func (e *Engine) commit(r *record, cause string, end ending) {
	p := r.port
	e.account(r)
	old, f := r.applied, r.filter()
	if r.static != nil {
		f = f.merge(*r.static)
	}
	if !f.equal(old) {
		r.applied = f
		e.out.Changes = append(e.out.Changes, Change{VLAN: r.vlan, Port: p.id, Group: r.group, Old: old, New: f})
		ev := Event{
			Kind: EventChange, VLAN: r.vlan, Port: p.cfg.Name, Group: r.group, Host: r.reporter,
			Mode: f.mode(), Sources: f.Sources, Cause: cause,
		}
		switch {
		case old.empty():
			ev.Kind = EventJoin
		case f.empty():
			ev.Kind, ev.Mode, ev.Cause = end.event(), "", endingText[end].cause
			p.history.add(past{groupKey: r.groupKey, at: e.now, host: r.reporter, ending: end})
		case f.merge(old).equal(old):
			ev.Cause = endingText[end].cause
		}
		e.emit(ev)
		r.domain.proxyChanged(r.group)
	}
	if r.learned() {
		r.enrol()
		e.recordTimers.wake(r, r.wakeAt())
		return
	}
	r.strike()
	e.recordTimers.set(r, never)
	r.untrackAll()
	*r = record{groupKey: r.groupKey, port: p, domain: r.domain, static: r.static, applied: r.applied}
	if r.static == nil {
		delete(p.groups, r.groupKey)
	}
}

// forget drops what was learned of a group. A static entry stays.
func (e *Engine) forget(r *record, end ending) {
	r.expires, r.sources = 0, nil
	e.commit(r, "", end)
}

func (e *Engine) advanceRecord(r *record) {
	if hold := r.domain.hold; hold > e.now {
		r.postpone(hold)
	}
	end := endedUnanswered
	if r.expire(e.now) {
		end = endedLeave
	}
	if r.stale() {
		end = r.roster.end
	}
	if r.queryAt != 0 && r.queryAt <= e.now {
		r.sendQueries()
	}
	if r.lastCallAt() <= e.now && !r.stale() {
		r.domain.lastCall(r)
	}
	if !r.learned() && end == endedUnanswered && !r.answered && r.domain.lastQuery > r.born && !r.maybeSuppressed() {
		end = endedSilent
		r.port.faults[faultSilentHost].note(e.now, r.groupKey, r.reporter)
	}
	e.recordTimers.set(r, r.wakeAt())
	e.commit(r, "", end)
}

// lastCallAt returns when the answers that would keep r whole are overdue.
func (r *record) lastCallAt() instant {
	first := never
	if !r.checking {
		first = earliest(first, r.expires)
	}
	for _, s := range r.sources {
		if !s.checking {
			first = earliest(first, s.expires)
		}
	}
	if first == never {
		return never
	}
	return first - r.domain.responseInterval()
}

func (r *record) wakeAt() instant {
	if at := r.lastCallAt(); at > r.domain.e.now {
		return min(at, r.deadline())
	}
	return r.deadline()
}

// postpone keeps timers that no leave has lowered running until t.
func (r *record) postpone(t instant) {
	if r.exclude() && !r.checking {
		r.expires = max(r.expires, t)
	}
	for i := range r.sources {
		if s := &r.sources[i]; s.expires != 0 && !s.checking {
			s.expires = max(s.expires, t)
		}
	}
}

// maybeSuppressed reports whether an old host may have kept quiet because it
// heard another's report, as in a capture of a shared segment.
func (r *record) maybeSuppressed() bool {
	if r.v1Until == 0 && r.v2Until == 0 {
		return false
	}
	for p := range r.domain.ports {
		if o := p.groups[r.groupKey]; o != nil && o.answered && o.compatibility(r.domain.e.now) != igmp.V3 {
			return true
		}
	}
	return false
}
