package snoop

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"snoopd/igmp"
)

// Explanation is what the engine knows about one stream on one port.
type Explanation struct {
	// Member says which host joined, or why nobody has.
	Member string
	// Wanted says whether that membership covers the stream.
	Wanted bool
	// Always, if not empty, says why the port gets every stream.
	Always string
	// Sources are the only sources that the port wants, if it has such a list.
	Sources []netip.Addr
	// Joined says that the port has a membership of the group, whatever its sources.
	Joined bool
	// Refused says that it has none because a setting or a limit turns the join down.
	Refused bool
}

// Explain puts the state of a group on a port in words. source is optional.
func (e *Engine) Explain(now time.Time, id Port, vlan uint16, group, source netip.Addr) Explanation {
	e.setTime(now)
	p := e.ports.get(id)
	if p == nil {
		return Explanation{}
	}

	var x Explanation
	key := groupKey{group, vlan}
	if m := e.table.find(p, key); m != nil {
		x = explainMembership(m, source)
	} else {
		x.Member, x.Refused = explainAbsence(e.now, p, key)
	}

	domainKey := domainKey{vlan, FamilyOf(group)}
	if reason := e.vlanFloodReason(domainKey); reason != "" {
		x.Always = "flooded: " + reason
	} else {
		x.Always = explainAlways(e.domains[domainKey], p)
	}
	return x
}

// explainMembership fills in all of an Explanation but Always.
func explainMembership(m *membership, source netip.Addr) Explanation {
	x := Explanation{Joined: true, Wanted: !source.IsValid() || m.applied.Wants(source)}
	if !m.applied.Exclude {
		x.Sources = m.applied.Sources
	}

	var parts []string
	if m.static != nil {
		parts = append(parts, "static entry"+describeFilter(*m.static))
	}
	switch {
	case m.stale():
		parts = append(parts, fmt.Sprintf("the membership of %v is about to go: %s", m.reporter, endingText[m.list.ending].cause))
	case m.learned():
		parts = append(parts, explainRecord(m, source))
	}
	x.Member = strings.Join(parts, "; ")

	switch {
	case x.Wanted:
	case m.applied.Exclude:
		x.Member = fmt.Sprintf("source %v is blocked: %s", source, x.Member)
	default:
		x.Member = fmt.Sprintf("source %v is not in the list: %s", source, x.Member)
	}
	return x
}

func explainRecord(m *membership, source netip.Addr) string {
	l := m.lan

	text := fmt.Sprintf("%v joined%s", m.reporter, describeFilter(m.filter()))
	if m.seeded {
		text = "the bridge had an entry when snoopd started," + describeFilter(m.filter())
	}
	if len(m.hosts) > 1 {
		text += fmt.Sprintf(", one of %d hosts", len(m.hosts))
	}
	if mode := m.compatibility(l.now); mode != igmp.V3 {
		text += fmt.Sprintf(", in %sv%d mode", l.family.name(), l.family.Number(mode))
	}
	if m.widened {
		text += ", past a source limit, so from every source"
	}
	if l.config.hasSSMMap(m.group) {
		text += ", under an ssm_map"
	}

	expires := m.lastExpiry()
	checking := m.checking
	if s := findSource(m.sources, source); s != nil && s.expires != 0 {
		expires = s.expires
		checking = s.checking
	}

	switch {
	case checking && !m.seeded:
		return text + "; a leave is being checked, and it expires in " + span(expires-l.now) + " unless a host answers"
	case (m.missed || m.seeded) && l.keepsSilent(m.port()):
		return text + "; no host there has answered a query, so it is kept until it is left"
	}
	return text + "; expires in " + span(expires-l.now)
}

// explainAbsence says why a port has no membership of a group, and whether that is a refusal.
func explainAbsence(now instant, p *port, key groupKey) (text string, refused bool) {
	last, found := p.history.latest(key)

	switch why := p.policy(key.group); {
	case found && last.refusal != Accepted:
		return fmt.Sprintf("the join of %v was refused %s ago: %s", last.host, span(now-last.at), last.refusal.text()), true
	case why != Accepted:
		return "joins are refused: " + why.text(), true
	case found && !last.host.IsValid():
		return fmt.Sprintf(endingText[last.ending].sentence, "an unknown host", span(now-last.at)), false
	case found:
		return fmt.Sprintf(endingText[last.ending].sentence, last.host, span(now-last.at)), false
	}

	text = "nobody has joined"
	if f := p.faults[faultRouterGuard]; f.recent(now) {
		text += fmt.Sprintf("; router %v was refused here, since %s", f.host, RefusedRouterGuard.text())
	}
	return text, false
}

// explainAlways says why one port gets every stream of a VLAN that is filtered. It is empty if the port does not.
func explainAlways(d *domain, p *port) string {
	router := explainRouterPort(d, p)

	switch {
	case d.isUplink(p) && router != "":
		return "uplink, since " + uplinkReason(d.lan, p) + "; " + router
	case d.isUplink(p) && d.routers.has(p):
		return "uplink, since " + uplinkReason(d.lan, p)
	case router != "":
		return router
	case d.floodsUnqueried(p):
		return "flooded: " + p.cfg.NoMLDCause
	case d.resync.floods(p):
		return "flooded: " + d.resync.floodReason(p)
	}
	return ""
}

// explainRouterPort says what has made a port a router port. It is empty if nothing has but being an uplink.
func explainRouterPort(d *domain, p *port) string {
	role := "router port"
	if d.proxy.reportsTo(p) && d.proxies() {
		role += " that the proxy reports to"
	}

	if p.cfg.Router == RouterAlways {
		return role + ", " + cmp.Or(p.cfg.RouterCause, "set by hand in the config or with --router-port")
	}

	entry, ok := d.routers.preferred(p)
	if !ok {
		return ""
	}

	text := fmt.Sprintf("%s, learned from %s from %v", role, learnedText[entry.how].text, entry.address)
	if entry.expires != never {
		text += "; expires in " + span(entry.expires-d.now)
	}
	return text
}

// uplinkReason says why a port is an uplink.
func uplinkReason(l *lan, p *port) string {
	switch l.uplinkKind(p) {
	case namedUplink:
		return cmp.Or(p.cfg.UplinkCause, "it is named as one")
	case namedRouterPort:
		return "it is a named router port, and the querier is off"
	case querierPort:
		return "another device is the querier there"
	case igmpQuerierPort:
		return "another device is the IGMP querier there"
	}
	return ""
}

// vlanFloodReason says why a whole VLAN floods. It is empty if the VLAN does not.
func (e *Engine) vlanFloodReason(key domainKey) string {
	protocol := key.family.name()

	switch d := e.domains[key]; {
	case !e.config.protocol(key).Snooping:
		return protocol + " snooping is off"
	case d == nil:
		return fmt.Sprintf("no %s has been heard on VLAN %d yet, and the config does not name it", protocol, key.vlan)
	case !d.hasQuerier():
		return "there is no " + protocol + " querier, so memberships cannot be known"
	}
	return ""
}

func describeFilter(f Filter) string {
	switch {
	case !f.Exclude:
		return " for only " + someOf(f.Sources)
	case len(f.Sources) > 0:
		return " for every source but " + someOf(f.Sources)
	}
	return " for any source"
}
