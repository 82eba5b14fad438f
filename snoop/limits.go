package snoop

import (
	"net/netip"
	"slices"
)

type limit uint8

const (
	limitGroups limit = iota
	limitRecords
	limitSources
	limitHosts
	numLimits
)

// admit decides on a group that is new on p. Stale records make way for it.
func (d *domain) admit(p *port, group netip.Addr) Refusal {
	if why := p.policy(group); why != Accepted {
		return why
	}
	for d.portFull(p, group) {
		if !d.e.evict(p) {
			return RefusedPortFull
		}
	}
	for !d.e.hasRoom(p, 1) {
		if !slices.ContainsFunc(d.e.ports, func(q *port) bool { return q != nil && d.e.evict(q) }) {
			return RefusedTableFull
		}
	}
	return Accepted
}

// portFull spares max_groups the groups that flood anyway. They have a bound of their own.
func (d *domain) portFull(p *port, group netip.Addr) bool {
	if d.filters(group) {
		return p.joined >= p.maxGroups()
	}
	return p.unfiltered >= DefaultMaxGroups
}

func (e *Engine) hasRoom(p *port, n int) bool {
	return e.records+n <= e.cfg.Limits.Records || p.records+n <= e.cfg.Limits.PortReserve
}

// limitSources gives a port every source of a group whose sources no longer
// fit, and reports whether it did. The reports that overflow the list again
// keep that state alive.
func (e *Engine) limitSources(r *record) bool {
	which := limitSources
	if len(r.sources) <= e.cfg.Limits.SourcesPerGroup {
		if more := 1 + len(r.sources) - int(r.counted); more <= 0 || e.hasRoom(r.port, more) {
			return false
		}
		which = limitRecords
	}
	r.sources, r.widened = nil, true
	r.setGroupTimer(e.now + r.domain.membershipInterval(r.compatibility(e.now)))
	e.overflow(r.port, which, r.groupKey, r.reporter, "too many sources, so the port gets the group from every source")
	return true
}

func (e *Engine) overflow(p *port, which limit, key groupKey, host netip.Addr, cause string) {
	e.overflows[which]++
	p.faults[which].note(e.now, key, host)
	e.emit(Event{Kind: EventLimit, VLAN: key.vlan, Port: p.cfg.Name, Group: key.group, Host: host, Cause: cause})
}

// account charges a record's present size to its port and to the engine.
func (e *Engine) account(r *record) {
	size := 0
	if r.learned() {
		size = 1 + len(r.sources)
	}
	*r.groupCount() -= min(int(r.counted), 1)
	r.limited = r.domain.filters(r.group)
	*r.groupCount() += min(size, 1)
	r.port.records += size - int(r.counted)
	e.records += size - int(r.counted)
	r.counted = int32(size)
}

// groupCount returns the port's count that r is part of.
func (r *record) groupCount() *int {
	if r.limited {
		return &r.port.joined
	}
	return &r.port.unfiltered
}

// Usage returns the size of the engine's tables. A limit that applies to each
// port shows the fullest port.
func (e *Engine) Usage() []Usage {
	groups := Usage{Table: "port_groups", Limit: DefaultMaxGroups, Overflows: e.overflows[limitGroups]}
	for p := range e.allPorts {
		if int64(p.joined)*int64(groups.Limit) > int64(groups.Used)*int64(p.maxGroups()) {
			groups.Used, groups.Limit = p.joined, p.maxGroups()
		}
	}
	return []Usage{
		groups,
		{"records", e.records, e.cfg.Limits.Records, e.overflows[limitRecords] + e.overflows[limitSources]},
		{"tracked_hosts", e.tracked, e.cfg.Limits.Tracked, e.overflows[limitHosts]},
	}
}

// Groups returns how many groups a port has.
func (e *Engine) Groups(id Port) int {
	if p := e.port(id); p != nil {
		return len(p.groups) - p.stale
	}
	return 0
}
