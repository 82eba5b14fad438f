package snoop

import (
	"slices"

	"snoopd/igmp"
)

// track updates the entry of the host that sent a record.
func (t *table) track(m *membership, in *Input, rec igmp.Record) {
	filter := t.removeSender(m, in).after(rec)

	// An older report may have suppressed those of hosts that joined before the resync.
	if in.Version != igmp.V3 && m.lan.resync.incomplete(m.port()) {
		m.partialUntil = never
	}
	if filter.empty() {
		return
	}

	h := host{
		address: in.Source,
		mac:     in.MAC,
		version: in.Version,
		exclude: filter.Exclude,
		sources: filter.Sources,
		expires: m.lan.membershipExpiry(in.Version),
	}
	if rec.Type == igmp.ToInclude {
		h.version = igmp.V3
	}

	if t.limits.hasRoomForHost(m, &h) {
		t.limits.chargeHosts(m, h.size())
		m.hosts = append(m.hosts, h)
		return
	}

	if m.partialUntil <= t.now && m.port().cfg.FastLeave {
		t.limits.overflow(m.port(), faultHostLimit, m.groupKey, in.Source, "too many hosts to track, so leaves are checked by query")
	}
	m.partialUntil = max(m.partialUntil, h.expires)
	if in.Version != igmp.V3 {
		m.partialUntil = never
	}
}

// removeSender stops tracking a message's sender, and any host that is gone. It returns the sender's filter.
func (t *table) removeSender(m *membership, in *Input) (previous Filter) {
	m.hosts = slices.DeleteFunc(m.hosts, func(h host) bool {
		if h.sent(in) {
			previous = h.filter()
		} else if !h.gone(t.now, &m.record) {
			return false
		}

		t.limits.chargeHosts(m, -h.size())
		return true
	})
	return previous
}

// fastLeave ends whatever is being checked and no tracked host wants.
// It does nothing, and reports false, unless all of the membership's hosts are tracked.
func (t *table) fastLeave(m *membership) bool {
	if m.partialUntil > t.now || m.lan.resync.incompleteSince(m.port(), m.born) {
		return false
	}

	var wanted Filter
	for i := range m.hosts {
		wanted = wanted.merge(m.hosts[i].filter())
	}

	for i := range m.sources {
		if s := &m.sources[i]; s.checking && !wanted.Wants(s.address) {
			s.expires = t.now
		}
	}
	if m.checking && !wanted.Exclude {
		// IS_EX deleted these sources from X, counting on the answers to Q(G) to bring them back.
		m.setTimers(wanted.Sources, m.lan.membershipExpiry(igmp.V3))
		m.expires = t.now
	}

	m.expire(t.now)
	t.limits.limitSources(m)
	return true
}
