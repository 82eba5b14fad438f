package snoop

import (
	"iter"
	"net"
	"net/netip"
	"slices"
	"time"
)

// activeDomains returns the domains that snoop on some port.
func (e *Engine) activeDomains() []*domain {
	return slices.DeleteFunc(e.sortedDomains(), func(d *domain) bool {
		for range d.ports {
			return !d.cfg.Snooping
		}
		return true
	})
}

// Queriers returns the elected querier of every VLAN that has one.
func (e *Engine) Queriers(now time.Time) []Querier {
	e.clock(now)
	out := []Querier{}
	for _, d := range e.activeDomains() {
		if !d.elected.exists() {
			continue
		}
		robustness, interval := d.variables(d.other())
		q := Querier{
			VLAN: d.vlan, Protocol: d.family.String(), Address: d.elected.address, Self: d.elected.self,
			Version: d.family.Number(d.version()), Robustness: robustness, Interval: interval.Seconds(), Proxy: d.proxies(),
		}
		if other := d.other(); other != nil {
			q.Version, q.Port, q.Expires = d.family.Number(other.version), other.port.cfg.Name, e.left(other.expires)
		}
		out = append(out, q)
	}
	return out
}

// Routers returns the router ports.
func (e *Engine) Routers(now time.Time) []Router {
	e.clock(now)
	out := []Router{}
	for _, d := range e.activeDomains() {
		for p := range d.ports {
			if !d.isRouter(p) {
				continue
			}
			row := Router{VLAN: d.vlan, Protocol: d.family.String(), Port: p.cfg.Name, Learned: "config"}
			if p.cfg.Router != RouterAlways {
				r := plainest(d.routers[p])
				row.Learned, row.Address, row.Expires = learnedText[r.how].name, r.address, e.left(r.expires)
			}
			out = append(out, row)
		}
	}
	return out
}

// Flooding returns where multicast is flooded on the VLANs that the engine knows.
func (e *Engine) Flooding() []Flood {
	out := []Flood{}
	for _, d := range e.sortedDomains() {
		first, all := len(out), e.floodReason(d.domainKey, d)
		for p := range d.ports {
			reason := all
			if s := d.settling[p]; reason == "" && s.floods() {
				reason = e.settleReason(s)
			}
			if reason == "" {
				continue
			}
			i := first + slices.IndexFunc(out[first:], func(f Flood) bool { return f.Reason == reason })
			if i < first {
				i = len(out)
				out = append(out, Flood{VLAN: d.vlan, Protocol: d.family.String(), Reason: reason})
			}
			out[i].Ports = append(out[i].Ports, p.cfg.Name)
		}
	}
	return out
}

// Memberships yields every membership, in no order, with its hosts if asked.
// The engine may be used between two steps; what changes meanwhile may be missed.
func (e *Engine) Memberships(now time.Time, hosts bool) iter.Seq[Membership] {
	e.clock(now)
	return func(yield func(Membership) bool) {
		for r := range e.allRecords {
			if !yield(e.membership(r, hosts)) {
				return
			}
		}
	}
}

func (e *Engine) allRecords(yield func(*record) bool) {
	for p := range e.allPorts {
		for _, r := range p.groups {
			if (r.static != nil || !r.stale()) && !yield(r) {
				return
			}
		}
	}
}

func (e *Engine) membership(r *record, hosts bool) Membership {
	family := r.domain.family
	m := Membership{
		VLAN: r.vlan, Group: r.group, Port: r.port.cfg.Name, Mode: r.applied.mode(),
		Sources: orEmpty(r.applied.Sources), Blocked: []netip.Addr{},
		Version: family.Number(r.compatibility(e.now)), Reporter: r.reporter, Expires: e.left(r.lastTimer()),
		Static: r.static != nil, Hosts: []Host{},
	}
	if r.applied.Exclude {
		m.Sources, m.Blocked = orEmpty(r.running()), m.Sources
	}
	for i := 0; hosts && i < len(r.hosts); i++ {
		if h := &r.hosts[i]; !r.gone(h) {
			m.Hosts = append(m.Hosts, Host{
				Address: h.address, MAC: net.HardwareAddr(h.mac[:]).String(), Mode: h.filter().mode(),
				Sources: orEmpty(h.sources), Version: family.Number(h.version), Expires: e.left(h.expires),
			})
		}
	}
	slices.SortFunc(m.Hosts, func(a, b Host) int { return a.Address.Compare(b.Address) })
	return m
}

func orEmpty(addrs []netip.Addr) []netip.Addr {
	if addrs == nil {
		return []netip.Addr{}
	}
	return addrs
}
