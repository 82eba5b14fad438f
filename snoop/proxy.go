package snoop

import (
	"net/netip"

	"snoopd/igmp"
)

// proxies reports whether the hosts' reports stop here. Without an address they
// cannot: routers ignore a report from 0.0.0.0.
func (d *domain) proxies() bool { return d.cfg.Proxy && d.cfg.Address.IsValid() }

// syncMembers keeps one proxy member for each router port. Each has its own,
// because a router must not hear its own side's memberships back: two proxies
// would keep each other's groups alive for ever.
func (d *domain) syncMembers() {
	wanted := func(p *port) bool {
		return d.cfg.Snooping && d.cfg.Proxy && d.e.port(p.id) == p && p.up && p.cfg.Carries(d.vlan) && d.isRouter(p)
	}
	for p := range d.members {
		if !wanted(p) {
			delete(d.members, p)
		}
	}
	if !d.cfg.Proxy {
		return
	}
	for p := range d.ports {
		if d.members[p] != nil || !wanted(p) {
			continue
		}
		m := newMember(d.family, d.e.rand)
		d.members[p] = m
		d.tune(p, m)
		m.heardVersion(d.e.now, d.version(), d.e.now+d.membershipInterval(igmp.V3))
		for r := range d.records {
			if m.groups[r.group] == nil {
				m.set(d.e.now, r.group, d.merged(r.group, p))
			}
		}
		if d.proxies() {
			cause := "reporting for the hosts to this " + d.protocol() + " router port"
			d.e.emit(Event{Kind: EventProxy, VLAN: d.vlan, Port: p.cfg.Name, Host: d.address(), Cause: cause})
		}
	}
}

func (d *domain) tune(p *port, m *member) {
	m.robustness, m.mtu, m.newest = d.robustness(), p.mtu, d.cfg.Version
}

// merged returns what all ports but one want of a group (RFC 3376 3.2).
func (d *domain) merged(group netip.Addr, except *port) Filter {
	var f Filter
	if group == routersGroup[d.family] || group == bridgesGroup[d.family] {
		return f // the proxy would pass for a router or a bridge
	}
	for p := range d.e.allPorts {
		r := p.groups[groupKey{group, d.vlan}]
		switch {
		case r == nil || p == except:
		case d.proxies() || d.e.mapped(group):
			f = f.merge(r.applied)
		case r.static != nil: // the hosts speak for themselves, and switches do take a report from 0.0.0.0
			f = f.merge(*r.static)
		}
	}
	return f
}

func (d *domain) proxyChanged(group netip.Addr) {
	for p, m := range d.members {
		m.set(d.e.now, group, d.merged(group, p))
		d.e.domainTimers.wake(d, m.deadline())
	}
}

// proxyHeard takes a query that the routers behind p hear or sent, ours too. No other
// report suppresses the proxy's: a switch that passes reports our way would not know of
// us once it stops.
func (d *domain) proxyHeard(p *port, q *igmp.Message) {
	m := d.members[p]
	if m == nil {
		return
	}
	d.tune(p, m)
	if !q.Group.IsValid() {
		m.heardVersion(d.e.now, d.version(), d.e.now+d.membershipInterval(q.Version))
	}
	m.heardQuery(d.e.now, *q)
	d.e.domainTimers.wake(d, m.deadline())
}

func (d *domain) advanceMember(p *port, m *member) {
	d.tune(p, m)
	for _, msg := range m.advance(d.e.now) {
		d.send(p, d.address(), msg)
	}
}
