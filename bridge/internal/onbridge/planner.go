package onbridge

import (
	"fmt"
	"reflect"

	"snoopd/bpf"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Planner is the reconcile.Layout of a Linux bridge. Only the holder of package reconcile's lock calls it.
type Planner struct {
	deps     Deps
	programs *bpf.Datapath
	inEffect *current
	follower *follower

	cache    linuxbridge.Cache
	planned  *layout       // of the last plan
	datapath plan.Datapath // that the layout in effect was planned for
	next     plan.Datapath // likewise for the planned one
}

// Plan implements reconcile.Layout.
func (p *Planner) Plan(cfg plan.Config, obs plan.Observed, strict plan.Strictness) (*plan.Plan, error) {
	var bridge linuxbridge.Bridge
	if l := findBridge(cfg.Bridge, obs.Links); l.Kind == netdev.KindBridge {
		var err error
		bridge, err = p.cache.Observe(l.Index, revisionsOf(l, obs.Links))
		if err != nil {
			return nil, err
		}
	}

	if obs.Asked != "" {
		obs.Asked = p.datapath
	}
	want, l, err := makePlan(selection{cfg: cfg, obs: obs, bridge: bridge}, strict)
	if err != nil {
		return nil, err
	}

	p.planned = l
	p.next = datapathFor(cfg)
	return want, nil
}

// revisionsOf returns the revisions of a bridge and of its members, by index.
func revisionsOf(bridge netdev.Link, links netdev.Links) map[int]int {
	revisions := map[int]int{bridge.Index: bridge.Revision}
	for index, l := range links {
		if l.Master == bridge.Index {
			revisions[index] = l.Revision
		}
	}
	return revisions
}

// Drifted implements reconcile.Layout.
func (p *Planner) Drifted() bool { return p.cache.Drifted() }

// datapathFor returns the datapath to plan for. XDP serves only a mode that takes the streams from the bridge.
func datapathFor(cfg plan.Config) plan.Datapath {
	if cfg.Datapath == plan.XDP && askedMode(cfg) == Forward {
		return plan.XDP
	}
	return plan.TC
}

// makePlan is plan.Make for a Linux bridge, and as pure.
func makePlan(s selection, strict plan.Strictness) (*plan.Plan, *layout, error) {
	cfg := s.cfg
	cfg.Datapath = datapathFor(s.cfg)

	candidates := s.candidates()
	want, err := plan.MakeOf(candidates, cfg, s.obs, strict)
	if err != nil {
		return nil, nil, err
	}
	want.Ports = append(want.Ports[1:], want.Ports[0]) // the bridge device is shown last, as a local interface is

	switch s.cfg.Datapath {
	case cfg.Datapath:
	case plan.XDP:
		want.Path.Reason = "xdp needs --bridge-mode forward"
	default:
		want.Path.Reason = "it suits a bridge's members, and attaching XDP could drop their links"
	}

	l := newLayout(s.cfg, s.bridge, candidates, want)
	l.stacks = stacksOn(l.device(), s.obs.Links)
	want.Warnings = append(want.Warnings, planWarnings(s.cfg, l, want.Ports)...)
	return want, l, nil
}

func planWarnings(cfg plan.Config, l *layout, ports []plan.Port) (out []snoop.Warning) {
	warn := func(key, text string) { out = append(out, snoop.Warning{Key: key, Text: text}) }

	if askedMode(cfg) == Forward && l.mode != Forward {
		warn("mode", "the bridge mode is prune, though forward was asked for, since "+l.reason)
	}
	if cfg.Datapath == plan.XDP && askedMode(cfg) != Forward {
		warn("xdp", fmt.Sprintf("--datapath xdp has no effect in %s mode, where the bridge carries the streams; "+
			"it needs --bridge-mode forward, which bypasses the bridge and its firewall", l.mode))
	}

	if len(l.unmanaged) > 0 {
		text := "snoopd does not snoop on " + names.Some(l.unmanaged) + ", so the bridge alone decides what goes there"
		if len(l.ports) == fdb.MaxPorts {
			text += fmt.Sprintf("; the limit is %d ports, this machine included", fdb.MaxPorts)
		}
		warn("unmanaged", text)
	}

	var withClsact []string
	for _, p := range ports {
		if p.Attached.Clsact {
			withClsact = append(withClsact, p.Config.Name)
		}
		if l.mode == Watch && attach.HasSnoopingMark(p.Link) {
			warn("mark", fmt.Sprintf("a snoopd that was killed has left the snooping of %s off; "+
				"stop this one, and run `snoopd detach --name %[1]s`", l.name))
		}
	}
	if len(withClsact) > 0 {
		warn("clsact", fmt.Sprintf("before Linux 6.6 snoopd needs a clsact qdisc, so `tc qdisc add … ingress` fails on %s, "+
			"and a container or guest with a bandwidth limit may not start", names.Some(withClsact)))
	}
	return out
}

// Adopt implements reconcile.Layout.
func (p *Planner) Adopt(_ *plan.Plan, setup *loop.Setup) {
	l := p.planned
	p.datapath = p.next

	setup.VLANAware = l.bridge.VLANFiltering
	setup.ServiceTags = l.bridge.VLANFiltering && l.bridge.TPID == fdb.TPIDService
	setup.LoopCure = fmt.Sprintf("turn on the STP that --bridge follows: `ip link set %s type bridge stp_state 1`", l.name)
	if l.mode == Watch {
		setup.Snoop = onlyListening(setup.Snoop)
		setup.Static = nil
	}

	l.snoop = setup.Snoop
	l.number(setup.Ports)

	before := p.inEffect.Load()
	if reflect.DeepEqual(before, l) {
		return
	}

	p.inEffect.Store(l)
	p.deps.Events.Warn(p.follower.refresh()) // before the programs can act on a new port or mode
	p.programs.SetBridge(l.steering())

	if before.mode != "" && before.mode != l.mode {
		p.deps.Events.Announce(snoop.EventDatapath, "", fmt.Sprintf("the bridge mode is now %s: %s", l.mode, l.reason))
	}
}

// number gives the ports their numbers in the switch.
func (l *layout) number(ports []loop.Port) {
	numbers := map[string]int{}
	for _, p := range ports {
		numbers[p.Config.Name] = p.ID
	}

	for _, p := range l.ports {
		p.number = numbers[p.Name]
		l.byNumber[p.number] = p
	}
}

// onlyListening returns the settings of an engine that takes every message as it is, and is never the querier.
func onlyListening(from snoop.Config) snoop.Config {
	cfg := snoop.DefaultConfig()
	cfg.LinkLocal = from.LinkLocal
	cfg.KeepSilentHosts = from.KeepSilentHosts
	cfg.IGMP.Querier = false
	cfg.MLD.Querier = false
	return cfg
}
