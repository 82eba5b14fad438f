package snoop

import (
	"iter"
	"net"
	"net/netip"
	"slices"
	"time"
)

// Queriers returns the elected querier of every VLAN that has one.
func (e *Engine) Queriers(now time.Time) []Querier {
	e.setTime(now)

	out := []Querier{}
	for _, d := range e.activeDomains() {
		if d.hasQuerier() {
			out = append(out, querierView(d.lan))
		}
	}
	return out
}

func querierView(l *lan) Querier {
	other := l.election.other()
	robustness, interval := l.election.variables(other)

	view := Querier{
		VLAN:       l.vlan,
		Protocol:   l.family.String(),
		Address:    l.election.winner.address,
		Self:       l.election.winner.self,
		Version:    l.family.Number(l.election.version()),
		Robustness: robustness,
		Interval:   interval.Seconds(),
		Proxy:      l.proxies(),
	}
	if other != nil {
		view.Version = l.family.Number(other.version)
		view.Port = other.port.cfg.Name
		view.Expires = l.secondsUntil(other.expires)
	}
	return view
}

// Routers returns the router ports. One that is so for MLD only as the IGMP querier's port is left to Uplinks.
func (e *Engine) Routers(now time.Time) []Router {
	e.setTime(now)

	out := []Router{}
	for _, d := range e.activeDomains() {
		for p := range d.vlanPorts {
			if p.cfg.isStaticRouter() || len(d.routers.entries(p)) > 0 {
				out = append(out, routerView(d.lan, p))
			}
		}
	}
	return out
}

func routerView(l *lan, p *port) Router {
	view := Router{VLAN: l.vlan, Protocol: l.family.String(), Port: p.cfg.Name, Learned: "config"}

	if p.cfg.Router == RouterAlways {
		return view
	}

	view.Learned = "uplink"
	if entry, ok := l.routers.preferred(p); ok {
		view.Learned = learnedText[entry.how].name
		view.Address = entry.address
		view.Expires = l.secondsUntil(entry.expires)
	}
	return view
}

// Uplinks returns the ports that lead to other networks.
func (e *Engine) Uplinks(now time.Time) []Uplink {
	e.setTime(now)

	out := []Uplink{}
	for _, d := range e.activeDomains() {
		for p := range d.vlanPorts {
			if d.isUplink(p) {
				out = append(out, uplinkView(d.lan, p))
			}
		}
	}
	return out
}

func uplinkView(l *lan, p *port) Uplink {
	// routerPortTime is how long a Linux bridge takes a port for a router's, at its default timers.
	const routerPortTime = 255 * time.Second

	view := Uplink{VLAN: l.vlan, Protocol: l.family.String(), Port: p.cfg.Name, Reason: uplinkReason(l, p)}
	if announced := p.announced[l.family]; announced != 0 && l.now < announced+routerPortTime {
		view.Drawing = l.secondsUntil(announced + routerPortTime)
	}

	q := l.election.other()
	if q != nil && q.port == p {
		view.Querier = q.address
	}

	const noQuerier = "no querier is heard there; for snoopd to be the querier, "
	switch {
	case !p.isNamedUplink() && view.Drawing > 0:
		view.Advice = "to avoid that, start with --uplink " + p.cfg.Name
	case q != nil || !p.isNamedUplink():
	case p.cfg.UplinkCause != "":
		view.Advice = noQuerier + "give a --querier-address"
	default:
		view.Advice = noQuerier + "set uplink = false and give a --querier-address"
	}
	return view
}

// Flooding returns where multicast is flooded on the VLANs that the engine knows.
func (e *Engine) Flooding() []Flood {
	out := []Flood{}
	for _, d := range e.sortedDomains() {
		out = append(out, floodViews(d.lan, e.vlanFloodReason(d.domainKey))...)
	}
	return out
}

// floodViews groups a VLAN's flooded ports by their reason. vlanReason, if not empty, holds for all ports.
func floodViews(l *lan, vlanReason string) (views []Flood) {
	for p := range l.vlanPorts {
		reason := vlanReason
		if reason == "" {
			reason = l.resync.floodReason(p)
		}
		if reason == "" {
			continue
		}

		i := slices.IndexFunc(views, func(f Flood) bool { return f.Reason == reason })
		if i < 0 {
			i = len(views)
			views = append(views, Flood{VLAN: l.vlan, Protocol: l.family.String(), Reason: reason})
		}
		views[i].Ports = append(views[i].Ports, p.cfg.Name)
	}
	return views
}

// Memberships yields every membership, in no order, with its hosts if asked.
// The engine may be used between two steps; what changes meanwhile may be missed.
func (e *Engine) Memberships(now time.Time, hosts bool) iter.Seq[Membership] {
	e.setTime(now)

	return func(yield func(Membership) bool) {
		for m := range e.table.all {
			shown := m.static != nil || !m.stale()
			if shown && !yield(membershipView(m, hosts)) {
				return
			}
		}
	}
}

func membershipView(m *membership, withHosts bool) Membership {
	l := m.lan
	view := Membership{
		VLAN:     m.vlan,
		Group:    m.group,
		Port:     m.port().cfg.Name,
		Mode:     m.applied.mode(),
		Sources:  orEmpty(m.applied.Sources),
		Blocked:  []netip.Addr{},
		Version:  l.family.Number(m.compatibility(l.now)),
		Reporter: m.reporter,
		Expires:  l.secondsUntil(m.lastExpiry()),
		Static:   m.static != nil,
		Hosts:    []Host{},
	}

	if m.applied.Exclude {
		view.Sources = orEmpty(m.running())
		view.Blocked = orEmpty(m.applied.Sources)
	}
	if withHosts {
		view.Hosts = hostViews(m)
	}
	return view
}

func hostViews(m *membership) []Host {
	views := []Host{}
	for _, h := range m.hosts {
		if h.gone(m.lan.now, &m.record) {
			continue
		}

		views = append(views, Host{
			Address: h.address,
			MAC:     net.HardwareAddr(h.mac[:]).String(),
			Mode:    h.filter().mode(),
			Sources: orEmpty(h.sources),
			Version: m.lan.family.Number(h.version),
			Expires: m.lan.secondsUntil(h.expires),
		})
	}

	slices.SortFunc(views, func(a, b Host) int { return a.Address.Compare(b.Address) })
	return views
}

// orEmpty makes JSON show a list without items as [], and not as null.
func orEmpty(addrs []netip.Addr) []netip.Addr {
	if addrs == nil {
		return []netip.Addr{}
	}
	return addrs
}

// Groups returns how many groups a port has.
func (e *Engine) Groups(id Port) int {
	p := e.ports.get(id)
	if p == nil {
		return 0
	}

	g := e.table.of(p)
	return len(g.groups) - g.stale
}

// JoinedVLANs returns the VLANs in which a port wants a group, in order.
func (e *Engine) JoinedVLANs(id Port, group netip.Addr) (vlans []uint16) {
	p := e.ports.get(id)
	if p == nil {
		return nil
	}

	for key := range e.domains {
		if key.family == FamilyOf(group) && e.table.find(p, groupKey{group, key.vlan}) != nil {
			vlans = append(vlans, key.vlan)
		}
	}

	slices.Sort(vlans)
	return vlans
}

// Usage returns the size of the engine's tables. A limit that applies to each
// port shows the fullest port.
func (e *Engine) Usage() []Usage {
	counts := &e.table.limits

	groups := Usage{Table: "port_groups", Limit: DefaultMaxGroups, Overflows: counts.overflows[faultGroupLimit]}
	for p := range e.ports.all {
		joined := e.table.of(p).joined
		if fuller := int64(joined)*int64(groups.Limit) > int64(groups.Used)*int64(p.maxGroups()); fuller {
			groups.Used = joined
			groups.Limit = p.maxGroups()
		}
	}

	records := Usage{
		Table:     "records",
		Used:      counts.records,
		Limit:     e.config.Limits.Records,
		Overflows: counts.overflows[faultRecordLimit] + counts.overflows[faultSourceLimit],
	}
	hosts := Usage{
		Table:     "tracked_hosts",
		Used:      counts.tracked,
		Limit:     e.config.Limits.Tracked,
		Overflows: counts.overflows[faultHostLimit],
	}
	return []Usage{groups, records, hosts}
}
