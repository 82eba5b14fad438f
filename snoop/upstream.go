package snoop

import (
	"fmt"
	"net/netip"
	"time"
)

// Upstream says whether a router port has been told that a group is wanted.
type Upstream struct {
	VLAN    uint16     `json:"vlan"`
	Port    string     `json:"port"`
	Address netip.Addr `json:"address"` // not valid where the port was set by hand
	Told    bool       `json:"told"`
	Reason  string     `json:"reason"`
}

// Upstreams returns that for each router port of a VLAN. Hosts are asked whenever
// one is found, so the reports of every membership that can reach it have.
func (e *Engine) Upstreams(now time.Time, vlan uint16, group netip.Addr) (out []Upstream) {
	e.clock(now)
	d := e.domains[domainKey{vlan, FamilyOf(group)}]
	if d == nil || !d.cfg.Snooping {
		return nil
	}
	for p := range d.ports {
		if !d.isRouter(p) {
			continue
		}
		u := Upstream{VLAN: vlan, Port: p.cfg.Name}
		if routers := d.routers[p]; len(routers) > 0 {
			u.Address = plainest(routers).address
		}
		u.Told, u.Reason = d.told(p, group)
		out = append(out, u)
	}
	return out
}

func (d *domain) told(router *port, group netip.Addr) (told bool, reason string) {
	if !router.up {
		return false, "its link is down"
	}
	if !d.keeps(group) {
		return false, "link-local groups are not routed"
	}
	reason = "no host on another port has joined"
	for p := range d.ports {
		r := p.groups[groupKey{group, d.vlan}]
		switch {
		case r == nil || p == router:
		case d.proxies():
			return true, fmt.Sprintf("the proxy reports the group for %s", p.cfg.Name)
		case !r.learned():
			reason = "a static entry sends no report, unless proxy is on"
		case !p.reaches(router):
			reason = fmt.Sprintf("%s is isolated from it", p.cfg.Name)
		case d.settling[p] != nil && d.settling[p].unheard != 0:
			reason = fmt.Sprintf("the hosts on %s may not have reported since, and snoopd may not ask them", p.cfg.Name)
		default:
			return true, fmt.Sprintf("it gets the reports of %v on %s", r.reporter, p.cfg.Name)
		}
	}
	return false, reason
}
