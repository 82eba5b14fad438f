package onbridge

import (
	"maps"
	"net/netip"
	"slices"
	"strings"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/names"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Mode returns the mode in use, and the reason for it.
func (v *View) Mode() (_ Mode, reason string) { return v.layout.mode, v.layout.reason }

// Bypassed names all that forward mode bypasses. It reads the firewall.
func (v *View) Bypassed() (warnings []string) {
	l := v.layout
	if l.mode != Forward {
		return nil
	}

	if chains := v.firewall(); len(chains) > 0 {
		warnings = append(warnings,
			"in forward mode IP multicast bypasses the firewall: "+chains[0].Name+"; --bridge-mode prune heeds it")
	}

	var settings []string
	for setting, has := range map[string]func(*port) bool{
		"mcast_to_unicast": func(p *port) bool { return p.member.ToUnicast },
		"mcast_max_groups": func(p *port) bool { return p.member.MaxGroups != 0 },
		"a VLAN's mcast_router 0": func(p *port) bool {
			return v.table.ByVLAN && slices.Contains(slices.Collect(maps.Values(p.member.VLANRouters)), linuxbridge.RouterNever)
		},
	} {
		if ports := l.portsWith(has); len(ports) > 0 {
			settings = append(settings, setting+" on "+names.Some(ports))
		}
	}
	if v.table.ByVLAN {
		settings = append(settings, "each VLAN's mcast_snooping")
	}

	if len(settings) > 0 {
		slices.Sort(settings)
		warnings = append(warnings, "forward mode bypasses "+strings.Join(settings, "; ")+"; --bridge-mode prune heeds that")
	}
	return warnings
}

// Features names those of the bridge's settings of a port that the bridge applies by itself.
func (v *View) Features(port string) []string {
	for _, p := range v.layout.ports {
		if p.Name == port && p.member.FastLeave && !p.FastLeave {
			return []string{"fast_leave by the bridge"}
		}
	}
	return nil
}

// CreditQuerier names the bridge in place of snoopd, where the bridge sends the periodic queries.
func (v *View) CreditQuerier(q snoop.Querier) snoop.Querier {
	family := linuxbridge.FamilyOf(q.Address)
	snooping := v.table.In(q.VLAN)

	// A bridge that does not snoop by VLAN sends its queries untagged.
	device := v.layout.device()
	isQueried := v.table.ByVLAN || (device != nil && q.VLAN == device.VLAN)
	if !q.Self || !isQueried || !snooping.Filters(family) || !snooping.Queriers[family].Own {
		return q
	}

	own := v.querier(q.VLAN, snooping, family)
	own.Robustness = q.Robustness
	own.Proxy = q.Proxy
	return own
}

func (v *View) querier(vlan uint16, snooping linuxbridge.Snooping, family fdb.Family) snoop.Querier {
	q := snooping.Queriers[family]
	return snoop.Querier{
		VLAN:     vlan,
		Protocol: snoop.Family(family).String(),
		Address:  q.Address,
		Version:  snooping.Versions[family],
		Port:     v.portName(q.Port),
		Interval: snooping.QueryInterval.Seconds(),
		Expires:  q.Expires.Seconds(),
	}
}

func (v *View) portName(index int) string {
	if p := v.layout.byIndex[index]; p != nil {
		return p.Name
	}
	return ""
}

// Own is the state of the bridge's own snooping, in the engine's terms.
type Own struct {
	Queriers []snoop.Querier
	Routers  []snoop.Router
	Flooding []snoop.Flood
}

// Own returns the state of the bridge's own snooping.
func (v *View) Own() Own {
	own := Own{Routers: []snoop.Router{}, Flooding: []snoop.Flood{}}
	if v.layout.bridge.Index == 0 {
		return own
	}

	byVLAN := maps.Collect(v.table.Each)
	for _, vlan := range slices.Sorted(maps.Keys(byVLAN)) {
		snooping := byVLAN[vlan]

		for _, family := range families {
			if reason := snooping.FloodReason(family); reason != "" {
				flooded := v.layout.portsWith(func(p *port) bool { return (vlan == 0 || p.Carries(vlan)) && !p.member.NoFlood })
				flood := snoop.Flood{VLAN: vlan, Protocol: snoop.Family(family).String(), Ports: flooded, Reason: reason}
				own.Flooding = append(own.Flooding, flood)
			} else {
				own.Queriers = append(own.Queriers, v.querier(vlan, snooping, family))
			}
		}
		own.Routers = append(own.Routers, v.routers(vlan, snooping)...)
	}
	return own
}

func (v *View) routers(vlan uint16, snooping linuxbridge.Snooping) (routers []snoop.Router) {
	for _, r := range snooping.Routers {
		p := v.layout.byIndex[r.Port]
		if p == nil || !snooping.On || v.table.RouterSetting(p.member, vlan) == linuxbridge.RouterNever {
			continue
		}

		view := snoop.Router{VLAN: vlan, Protocol: snoop.Family(r.Family).String(), Port: p.Name, Learned: "config"}
		if r.Expires != 0 {
			view.Learned = "bridge"
			view.Expires = r.Expires.Seconds()
		}
		if q := snooping.Queriers[r.Family]; q.Exists && q.Port == r.Port {
			view.Address = q.Address
		}
		routers = append(routers, view)
	}
	return routers
}

// Upstreams says, for each of the bridge's own router ports in some VLANs, whether it has had a report of a group.
func (v *View) Upstreams(group netip.Addr, vlans []uint16) (upstreams []snoop.Upstream) {
	protocol := snoop.FamilyOf(group).String()

	for _, vlan := range vlans {
		key := linuxbridge.GroupKey{VLAN: v.layout.tableVLAN(vlan), Group: group}

		for _, r := range v.routers(vlan, v.table.In(vlan)) {
			if r.Protocol != protocol {
				continue
			}

			u := snoop.Upstream{VLAN: vlan, Port: r.Port, Address: r.Address, Reason: "no host on another port has joined"}
			for _, e := range v.table.Groups[key] {
				if from := v.portName(e.Port); !e.Permanent && from != r.Port {
					u.Told = true
					u.Reason = "the bridge passes on the reports from " + from
				}
			}
			upstreams = append(upstreams, u)
		}
	}
	return upstreams
}

// Memberships lists the bridge's own multicast table, and reports whether the bridge keeps one.
func (v *View) Memberships() (_ []snoop.Membership, snoops bool) {
	var all []snoop.Membership
	for key, entries := range v.table.Groups {
		byPort := map[string]*snoop.Membership{}
		for _, e := range entries {
			name := v.portName(e.Port)
			if byPort[name] == nil {
				byPort[name] = v.newMembership(key, name)
			}
			addEntry(byPort[name], e)
		}

		delete(byPort, "")
		for _, m := range byPort {
			all = append(all, *m)
		}
	}
	return all, v.table.Global.On
}

func (v *View) newMembership(key linuxbridge.GroupKey, port string) *snoop.Membership {
	return &snoop.Membership{
		VLAN:    key.VLAN,
		Group:   key.Group,
		Port:    port,
		Mode:    "include",
		Version: v.table.In(key.VLAN).Versions[linuxbridge.FamilyOf(key.Group)],
		Sources: []netip.Addr{},
		Blocked: []netip.Addr{},
		Hosts:   []snoop.Host{},
	}
}

func addEntry(m *snoop.Membership, e linuxbridge.Entry) {
	m.Static = m.Static || e.Permanent
	m.Expires = max(m.Expires, e.Expires.Seconds())

	switch {
	case e.Derived, e.Include:
	case e.Blocked:
		m.Blocked = append(m.Blocked, e.Source)
	case e.Source.IsValid():
		m.Sources = append(m.Sources, e.Source)
	default:
		m.Mode = "exclude"
	}
}
