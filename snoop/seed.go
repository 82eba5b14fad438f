package snoop

// A seed is a membership that something else has learned before the engine began, such as a Linux bridge.

import (
	"math"
	"net/netip"
	"time"

	"snoopd/igmp"
)

// AnyVLAN stands for each VLAN of a port. In Engine.Seed it includes those that begin later.
const AnyVLAN = math.MaxUint16

type seed struct {
	vlan   uint16
	group  netip.Addr
	filter Filter
}

// Seed gives a port a membership that counts as a join, until a host on the port answers a query.
// If one has, Seed does nothing.
func (e *Engine) Seed(now time.Time, id Port, vlan uint16, group netip.Addr, f Filter) {
	e.setTime(now)
	family := FamilyOf(group)
	p := e.ports.get(id)
	if p == nil || !p.up || p.answers[family] {
		return
	}

	s := seed{vlan: vlan, group: group, filter: f}
	p.seeds[family] = append(p.seeds[family], s)

	if vlan != AnyVLAN {
		e.domain(vlan, family).applySeed(p, s)
		return
	}
	for _, d := range e.sortedDomains() {
		d.applySeed(p, s)
	}
}

// applySeeds gives a new domain the seeds that came before it.
func (d *domain) applySeeds() {
	for p := range d.vlanPorts {
		for _, s := range p.seeds[d.family] {
			if s.vlan == AnyVLAN {
				d.applySeed(p, s)
			}
		}
	}
}

func (d *domain) applySeed(p *port, s seed) {
	if !d.cfg.Snooping || !p.cfg.Carries(d.vlan) || !d.keeps(s.group) {
		return
	}
	if known := d.table.find(p, groupKey{s.group, d.vlan}); known != nil && known.learned() {
		return
	}

	rec := igmp.Record{Type: igmp.IsInclude, Group: s.group, Sources: sorted(s.filter.Sources)}
	if s.filter.Exclude {
		rec.Type = igmp.IsExclude
	}
	if _, refusal := applySSM(d.config.SSMMaps, d.cfg.SSMStrict, &rec); refusal != Accepted || !joins(rec) {
		return
	}

	m, refusal := d.table.begin(d.lan, p, s.group)
	if refusal != Accepted {
		return
	}

	expiry := d.membershipExpiry(igmp.V3)
	m.seeded = true
	m.partialUntil = expiry // its hosts are not known
	m.transition(rec.Type, rec.Sources, expiry)
	d.table.limits.limitSources(m)
	d.table.commit(m, "the bridge had an entry at the start", endedConfig)
}

// endSeeds leaves a port's seeds just the time that its other hosts take to answer.
func endSeeds(t *table, p *port, family Family) {
	if len(p.seeds[family]) == 0 {
		return
	}
	p.seeds[family] = nil

	for _, m := range t.of(p).groups {
		if m.seeded && m.lan.family == family {
			end := m.lan.now + m.lan.resyncWait(p)
			m.lowerTimers(m.running(), end)
			m.lowerTimers(nil, end)
			t.timers.wake(m, m.deadline())
		}
	}
}
