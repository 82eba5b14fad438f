package plan

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/static"
	"snoopd/fdb"
)

// Mode says who carries the streams on a Linux bridge.
type Mode string

// The modes.
const (
	AutoMode Mode = "auto"
	Forward  Mode = "forward" // snoopd does
	Prune    Mode = "prune"   // the bridge floods them, and snoopd drops what a port does not want
)

// Bridging is what is wanted on a Linux bridge.
type Bridging struct {
	Name   string
	Index  int // 0 while it cannot be had
	Mode   Mode
	Reason string

	VLANFiltering bool
	TPID          uint16
	Static        []static.Group // its permanent entries
	StopSnooping  bool           // its own is on

	// Strangers are the members that are no ports.
	Strangers []string
	// Obstacle names what may drop a stream inside the bridge, and Unreached says why it floods none to some ports.
	Obstacle  string
	Unreached map[string]string

	firewall, uncopied string
}

func (p *Plan) bridging(cfg Config, obs Observed, candidates []Port) *Bridging {
	b := &Bridging{Name: cfg.Bridge, VLANFiltering: obs.Bridge.VLANFiltering, TPID: obs.Bridge.TPID, Unreached: map[string]string{}}
	ports := map[int]Port{}
	for _, port := range p.Ports {
		if port.Link.Exists() {
			ports[port.Link.Index] = port
		}
	}
	if _, isTaken := ports[obs.Bridge.Index]; isTaken {
		b.Index, b.StopSnooping = obs.Bridge.Index, obs.Bridge.Snooping
	}
	for _, c := range candidates[1:] {
		if _, isPort := ports[c.Link.Index]; !isPort {
			b.Strangers = append(b.Strangers, c.Config.Name)
		}
	}
	for _, e := range obs.Permanent {
		if port, ok := ports[e.Port]; ok && e.Group.IsValid() {
			g := static.Group{VLAN: e.VLAN, Group: e.Group, Ports: []string{port.Config.Name}}
			if e.Source.IsValid() {
				g.Sources = []netip.Addr{e.Source}
			}
			b.Static = append(b.Static, g)
		}
	}
	b.firewall, b.uncopied = firewallRules(obs, candidates), b.firstUncopied(p.Ports)
	b.chooseMode(cfg.BridgeMode)
	if b.Mode == Prune {
		b.findObstacles(p.Ports)
	}
	return b
}

// firewallRules names rules that forwarding would bypass, if there are any.
func firewallRules(obs Observed, members []Port) string {
	f := obs.Firewall
	if f.Bridge != "" {
		return f.Bridge
	}
	for _, pattern := range slices.Sorted(maps.Keys(f.Devices)) {
		if slices.ContainsFunc(members[1:], func(p Port) bool { return names.Matches(pattern, p.Link.Name) }) {
			return f.Devices[pattern]
		}
	}
	for family, rules := range f.IP {
		if rules != "" && (f.CallsIP[family] || obs.Bridge.CallsIP[family]) {
			return rules + ", through br_netfilter"
		}
	}
	return ""
}

// firstUncopied says what of the bridge forwarding would not heed, if anything.
func (b *Bridging) firstUncopied(ports []Port) string {
	if len(b.Strangers) > 0 {
		return "only the bridge reaches " + names.Some(b.Strangers)
	}
	if b.VLANFiltering && b.TPID != fdb.TPIDCustomer {
		return "the bridge filters by 802.1ad tags"
	}
	for _, p := range ports {
		switch name := p.Config.Name; {
		case p.Member.Locked:
			return name + " is locked"
		case p.Member.Tunnels:
			return name + " has vlan_tunnel on"
		case p.Member.HasBackup:
			return name + " has a backup_port"
		}
	}
	return ""
}

func (b *Bridging) chooseMode(asked Mode) {
	switch {
	case asked == Prune:
		b.Mode, b.Reason = Prune, "asked for by name"
	case b.uncopied != "":
		b.Mode, b.Reason = Prune, b.uncopied
	case asked == Forward:
		b.Mode, b.Reason = Forward, "asked for by name"
	case b.firewall != "":
		b.Mode = Prune
		b.Reason = "a firewall sees the bridge's frames: " + b.firewall + "; --bridge-mode forward is faster, and bypasses it"
	case b.Index == 0:
		b.Mode, b.Reason = Forward, "there is no bridge to look at yet"
	default:
		b.Mode, b.Reason = Forward, "no firewall and no setting of the bridge is bypassed"
	}
}

func (b *Bridging) findObstacles(ports []Port) {
	if b.firewall != "" {
		b.Obstacle = "the firewall (" + b.firewall + ")"
	}
	for _, p := range ports {
		name := p.Config.Name
		if p.Member.Locked {
			b.Obstacle = cmp.Or(b.Obstacle, "the lock on the sender's port")
		}
		if p.Member.NoFlood {
			b.Unreached[name] = fmt.Sprintf("mcast_flood is off, so in prune mode the bridge gives it no stream of another member's; "+
				"use `bridge link set dev %s mcast_flood on`", name)
		}
	}
}

func (w *warnings) addBridging(b *Bridging, cfg Config, obs Observed, ports []Port) {
	if cfg.BridgeMode == Forward && b.Mode == Prune {
		w.add("mode", "the bridge mode is prune, though forward was asked for, since "+b.Reason)
	}
	if b.Mode == Forward && b.firewall != "" {
		w.add("firewall", "in forward mode IP multicast bypasses the firewall: "+b.firewall+"; --bridge-mode auto heeds it")
	}
	if len(b.Strangers) > 0 {
		text := "snoopd does not snoop on " + names.Some(b.Strangers) + ": the bridge floods multicast there, and from there"
		if len(ports) == fdb.MaxPorts {
			text += fmt.Sprintf("; the limit is %d ports, the box included", fdb.MaxPorts)
		}
		w.add("strangers", text)
	}
	for _, e := range obs.Permanent {
		if !e.Group.IsValid() {
			w.add("mdb", "the permanent MDB entries for MAC addresses are not taken over, so those addresses flood")
			break
		}
	}
	for _, p := range ports {
		if text := b.Unreached[p.Config.Name]; text != "" {
			w.about(p, text)
		}
		if p.Member.ToUnicast {
			w.about(p, "mcast_to_unicast is not taken over, so its hosts get their streams as multicast")
		}
		if p.Member.HasBackup {
			w.about(p, "its backup_port gets only the streams that were joined there")
		}
	}
}
