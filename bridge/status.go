package bridge

import (
	"cmp"
	"fmt"
	"time"

	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/reconcile"
	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/snoop"
)

// Status returns the state of the switch and of its ports.
func (s *Switch) Status() (st Status, err error) {
	err = s.life.during(func() (err error) {
		st, err = s.status()
		return err
	})
	return st, err
}

func (s *Switch) status() (Status, error) {
	if err := s.stations.sweep(nil); err != nil {
		return Status{}, err
	}
	interfaces := s.ports.Status()
	engine, err := s.loop.Status()
	if err != nil {
		return Status{}, err
	}
	summary := s.ports.Summary()

	st := Status{
		Datapath:       Datapath(interfaces.Path.Name),
		DatapathReason: interfaces.Path.Reason,
		Hitless:        s.persistent,
		Uptime:         time.Since(s.started).Round(time.Second).Seconds(),
		Features:       features(engine, interfaces.Local, s.first.Bridge != ""),
		Ports:          portViews(engine, interfaces.Counters, summary.Refusals),
		Routers:        engine.Routers,
		Uplinks:        engine.Uplinks,
		Flooding:       engine.Flooding,
		Warnings:       []string{},
	}
	st.Queriers, st.MLDQueriers = splitQueriers(engine.Queriers)

	if s.kernel != nil {
		st.KernelMemory = s.kernel.Memory()
	}
	for _, w := range s.warnings(interfaces) {
		st.Warnings = append(st.Warnings, w.Text)
	}

	portUsage := snoop.Usage{Table: "ports", Used: len(st.Ports), Limit: MaxPorts}
	st.Tables = append(engine.Tables, s.stations.usage(), portUsage)

	s.role.amendStatus(&st)
	return st, nil
}

// splitQueriers returns lists that are never nil, so that JSON has arrays for them.
func splitQueriers(all []snoop.Querier) (ipv4, ipv6 []snoop.Querier) {
	ipv4 = []snoop.Querier{}
	ipv6 = []snoop.Querier{}

	for _, q := range all {
		if q.Address.Is4() {
			ipv4 = append(ipv4, q)
		} else {
			ipv6 = append(ipv6, q)
		}
	}
	return ipv4, ipv6
}

// portViews joins what the loop knows of each port with what is known of its interface.
func portViews(engine loop.Status, counters map[string]reconcile.Counters, refusals map[string]string) []Port {
	hasIGMPRouter := map[string]bool{}
	for _, r := range engine.Routers {
		if r.Protocol == snoop.IGMP.String() {
			hasIGMPRouter[r.Port] = true
		}
	}

	views := []Port{}
	for _, p := range engine.Ports {
		name := p.Config.Name
		view := portView(p, counters[name])
		view.Router = hasIGMPRouter[name]
		view.Reason = cmp.Or(refusals[name], p.Link.Blocked)
		views = append(views, view)
	}
	return views
}

func portView(p loop.PortStatus, c reconcile.Counters) Port {
	return Port{
		Name:     p.Config.Name,
		Up:       p.Link.Up,
		State:    linkState(p.Link),
		MTU:      p.Link.MTU,
		Groups:   p.Groups,
		VLAN:     p.Config.VLAN,
		Tagged:   append([]uint16{}, p.Config.Tagged...),
		Features: portFeatures(p.Config),
		RxFrames: c.RxFrames,
		RxBytes:  c.RxBytes,
		TxFrames: c.TxFrames,
		TxBytes:  c.TxBytes,
		Drops:    dropCounts(p, c),
		Refused:  refusalCounts(p),
		Messages: messageCounts(p),
	}
}

func linkState(l loop.Link) string {
	switch {
	case l.Up:
		return "up"
	case !l.Present:
		return "missing"
	case l.Blocked != "":
		return "blocked"
	default:
		return "down"
	}
}

// dropCounts returns a port's dropped frames and invalid control messages, by reason.
func dropCounts(p loop.PortStatus, c reconcile.Counters) map[string]uint64 {
	counts := map[string]uint64{
		"rx_overrun":      c.Overruns,
		"control_overrun": c.ControlOverruns,
		"unreadable":      c.Unreadable,
	}
	for reason := range fdb.Drops {
		counts[reason.Name()] = *c.Dropped(reason)
	}
	for reason := igmp.ErrNotControl + 1; reason < igmp.NumErrors; reason++ {
		counts[reason.Name()] = p.Invalid[reason]
	}

	// A frame that was classified as a control message, and that the parser takes for none, counts as a bad IP header.
	counts[igmp.ErrIPHeader.Name()] += p.Invalid[igmp.ErrNotControl]
	return counts
}

// refusalCounts returns what the engine has refused of a port's valid messages, by reason.
func refusalCounts(p loop.PortStatus) map[string]uint64 {
	counts := map[string]uint64{}
	for reason := snoop.Accepted + 1; reason < snoop.NumRefusals; reason++ {
		counts[reason.Name()] = p.Refused[reason]
	}
	return counts
}

// messageCounts returns a row for each protocol, type and version of which the port has received a valid message.
func messageCounts(p loop.PortStatus) []MessageCount {
	counts := []MessageCount{}
	for _, family := range []snoop.Family{snoop.IGMP, snoop.MLD} {
		for kind, byVersion := range p.Valid[family] {
			for version, n := range byVersion {
				if n == 0 {
					continue
				}

				counts = append(counts, MessageCount{
					Protocol: family.String(),
					Type:     igmp.Kind(kind).String(),
					Version:  family.Number(igmp.Version(version)),
					Count:    n,
				})
			}
		}
	}
	return counts
}

// featureList names the settings that are on, or that differ from the default.
type featureList []string

func (list *featureList) add(on bool, text string) {
	if on {
		*list = append(*list, text)
	}
}

func portFeatures(c snoop.PortConfig) []string {
	list := featureList{}
	list.add(c.Uplink == snoop.UplinkAlways, "uplink")
	list.add(c.Uplink == snoop.UplinkNever, "uplink off")
	list.add(c.Router == snoop.RouterAlways, "router always")
	list.add(c.Router == snoop.RouterNever, "router never")
	list.add(c.NoMLDCause != "", "no MLD snooping")
	list.add(c.FastLeave, "fast_leave")
	list.add(c.FloodUnregistered, "flood_unregistered")
	list.add(c.MaxGroups != 0 && c.MaxGroups != snoop.DefaultMaxGroups, fmt.Sprint("max_groups ", c.MaxGroups))
	list.add(c.Isolated, "isolated")
	list.add(c.NoLearning, "learning off")
	list.add(c.StormLimit != 0, fmt.Sprint("storm_limit ", c.StormLimit))
	list.add(len(c.Allow) > 0, fmt.Sprint("allow ", c.Allow))
	list.add(len(c.Deny) > 0, fmt.Sprint("deny ", c.Deny))
	return list
}

func features(engine loop.Status, local string, onBridge bool) []string {
	cfg := engine.Setup

	list := featureList{}
	list.add(cfg.VLANAware, "VLAN modes")
	list.add(local != "", "local interface "+local)
	list.add(cfg.ForwardLLDP, "forward_lldp")
	list.add(cfg.ForwardEAPOL, "forward_eapol")
	list.add(len(cfg.ForwardLinkLocal) > 0, fmt.Sprint("forward_link_local ", cfg.ForwardLinkLocal))
	list.add(cfg.Snoop.KeepSilentHosts && !onBridge, "keep_silent_hosts")
	list.add(!cfg.Snoop.KeepSilentHosts && onBridge, "keep_silent_hosts off")
	list.add(engine.Static > 0, fmt.Sprintf("static entries (%d)", engine.Static))
	list.add(len(cfg.Snoop.SSMMaps) > 0, fmt.Sprintf("ssm_map (%d)", len(cfg.Snoop.SSMMaps)))

	for i, p := range []snoop.Protocol{cfg.Snoop.IGMP, cfg.Snoop.MLD} {
		family := snoop.Family(i)
		name := family.String() + " "
		list.add(!p.Snooping, name+"snooping off")
		list.add(p.Proxy, name+"proxy")
		list.add(p.SSMStrict, name+"ssm_strict")
		list.add(p.SnoopLinkScope, name+"snoop_link_scope")
		list.add(p.RequireRouterAlert, name+"require_router_alert")
		list.add(len(p.ReportSubnets) > 0, fmt.Sprint(name, "report_subnets ", p.ReportSubnets))
		list.add(p.IgnoreV1, name+"ignores version 1")
		list.add(p.IgnoreV2, fmt.Sprint(name, "ignores version ", family.Number(igmp.V2)))
	}
	return list
}
