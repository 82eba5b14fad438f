package bridge

import (
	"cmp"
	"fmt"
	"slices"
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
	st := Status{
		Datapath: Datapath(interfaces.Path.Name), DatapathReason: interfaces.Path.Reason,
		Hitless: s.persistent || s.first.Hitless && s.first.Bridge != "",
		Uptime:  time.Since(s.started).Round(time.Second).Seconds(), Features: features(engine, interfaces.Local),
		Routers: engine.Routers, Flooding: engine.Flooding, KernelMemory: s.datapath.KernelMemory(),
		Warnings: []string{}, Ports: []Port{}, Queriers: []snoop.Querier{}, MLDQueriers: []snoop.Querier{},
	}
	for _, w := range s.warnings(interfaces) {
		st.Warnings = append(st.Warnings, w.Text)
	}
	routers, outlook := map[string]bool{}, s.ports.Summary()
	if b := outlook.Bridge; b != nil {
		st.Bridge = &LinuxBridge{Name: b.Name, Mode: BridgeMode(b.Mode), Reason: b.Reason}
	}
	for _, r := range engine.Routers {
		routers[r.Port] = routers[r.Port] || r.Protocol == snoop.IGMP.String()
	}
	for _, p := range engine.Ports {
		view := portView(p, interfaces.Counters[p.Config.Name])
		view.Router, view.Reason = routers[view.Name], cmp.Or(outlook.Refusals[view.Name], p.Link.Blocked)
		st.Ports = append(st.Ports, view)
	}
	for _, q := range engine.Queriers {
		if q.Address.Is4() {
			st.Queriers = append(st.Queriers, q)
		} else {
			st.MLDQueriers = append(st.MLDQueriers, q)
		}
	}
	st.Tables = append(engine.Tables, s.stations.usage(), snoop.Usage{Table: "ports", Used: len(st.Ports), Limit: MaxPorts})
	return st, nil
}

// warnings collects those of every part.
func (s *Switch) warnings(interfaces reconcile.Status) []snoop.Warning {
	return slices.Concat(s.notices.all(), interfaces.Warnings,
		s.saver.Warnings(), s.stations.warnings(interfaces.NotLearned), s.loop.Warnings())
}

func portView(p loop.PortStatus, c reconcile.Counters) Port {
	v := Port{
		Name: p.Config.Name, Up: p.Link.Up, State: "down", MTU: p.Link.MTU, Groups: p.Groups,
		VLAN: p.Config.VLAN, Tagged: append([]uint16{}, p.Config.Tagged...), Features: portFeatures(p.Config),
		RxFrames: c.RxFrames, RxBytes: c.RxBytes, TxFrames: c.TxFrames, TxBytes: c.TxBytes,
		Drops:   map[string]uint64{"rx_overrun": c.Overruns, "control_overrun": c.ControlOverruns, "unreadable": c.Unreadable},
		Refused: map[string]uint64{}, Messages: messageCounts(p),
	}
	switch {
	case p.Link.Up:
		v.State = "up"
	case !p.Link.Present:
		v.State = "missing"
	case p.Link.Blocked != "":
		v.State = "blocked"
	}
	for reason := range fdb.Drops {
		v.Drops[reason.Name()] = *c.Dropped(reason)
	}
	for reason := igmp.ErrNotControl + 1; reason < igmp.NumErrors; reason++ {
		v.Drops[reason.Name()] = p.Invalid[reason]
	}
	v.Drops[igmp.ErrIPHeader.Name()] += p.Invalid[igmp.ErrNotControl]
	for reason := snoop.Accepted + 1; reason < snoop.NumRefusals; reason++ {
		v.Refused[reason.Name()] = p.Refused[reason]
	}
	return v
}

func messageCounts(p loop.PortStatus) []MessageCount {
	counts := []MessageCount{}
	for _, family := range []snoop.Family{snoop.IGMP, snoop.MLD} {
		for kind, byVersion := range p.Valid[family] {
			for version, n := range byVersion {
				if n > 0 {
					number := family.Number(igmp.Version(version))
					counts = append(counts, MessageCount{Protocol: family.String(), Type: igmp.Kind(kind).String(), Version: number, Count: n})
				}
			}
		}
	}
	return counts
}

// words collects the settings that are on.
type words []string

func (w *words) add(on bool, text string) {
	if on {
		*w = append(*w, text)
	}
}

func portFeatures(c snoop.PortConfig) []string {
	w := words{}
	w.add(c.Router == snoop.RouterAlways, "router always")
	w.add(c.Router == snoop.RouterNever, "router never")
	w.add(c.FastLeave, "fast_leave")
	w.add(c.FloodUnregistered, "flood_unregistered")
	w.add(c.MaxGroups != 0 && c.MaxGroups != snoop.DefaultMaxGroups, fmt.Sprint("max_groups ", c.MaxGroups))
	w.add(c.Isolated, "isolated")
	w.add(c.NoLearning, "learning off")
	w.add(c.StormLimit != 0, fmt.Sprint("storm_limit ", c.StormLimit))
	w.add(len(c.Allow) > 0, fmt.Sprint("allow ", c.Allow))
	w.add(len(c.Deny) > 0, fmt.Sprint("deny ", c.Deny))
	return w
}

func features(engine loop.Status, local string) []string {
	w, cfg := words{}, engine.Setup
	w.add(cfg.VLANAware, "VLAN modes")
	w.add(local != "", "local interface "+local)
	w.add(cfg.ForwardLLDP, "forward_lldp")
	w.add(cfg.ForwardEAPOL, "forward_eapol")
	w.add(len(cfg.ForwardLinkLocal) > 0, fmt.Sprint("forward_link_local ", cfg.ForwardLinkLocal))
	w.add(engine.Static > 0, fmt.Sprintf("static entries (%d)", engine.Static))
	w.add(len(cfg.Snoop.SSMMaps) > 0, fmt.Sprintf("ssm_map (%d)", len(cfg.Snoop.SSMMaps)))
	for i, p := range []snoop.Protocol{cfg.Snoop.IGMP, cfg.Snoop.MLD} {
		family := snoop.Family(i)
		name := family.String() + " "
		w.add(!p.Snooping, name+"snooping off")
		w.add(p.Proxy, name+"proxy")
		w.add(p.SSMStrict, name+"ssm_strict")
		w.add(p.SnoopLinkScope, name+"snoop_link_scope")
		w.add(p.RequireRouterAlert, name+"require_router_alert")
		w.add(len(p.ReportSubnets) > 0, fmt.Sprint(name, "report_subnets ", p.ReportSubnets))
		w.add(p.IgnoreV1, name+"ignores version 1")
		w.add(p.IgnoreV2, fmt.Sprint(name, "ignores version ", family.Number(igmp.V2)))
	}
	return w
}
