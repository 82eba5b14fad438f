package snoop

import (
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// warnFor is how long a fault stays among the warnings after it last occurred.
const warnFor = 10 * time.Minute

// A port's faults are its limits, then these.
const (
	faultSilentHost = numLimits + iota
	faultRouterGuard
	numFaults
)

// fault is the latest occurrence of something that went wrong on a port.
type fault struct {
	groupKey
	at    instant
	host  netip.Addr
	count uint64
}

func (f *fault) note(now instant, key groupKey, host netip.Addr) {
	*f = fault{key, now, host, f.count + 1}
}

func (f *fault) recent(now instant) bool { return f.count > 0 && now-f.at < warnFor }

// Warnings returns the faults that an operator should know of.
func (e *Engine) Warnings(now time.Time) []Warning {
	e.clock(now)
	var out []Warning
	for _, d := range e.activeDomains() {
		out = d.appendWarnings(out)
	}
	for p := range e.allPorts {
		for i := range p.faults {
			if f := &p.faults[i]; f.recent(e.now) {
				out = append(out, Warning{fmt.Sprintf("port/%s/%d", p.cfg.Name, i), p.cfg.Name + ": " + e.faultText(p, limit(i), f)})
			}
		}
	}
	return out
}

func (e *Engine) faultText(p *port, which limit, f *fault) string {
	limits := e.cfg.Limits
	switch which {
	case limitGroups:
		return fmt.Sprintf("the limit of %d groups (max_groups) was reached; %d joins were refused, the last for %v",
			p.maxGroups(), f.count, f.group)
	case limitRecords:
		return fmt.Sprintf("the limit of %d group and source records was reached %d times, last by %v",
			limits.Records, f.count, f.group)
	case limitSources:
		return fmt.Sprintf("the limit of %d sources was reached %d times, last by %v, which the port now gets from every source",
			limits.SourcesPerGroup, f.count, f.group)
	case limitHosts:
		return fmt.Sprintf("the host tracking limit was reached, last by %v; "+
			"leaves there are checked by query instead of fast leave", f.group)
	case faultSilentHost:
		return fmt.Sprintf("host %v joined %v and never answered a query, so its membership expired; "+
			"check its firewall, or set a querier address if it ignores queries from 0.0.0.0", f.host, f.group)
	}
	return fmt.Sprintf("the router guard refused %d queries or router announcements, the last from %v", f.count, f.host)
}

func (d *domain) appendWarnings(out []Warning) []Warning {
	warn := func(key, text string) {
		where := ""
		if d.vlan != 0 {
			where = fmt.Sprintf("VLAN %d: ", d.vlan)
		}
		out = append(out, Warning{fmt.Sprintf("%v/%d/%s", d.family, d.vlan, key), where + text})
	}
	name := d.protocol()
	if d.cfg.Proxy && !d.proxies() {
		warn("proxy", "proxy needs a querier_address, since routers ignore reports from 0.0.0.0; until it has one the hosts' "+
			"own reports are passed on, and routers hear nothing of static groups and ssm_map")
	}
	if d.elected.exists() || d.routerBeside(nil) {
		d.warnOfDoubts(warn)
	}
	if !d.elected.exists() {
		warn("none", fmt.Sprintf("no querier is heard for %s, so memberships lapse and multicast floods to every port; "+
			"turn a querier on, here or on a router", name))
		return out
	}
	var rivals []string
	for _, q := range d.queriers {
		if q.version < d.cfg.Version {
			warn("older/"+q.address.String(), fmt.Sprintf("querier %v on %s speaks the older version %sv%d, "+
				"so hosts fall back to it and cannot filter by source",
				q.address, q.port.cfg.Name, name, d.family.Number(q.version)))
		}
		// One that loses to us gets the time to notice.
		if !q.address.IsUnspecified() && !yielding.Contains(q.address) && (!d.elected.self || q.last-q.first > 2*time.Second) {
			rivals = append(rivals, fmt.Sprintf("%v on %s", q.address, q.port.cfg.Name))
		}
	}
	if d.elected.self {
		rivals = append(rivals, "snoopd")
	}
	if len(rivals) > 1 {
		warn("two", fmt.Sprintf("two or more %s queriers were heard: %s; "+
			"if this lasts, one of them does not hear the other or ignores the election",
			name, strings.Join(rivals, " and ")))
	}
	if oldest := d.changes[len(d.changes)-1]; oldest != 0 && d.e.now-oldest < warnFor {
		warn("changing", fmt.Sprintf("the %s querier keeps changing (%d times in %s); "+
			"check its link, and that all queriers use the same interval",
			name, len(d.changes), span(d.e.now-oldest)))
	}
	return out
}
