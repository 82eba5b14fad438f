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
	// Unsure says that the reports were sent on their way, past something that may have dropped them. Told is then false.
	Unsure bool `json:"unsure"`
}

// Upstreams reports, for each router port of the VLAN, whether the group's reports were forwarded there.
// Every new router port starts a resync, so it has had the reports of all listeners that can reach it.
func (e *Engine) Upstreams(now time.Time, vlan uint16, group netip.Addr) (out []Upstream) {
	e.setTime(now)
	d := e.domains[domainKey{vlan, FamilyOf(group)}]
	if d == nil || !d.cfg.Snooping {
		return nil
	}

	for p := range d.vlanPorts {
		if !d.routers.has(p) {
			continue
		}

		u := Upstream{VLAN: vlan, Port: p.cfg.Name}
		if entry, ok := d.routers.preferred(p); ok {
			u.Address = entry.address
		}
		u.Told, u.Reason = explainUpstream(d, p, group)
		out = append(out, u)
	}
	return out
}

// explainUpstream reports whether a router port has had a report of a group, and says why or why not.
func explainUpstream(d *domain, routerPort *port, group netip.Addr) (told bool, reason string) {
	if !routerPort.up {
		return false, "its link is down"
	}
	if !d.keeps(group) {
		return false, "link-local groups are not routed"
	}

	reason = "no host on another port has joined"
	for p := range d.vlanPorts {
		switch m := d.table.find(p, groupKey{group, d.vlan}); {
		case m == nil || p == routerPort:
		case d.proxies():
			return true, fmt.Sprintf("the proxy reports the group for %s", p.cfg.Name)
		case !m.learned():
			reason = "a static entry sends no report, unless proxy is on"
		case !p.reaches(routerPort):
			reason = fmt.Sprintf("%s is isolated from it", p.cfg.Name)
		case d.resync.unqueried(p):
			reason = fmt.Sprintf("the hosts on %s may not have reported since, and snoopd may not ask them", p.cfg.Name)
		default:
			return true, fmt.Sprintf("it gets the reports of %v on %s", m.reporter, p.cfg.Name)
		}
	}
	return false, reason
}
