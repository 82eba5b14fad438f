package snoop

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"snoopd/igmp"
)

// Explanation is what the engine knows about one stream on one port.
type Explanation struct {
	// Member says who joined, or why nobody has.
	Member string
	// Wanted says whether that membership covers the stream.
	Wanted bool
	// Always, if not empty, says why the port gets every stream.
	Always string
	// Sources are the only sources that the port wants, if it has such a list.
	Sources []netip.Addr
}

// Explain puts the state of a group on a port in words. source is optional.
func (e *Engine) Explain(now time.Time, id Port, vlan uint16, group, source netip.Addr) Explanation {
	e.clock(now)
	p := e.port(id)
	if p == nil {
		return Explanation{}
	}
	key := groupKey{group, vlan}
	x := Explanation{Always: e.explainAlways(p, domainKey{vlan, FamilyOf(group)})}
	r := p.groups[key]
	if r == nil {
		x.Member = e.explainAbsence(p, key)
		return x
	}
	x.Wanted = !source.IsValid() || r.applied.Wants(source)
	if !r.applied.Exclude {
		x.Sources = r.applied.Sources
	}
	var parts []string
	if r.static != nil {
		parts = append(parts, "static entry"+describe(*r.static))
	}
	switch {
	case r.stale():
		parts = append(parts, fmt.Sprintf("the membership of %v is about to go: %s", r.reporter, endingText[r.roster.end].cause))
	case r.learned():
		parts = append(parts, e.explainRecord(r, source))
	}
	x.Member = strings.Join(parts, "; ")
	switch {
	case x.Wanted:
	case r.applied.Exclude:
		x.Member = fmt.Sprintf("source %v is blocked: %s", source, x.Member)
	default:
		x.Member = fmt.Sprintf("source %v is not in the list: %s", source, x.Member)
	}
	return x
}

func (e *Engine) explainRecord(r *record, source netip.Addr) string {
	d := r.domain
	text := fmt.Sprintf("%v joined%s", r.reporter, describe(r.filter()))
	if len(r.hosts) > 1 {
		text += fmt.Sprintf(", one of %d hosts", len(r.hosts))
	}
	if mode := r.compatibility(e.now); mode != igmp.V3 {
		text += fmt.Sprintf(", in %sv%d mode", d.protocol(), d.family.Number(mode))
	}
	if r.widened {
		text += ", past a source limit, so from every source"
	}
	if e.mapped(r.group) {
		text += ", under an ssm_map"
	}
	expires, checking := r.lastTimer(), r.checking
	if s := findSource(r.sources, source); s != nil && s.expires != 0 {
		expires, checking = s.expires, s.checking
	}
	if checking {
		return text + "; a leave is being checked, and it expires in " + span(expires-e.now) + " unless a host answers"
	}
	return text + "; expires in " + span(expires-e.now)
}

// lastTimer returns when the record ends if nothing more is heard.
func (r *record) lastTimer() instant {
	last := r.expires
	for _, s := range r.sources {
		last = max(last, s.expires)
	}
	return last
}

func (e *Engine) explainAbsence(p *port, key groupKey) string {
	last, ok := p.history.latest(key)
	why := p.policy(key.group)
	switch {
	case ok && last.refusal != Accepted:
		return fmt.Sprintf("the join of %v was refused %s ago: %s", last.host, span(e.now-last.at), refusalText[last.refusal].text)
	case why != Accepted:
		return "joins are refused: " + refusalText[why].text
	case ok:
		return fmt.Sprintf(endingText[last.ending].sentence, last.host, span(e.now-last.at))
	}
	text := "nobody has joined"
	if f := p.faults[faultRouterGuard]; f.recent(e.now) {
		text += fmt.Sprintf("; router %v was refused here, since %s", f.host, refusalText[RefusedRouterGuard].text)
	}
	return text
}

func (e *Engine) explainAlways(p *port, key domainKey) string {
	d := e.domains[key]
	if reason := e.floodReason(key, d); reason != "" {
		return "flooded: " + reason
	}
	role := "router port"
	if d.members[p] != nil && d.proxies() {
		role += " that the proxy reports to"
	}
	if p.cfg.Router == RouterAlways {
		return role + ", " + cmp.Or(p.cfg.RouterCause, "set by hand in the config or with --router-port")
	}
	if routers := d.routers[p]; len(routers) > 0 {
		r := plainest(routers)
		text := fmt.Sprintf("%s, learned from %s from %v", role, learnedText[r.how].text, r.address)
		if r.expires != never {
			text += "; expires in " + span(r.expires-e.now)
		}
		return text
	}
	if s := d.settling[p]; s.floods() {
		return "flooded: " + e.settleReason(s)
	}
	return ""
}

// floodReason says why a whole VLAN floods, if it does. d may be nil.
func (e *Engine) floodReason(key domainKey, d *domain) string {
	name := strings.ToUpper(key.family.String())
	switch {
	case !e.cfg.protocol(key).Snooping:
		return name + " snooping is off"
	case d == nil:
		return fmt.Sprintf("no %s has been heard on VLAN %d yet, and the config does not name it", name, key.vlan)
	case !d.elected.exists():
		return "there is no " + name + " querier, so memberships cannot be known"
	}
	return ""
}

func (e *Engine) settleReason(s *settling) string {
	if s.until == never {
		return s.reason + ", and its hosts await the querier's next query"
	}
	return s.reason + ", and hosts have not had time to answer"
}

func describe(f Filter) string {
	switch {
	case !f.Exclude:
		return " for only " + list(f.Sources)
	case len(f.Sources) > 0:
		return " for every source but " + list(f.Sources)
	}
	return " for any source"
}

// list names a few items, and counts the rest.
func list[T netip.Addr | string](items []T) string {
	const most = 4
	var names []string
	for _, item := range items[:min(len(items), most)] {
		names = append(names, fmt.Sprint(item))
	}
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names, ", "), len(items)-most)
	}
	return strings.Join(names, ", ")
}

func span(d time.Duration) string {
	if d < 10*time.Second {
		return fmt.Sprintf("%.1f s", max(d, 0).Seconds())
	}
	return fmt.Sprintf("%.0f s", d.Seconds())
}

// JoinedVLANs returns the VLANs in which a port wants a group, in order.
func (e *Engine) JoinedVLANs(id Port, group netip.Addr) (vlans []uint16) {
	p := e.port(id)
	for key := range e.domains {
		if p != nil && key.family == FamilyOf(group) && p.groups[groupKey{group, key.vlan}] != nil {
			vlans = append(vlans, key.vlan)
		}
	}
	slices.Sort(vlans)
	return vlans
}
