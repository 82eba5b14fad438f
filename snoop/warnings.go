package snoop

import (
	"fmt"
	"strings"
	"time"
)

// yieldTime is how long a querier that loses to us may go on querying without a warning.
const yieldTime = 2 * time.Second

// Warnings returns the faults that an operator should know of.
func (e *Engine) Warnings(now time.Time) []Warning {
	e.setTime(now)

	var out []Warning
	for _, d := range e.activeDomains() {
		for _, w := range vlanWarnings(d.lan) {
			w.Key = fmt.Sprintf("%v/%d/%s", d.family, d.vlan, w.Key)
			if d.vlan != 0 {
				w.Text = fmt.Sprintf("VLAN %d: %s", d.vlan, w.Text)
			}
			out = append(out, w)
		}
	}

	for p := range e.ports.all {
		for kind := range numFaults {
			if p.faults[kind].recent(e.now) {
				out = append(out, Warning{
					Key:  e.faultKey(p, kind),
					Text: p.cfg.Name + ": " + e.faultText(p, kind),
				})
			}
		}
	}
	return out
}

// faultKey marks the warning about a silent host as early while the host's answer can still take it back.
func (e *Engine) faultKey(p *port, kind faultKind) string {
	key := fmt.Sprintf("port/%s/%d", p.cfg.Name, kind)
	if m := e.table.find(p, p.faults[kind].groupKey); kind == faultSilentHost && m != nil && m.missed {
		key += "/early"
	}
	return key
}

func (e *Engine) faultText(p *port, kind faultKind) string {
	f := &p.faults[kind]
	limits := &e.config.Limits

	switch kind {
	case faultGroupLimit:
		return fmt.Sprintf("the limit of %d groups (max_groups) was reached; %d joins were refused, the last for %v",
			p.maxGroups(), f.count, f.group)
	case faultRecordLimit:
		return fmt.Sprintf("the limit of %d group and source records was reached %d times, last by %v",
			limits.Records, f.count, f.group)
	case faultSourceLimit:
		return fmt.Sprintf("the limit of %d sources was reached %d times, last by %v, which the port now gets from every source",
			limits.SourcesPerGroup, f.count, f.group)
	case faultHostLimit:
		return fmt.Sprintf("the host tracking limit was reached, last by %v; "+
			"leaves there are checked by query instead of fast leave", f.group)
	case faultSilentHost:
		return silentHostText(f, e.table.find(p, f.groupKey))
	}
	return fmt.Sprintf("the router guard refused %d queries or router announcements, the last from %v", f.count, f.host)
}

// silentHostText takes the membership that the fault is about, or nil if that has ended.
func silentHostText(f *fault, m *membership) string {
	outcome := "so its membership has ended"
	switch {
	case m == nil || !m.learned():
	case m.lan.keepsSilent(m.port()):
		outcome = "so snoopd keeps its groups, though routers and other switches will not"
	default:
		outcome = "so it loses the stream in " + span(m.lastExpiry()-m.lan.now)
	}

	cure := "let IGMP in through its firewall, as with `ufw allow in proto igmp to 224.0.0.0/4`, " +
		"or set a querier address if it ignores queries from 0.0.0.0"
	if f.group.Is6() {
		cure = "let MLD queries in through its firewall; they are ICMPv6 type 130"
	}
	return fmt.Sprintf("host %v joined %v and never answered a query, %s; %s", f.host, f.group, outcome, cure)
}

// vlanWarnings returns the warnings of one protocol on one VLAN. Their keys and texts do not name the VLAN.
func vlanWarnings(l *lan) (out []Warning) {
	if l.cfg.Proxy && !l.proxies() {
		out = append(out, Warning{
			Key: "proxy",
			Text: "proxy needs a querier_address, since routers ignore reports from 0.0.0.0; until it has one the hosts' " +
				"own reports are passed on, and routers hear nothing of static groups and ssm_map",
		})
	}

	if l.hasQuerier() || l.routerBeside(nil) {
		out = append(out, recovery{l}.warnings()...)
	}
	return append(out, electionWarnings(l.now, &l.election)...)
}

func electionWarnings(now instant, e *election) (out []Warning) {
	warn := func(key, text string) { out = append(out, Warning{Key: key, Text: text}) }
	protocol := e.family.name()

	if !e.winner.exists() {
		warn("none", fmt.Sprintf("no querier is heard for %s, so memberships lapse and multicast floods to every port; "+
			"turn a querier on, here or on a router", protocol))
		return out
	}

	for _, q := range e.queriers {
		if q.version < e.cfg.Version {
			warn("older/"+q.address.String(), fmt.Sprintf("querier %v on %s speaks the older version %sv%d, "+
				"so hosts fall back to it and cannot filter by source",
				q.address, q.port.cfg.Name, protocol, e.family.Number(q.version)))
		}
	}

	if rivals := rivalQueriers(e); len(rivals) > 1 {
		warn("two", fmt.Sprintf("two or more %s queriers were heard: %s; "+
			"if this lasts, one of them does not hear the other or ignores the election",
			protocol, strings.Join(rivals, " and ")))
	}

	if oldest := e.changes[len(e.changes)-1]; oldest != 0 && now-oldest < warnFor {
		warn("changing", fmt.Sprintf("the %s querier keeps changing (%d times in %s); "+
			"check its link, and that all queriers use the same interval",
			protocol, len(e.changes), span(now-oldest)))
	}
	return out
}

// rivalQueriers names the systems that act as the querier, including snoopd.
func rivalQueriers(e *election) (names []string) {
	for _, q := range e.queriers {
		alwaysYields := q.address.IsUnspecified() || defaultMLDAddresses.Contains(q.address)
		aboutToYield := e.winner.self && q.last-q.first <= yieldTime
		if !alwaysYields && !aboutToYield {
			names = append(names, fmt.Sprintf("%v on %s", q.address, q.port.cfg.Name))
		}
	}

	if e.winner.self {
		names = append(names, "snoopd")
	}
	return names
}
