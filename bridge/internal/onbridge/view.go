package onbridge

import (
	"net/netip"
	"strings"
	"sync"

	"snoopd/bridge/internal/explain"
	"snoopd/bridge/internal/firewall"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/names"
	"snoopd/fdb"
)

// View is the bridge's part in what becomes of the streams, at one moment. The nil View is that of a switch of its own.
type View struct {
	*reading
	settings *fdb.Settings
	firewall func() firewall.Chains // returns those that see the bridge's frames, and reads them at the first call
}

// View returns the bridge as it was last read.
func (s *Snooper) View() *View {
	r := s.follower.latest.Load()
	return &View{reading: r, settings: s.listener.table.Settings(), firewall: sync.OnceValue(r.layout.firewallRules)}
}

func (l *layout) firewallRules() firewall.Chains {
	interfaces := l.portsWith(func(*port) bool { return true })
	return firewall.Seeing(interfaces, l.bridge.CallsIP)
}

// Decide gives the facts about a stream on an egress port. The key may lack a source, and ingress may be empty.
func (v *View) Decide(key fdb.GroupKey, ingress string, egress int) explain.Bridge {
	if v == nil || v.layout.byNumber[egress] == nil {
		return explain.Bridge{}
	}
	p := v.layout.byNumber[egress]

	facts := explain.Bridge{Role: v.role(key, ingress), Untrimmed: v.exceptions[portFamily{egress, key.Family}].reason}
	if facts.Role == explain.BridgeBypassed {
		return facts
	}

	decision := v.table.Decide(p.index, p.member, v.layout.stream(key, ingress))
	facts.Delivers = decision.Delivers
	facts.Reason = decision.Reason

	if v.layout.mode == Prune && v.layout.noForward == "" && !v.settings.AlwaysFloods(key) {
		facts.Cure = "--bridge-mode forward would deliver it"
	}
	return facts
}

func (l *layout) stream(key fdb.GroupKey, ingress string) linuxbridge.Stream {
	group, source := key.Addrs()
	if !key.HasSource {
		source = netip.Addr{}
	}

	return linuxbridge.Stream{
		GroupKey:  linuxbridge.GroupKey{VLAN: l.tableVLAN(key.VLAN), Group: group},
		Source:    source,
		FromLocal: ingress == l.name,
	}
}

func (v *View) role(key fdb.GroupKey, ingress string) explain.BridgeRole {
	switch v.layout.mode {
	case Watch:
		return explain.BridgeAlone
	case Prune:
		return explain.BridgeCarries
	}

	for _, p := range v.layout.ports {
		if p.Name == ingress && p.hasFilters {
			return explain.BridgeCarries
		}
	}
	if v.settings.AlwaysFloods(key) {
		return explain.BridgeCarries
	}
	return explain.BridgeBypassed
}

// Route returns the ports that a stream is meant to go to, given where snoopd's table sends it.
func (v *View) Route(key fdb.GroupKey, ingress int, byTable fdb.PortSet) fdb.PortSet {
	if v == nil || v.layout.mode != Watch {
		return byTable
	}

	var from string
	if p := v.layout.byNumber[ingress]; p != nil {
		from = p.Name
	}

	var route fdb.PortSet
	for _, p := range v.layout.ports {
		delivers := p.up && p.Carries(key.VLAN) && v.table.Decide(p.index, p.member, v.layout.stream(key, from)).Delivers
		route = route.With(p.number, delivers)
	}
	return route
}

// Observed returns the ports where a stream's frames are seen to leave the bridge. A switch chip's are not.
func (v *View) Observed() (ports fdb.PortSet) {
	if v == nil {
		return ports
	}

	for _, p := range v.layout.ports {
		ports = ports.With(p.number, !p.member.InHardware)
	}
	return ports
}

// Obstacle names what may drop a frame that the bridge carries, if anything is known to. It reads the firewall.
func (v *View) Obstacle(family fdb.Family) string {
	if v == nil {
		return ""
	}

	var candidates []string
	switch chains := v.firewall().Filtering(int(family)); len(chains) {
	case 0:
	case 1:
		candidates = append(candidates, "the firewall ("+chains[0]+")")
	default:
		candidates = append(candidates, "the firewall (the candidates are "+strings.Join(chains, "; ")+")")
	}
	if len(v.layout.portsWith(func(p *port) bool { return p.member.Locked })) > 0 {
		candidates = append(candidates, "the lock on the sender's port")
	}
	if len(v.layout.portsWith(func(p *port) bool { return p.anyFilters })) > 0 {
		candidates = append(candidates, "a tc filter")
	}
	return strings.Join(candidates, " or ")
}

// ReportObstacle names what may drop a report on its way to a router, if anything is known to.
// In forward mode the daemon carries the reports past all that.
func (v *View) ReportObstacle(family fdb.Family) string {
	if v == nil || v.layout.mode == Forward {
		return ""
	}
	return v.Obstacle(family)
}

// Blindness says why a stream may not be seen though it flows, if there is a reason.
func (v *View) Blindness() string {
	if v == nil {
		return ""
	}

	if inHardware := v.layout.portsWith(func(p *port) bool { return p.member.InHardware }); len(inHardware) > 0 {
		return "a switch chip forwards for " + names.Some(inHardware) + ", so snoopd does not see the streams between those"
	}
	return ""
}
