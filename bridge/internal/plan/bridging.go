package plan

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/static"
	"snoopd/fdb"
)

// Mode says who carries the streams on a Linux bridge.
type Mode string

// The modes.
const (
	AutoMode Mode = "auto"
	Forward  Mode = "forward" // snoopd carries them
	Prune    Mode = "prune"   // the bridge floods them, and snoopd drops what a port does not want
)

// Bridging is what is wanted on a Linux bridge.
type Bridging struct {
	Name   string
	Index  int // 0 while the bridge cannot be had
	Mode   Mode
	Reason string // for the mode

	VLANFiltering bool
	TPID          uint16
	Static        []static.Group // from the bridge's permanent MDB entries
	StopSnooping  bool           // the bridge's own snooping is on

	// Unmanaged are the members that snoopd does not manage as ports.
	Unmanaged []string
	// Obstacle names what may drop a stream inside the bridge.
	Obstacle string
	// Unreached says, by port name, why the bridge floods no stream to a port.
	Unreached map[string]string

	firewall    string // rules that forward mode would bypass
	unsupported string // a setting of the bridge that forward mode would not heed
}

// bridging plans for a Linux bridge. The first candidate is the bridge device.
func (p *Plan) bridging(cfg Config, obs Observed, candidates []Port) *Bridging {
	b := &Bridging{
		Name:          cfg.Bridge,
		VLANFiltering: obs.Bridge.VLANFiltering,
		TPID:          obs.Bridge.TPID,
		Unreached:     map[string]string{},
	}

	portNames := map[int]string{} // by interface index
	for _, port := range p.Ports {
		if port.Link.Exists() {
			portNames[port.Link.Index] = port.Config.Name
		}
	}

	if _, isTaken := portNames[obs.Bridge.Index]; isTaken {
		b.Index = obs.Bridge.Index
		b.StopSnooping = obs.Bridge.Snooping
	}

	members := candidates[1:]
	for _, m := range members {
		if _, isPort := portNames[m.Link.Index]; !isPort {
			b.Unmanaged = append(b.Unmanaged, m.Config.Name)
		}
	}

	b.Static = staticGroups(obs.Permanent, portNames)
	b.firewall = firewallRules(obs, members)
	b.unsupported = b.firstUnsupported(p.Ports)

	b.Mode, b.Reason = b.chooseMode(cfg.BridgeMode)
	if b.Mode == Prune {
		b.findObstacles(p.Ports)
	}
	return b
}

// staticGroups turns the ports' permanent MDB entries for IP groups into static groups.
func staticGroups(entries []linuxbridge.GroupEntry, portNames map[int]string) (groups []static.Group) {
	for _, e := range entries {
		port, isPort := portNames[e.Port]
		if !isPort || !e.Group.IsValid() {
			continue
		}

		g := static.Group{VLAN: e.VLAN, Group: e.Group, Ports: []string{port}}
		if e.Source.IsValid() {
			g.Sources = []netip.Addr{e.Source}
		}
		groups = append(groups, g)
	}
	return groups
}

// firewallRules names rules that forward mode would bypass, if there are any.
func firewallRules(obs Observed, members []Port) string {
	f := obs.Firewall
	if f.Bridge != "" {
		return f.Bridge
	}

	for _, pattern := range slices.Sorted(maps.Keys(f.Devices)) {
		if slices.ContainsFunc(members, func(p Port) bool { return names.Matches(pattern, p.Link.Name) }) {
			return f.Devices[pattern]
		}
	}

	for family, rules := range f.IP {
		seesBridgedFrames := f.CallsIP[family] || obs.Bridge.CallsIP[family]
		if rules != "" && seesBridgedFrames {
			return rules + ", through br_netfilter"
		}
	}
	return ""
}

// firstUnsupported names something of the bridge that forward mode would not heed, if there is any.
func (b *Bridging) firstUnsupported(ports []Port) string {
	if len(b.Unmanaged) > 0 {
		return "only the bridge reaches " + names.Some(b.Unmanaged)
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

func (b *Bridging) chooseMode(asked Mode) (_ Mode, reason string) {
	switch {
	case asked == Prune:
		return Prune, "asked for by name"
	case b.unsupported != "":
		return Prune, b.unsupported
	case asked == Forward:
		return Forward, "asked for by name"
	case b.firewall != "":
		return Prune, "a firewall sees the bridge's frames: " + b.firewall + "; --bridge-mode forward is faster, and bypasses it"
	case b.Index == 0:
		return Forward, "there is no bridge to look at yet"
	}
	return Forward, "no firewall and no setting of the bridge is bypassed"
}

// findObstacles notes what may stop a stream that the bridge carries, for `why`.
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

	if len(b.Unmanaged) > 0 {
		text := "snoopd does not snoop on " + names.Some(b.Unmanaged) + ": the bridge floods multicast there, and from there"
		if len(ports) == fdb.MaxPorts {
			text += fmt.Sprintf("; the limit is %d ports, the box included", fdb.MaxPorts)
		}
		w.add("strangers", text)
	}

	isForMAC := func(e linuxbridge.GroupEntry) bool { return !e.Group.IsValid() }
	if slices.ContainsFunc(obs.Permanent, isForMAC) {
		w.add("mdb", "the permanent MDB entries for MAC addresses are not taken over, so those addresses flood")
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
