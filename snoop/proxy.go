package snoop

import (
	"net/netip"

	"snoopd/igmp"
)

// proxy reports a VLAN's memberships to its routers as if they were one host's.
//
// Each router port has a proxyHost of its own, because a router must not hear its own
// side's memberships back: two proxies would keep each other's groups alive for ever.
type proxy struct {
	*lan
	table *table
	hosts map[*port]*proxyHost
}

func newProxy(l *lan, t *table) *proxy {
	return &proxy{lan: l, table: t, hosts: map[*port]*proxyHost{}}
}

// reportsTo reports whether the proxy has a host on a port.
func (x *proxy) reportsTo(p *port) bool { return x.hosts[p] != nil }

// sync starts and stops hosts, so that each router port has one.
func (x *proxy) sync() {
	if !x.cfg.Snooping || !x.cfg.Proxy {
		x.stop()
		return
	}

	wanted := func(p *port) bool { return p.up && x.routers.has(p) }
	for p := range x.hosts {
		inVLAN := x.ports.get(p.id) == p && p.cfg.Carries(x.vlan)
		if !inVLAN || !wanted(p) {
			delete(x.hosts, p)
		}
	}

	for p := range x.vlanPorts {
		if !x.reportsTo(p) && wanted(p) {
			x.start(p)
		}
	}
}

// stop removes all hosts. The next sync starts those that are wanted, and they report every group.
func (x *proxy) stop() { clear(x.hosts) }

func (x *proxy) start(p *port) {
	h := newProxyHost(x.family, x.rand)
	x.hosts[p] = h
	x.configure(p, h)
	h.heardVersion(x.now, x.election.version(), x.membershipExpiry(igmp.V3))

	for m := range x.table.all {
		if m.lan == x.lan && h.groups[m.group] == nil {
			h.set(x.now, m.group, x.merged(m.group, p))
		}
	}

	if x.proxies() {
		cause := "reporting for the hosts to this " + x.family.name() + " router port"
		x.emit(Event{Kind: EventProxy, VLAN: x.vlan, Port: p.cfg.Name, Host: x.election.ownAddress(), Cause: cause})
	}
}

// configure gives a host the values that are in force.
func (x *proxy) configure(p *port, h *proxyHost) {
	h.robustness = x.election.robustness()
	h.mtu = p.mtu
	h.newest = x.cfg.Version
}

// merged returns what all ports but one want of a group (RFC 3376 3.2).
func (x *proxy) merged(group netip.Addr, except *port) Filter {
	var f Filter
	if group == routersGroup[x.family] || group == bridgesGroup[x.family] {
		return f // the proxy would be taken for a router or a bridge
	}

	for p := range x.ports.all {
		switch m := x.table.find(p, groupKey{group, x.vlan}); {
		case m == nil || p == except:
		case x.proxies() || x.config.hasSSMMap(group):
			f = f.merge(m.applied)
		case m.static != nil:
			// The hosts' own reports are passed on. Switches, unlike routers, take this one from 0.0.0.0.
			f = f.merge(*m.static)
		}
	}
	return f
}

// updateGroup has the hosts report a change of what the ports want of a group.
func (x *proxy) updateGroup(group netip.Addr) {
	for p, h := range x.hosts {
		h.set(x.now, group, x.merged(group, p))
		x.domainTimers.wake(&x.timer, h.deadline())
	}
}

// heardQuery takes a query that the routers behind p have sent or will hear, including our own.
// No other report suppresses the answer: a switch that passed that report our way
// would not know of our groups once its sender stops.
func (x *proxy) heardQuery(p *port, query *igmp.Message) {
	h := x.hosts[p]
	if h == nil {
		return
	}

	x.configure(p, h)
	if !query.Group.IsValid() {
		h.heardVersion(x.now, x.election.version(), x.membershipExpiry(query.Version))
	}

	h.heardQuery(x.now, *query)
	x.domainTimers.wake(&x.timer, h.deadline())
}

// heardRouterVersion takes the version in which a router behind p has reported.
func (x *proxy) heardRouterVersion(p *port, v igmp.Version, until instant) {
	if h := x.hosts[p]; h != nil {
		h.heardVersion(x.now, v, until)
	}
}

// advance sends the reports that are due.
func (x *proxy) advance() {
	for p := range x.vlanPorts {
		h := x.hosts[p]
		if h == nil {
			continue
		}

		x.configure(p, h)
		for _, report := range h.advance(x.now) {
			x.send(p, x.election.ownAddress(), report)
		}
	}
}

func (x *proxy) deadline() instant {
	next := never
	for _, h := range x.hosts {
		next = min(next, h.deadline())
	}
	return next
}
