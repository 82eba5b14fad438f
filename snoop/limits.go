package snoop

import "net/netip"

// limiter counts records and tracked hosts against Config.Limits.
type limiter struct {
	*deps
	records   int // group and source records
	tracked   int // hosts and their sources
	overflows [numFaults]uint64
}

// hasRoom reports whether a port may have n more records.
func (l *limiter) hasRoom(g *portGroups, n int) bool {
	limits := &l.config.Limits
	return l.records+n <= limits.Records || g.records+n <= limits.PortReserve
}

// hasRoomForHost reports whether one more host of a membership may be tracked.
func (l *limiter) hasRoomForHost(m *membership, h *host) bool {
	limits := &l.config.Limits
	return len(m.hosts) < limits.HostsPerGroup &&
		len(h.sources) <= limits.SourcesPerGroup &&
		m.owner.tracked+h.size() <= limits.TrackedPerPort &&
		l.tracked+h.size() <= limits.Tracked
}

// limitSources gives a port every source of a group whose sources do not fit, and reports
// whether it did. The reports that overflow the list again keep that state alive.
func (l *limiter) limitSources(m *membership) bool {
	var exceeded faultKind
	switch added := 1 + len(m.sources) - int(m.counted); {
	case len(m.sources) > l.config.Limits.SourcesPerGroup:
		exceeded = faultSourceLimit
	case added > 0 && !l.hasRoom(m.owner, added):
		exceeded = faultRecordLimit
	default:
		return false
	}

	m.sources = nil
	m.widened = true
	m.setGroupTimer(m.lan.membershipExpiry(m.compatibility(l.now)))

	l.overflow(m.port(), exceeded, m.groupKey, m.reporter, "too many sources, so the port gets the group from every source")
	return true
}

// overflow records that a limit was reached.
func (l *limiter) overflow(p *port, exceeded faultKind, key groupKey, host netip.Addr, cause string) {
	l.overflows[exceeded]++
	p.faults[exceeded].note(l.now, key, host)
	l.emit(Event{Kind: EventLimit, VLAN: key.vlan, Port: p.cfg.Name, Group: key.group, Host: host, Cause: cause})
}

// account charges a record's present size to its port and to the engine.
func (l *limiter) account(m *membership) {
	size := 0
	if m.learned() {
		size = 1 + len(m.sources)
	}

	if m.counted > 0 {
		m.owner.countGroup(m.limited, -1)
	}
	m.limited = m.lan.filters(m.group)
	if size > 0 {
		m.owner.countGroup(m.limited, +1)
	}

	growth := size - int(m.counted)
	m.owner.records += growth
	l.records += growth
	m.counted = int32(size)
}

// chargeHosts adds n to the tracked hosts and sources of a membership's port and of the engine.
func (l *limiter) chargeHosts(m *membership, n int) {
	m.owner.tracked += n
	l.tracked += n
}

// releaseHosts stops tracking the hosts of a membership.
func (l *limiter) releaseHosts(m *membership) {
	for i := range m.hosts {
		l.chargeHosts(m, -m.hosts[i].size())
	}
	m.hosts = nil
}

func (g *portGroups) countGroup(limited bool, n int) {
	if limited {
		g.joined += n
	} else {
		g.unfiltered += n
	}
}

// full reports whether the port has no room for one more group. The groups that
// flood anyway are not limited by max_groups, and have a bound of their own.
func (g *portGroups) full(limited bool) bool {
	if limited {
		return g.joined >= g.port.maxGroups()
	}
	return g.unfiltered >= DefaultMaxGroups
}
