package snoop

// advanceMembership runs the timers of a membership.
func (d *domain) advanceMembership(m *membership) {
	if hold := d.election.holdUntil; hold > d.now {
		m.postpone(hold)
	}

	d.silence.advance(m)

	end := endedUnanswered
	if afterLeave := m.expire(d.now); afterLeave {
		end = endedLeave
	}
	if m.seeded {
		end = endedSeed
	}
	if m.stale() {
		end = m.list.ending
	}

	if isDue(m.queryAt, d.now) {
		d.specific.sendPending(m)
	}
	if d.needsLastCall(m) {
		d.handle(func(c control) { c.resyncPort(m.port(), needReports, "") })
	}

	if end == endedUnanswered && !m.learned() && d.silence.neverAnswered(m) {
		end = endedSilent
		m.port().faults[faultSilentHost].note(d.now, m.groupKey, m.reporter)
	}

	d.table.timers.set(m, m.wakeAt())
	d.table.commit(m, "", end)
}

// needsLastCall reports whether to query the port of a membership that is about to run
// out under another querier. That querier may have died, or the hosts may not obey it.
func (d *domain) needsLastCall(m *membership) bool {
	if m.lastCallAt() > d.now || m.stale() || d.isQuiet(m.port()) {
		return false
	}

	q := d.election.other()
	if q == nil || !d.cfg.Querier || d.routers.has(m.port()) || d.resync.recent(m.port()) {
		return false
	}

	_, interval := d.election.variables(q)
	querierOverdue := d.now > q.last+interval+queryJitter
	hostsSilent := m.lastExpiry() <= d.now+d.election.responseInterval()
	return querierOverdue || hostsSilent
}
