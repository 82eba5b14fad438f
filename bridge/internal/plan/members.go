package plan

import (
	"errors"
	"fmt"
	"slices"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/netdev"
	"snoopd/snoop"
)

// errNoBridge fails no start: container runtimes make their bridges when they first need them.
var errNoBridge = errors.New("it is taken when it comes")

// Member is what a Linux bridge has settled for a port, beyond its snoop.PortConfig.
type Member struct {
	linuxbridge.Member
	Box bool // it is the bridge device
	// Blocked says why it passes no frame though its link is up, and Standby that a spanning tree has it so.
	Blocked string
	Standby bool
	// Diverted are the VLANs whose frames go to a VLAN device on it, and not to the bridge.
	Diverted []uint16

	known bool // the bridge lists it yet
}

// FindBridge returns the interface that the config names as its bridge, if there is one.
func FindBridge(cfg Config, links netdev.Links) netdev.Link {
	for _, l := range links {
		if cfg.Bridge != "" && (l.Name == cfg.Bridge || slices.Contains(l.AltNames, cfg.Bridge)) {
			return l
		}
	}
	return netdev.Link{}
}

// selectMembers is selectPorts on a bridge. The box comes first, so that it has a place whatever the limit.
func selectMembers(cfg Config, obs Observed) []Port {
	bridge := FindBridge(cfg, obs.Links)
	bridge.Up, bridge.Downs = bridge.Enabled, 0 // its carrier follows the members', and late
	ports := []Port{memberPort(cfg, obs, cfg.Bridge, bridge)}
	if bridge.Kind != netdev.KindBridge || obs.Failures[Attempt{Index: bridge.Index, Name: bridge.Name}] != nil {
		return ports
	}
	for _, l := range obs.Links {
		if l.Master == bridge.Index {
			ports = append(ports, memberPort(cfg, obs, l.Name, l))
		}
	}
	slices.SortFunc(ports[1:], func(a, b Port) int { return names.Compare(a.Config.Name, b.Config.Name) })
	return ports
}

func memberPort(cfg Config, obs Observed, name string, l netdev.Link) Port {
	m := &Member{Box: name == cfg.Bridge}
	m.Member, m.known = obs.Bridge.Members[l.Index]
	for _, upper := range obs.Links {
		if upper.VLAN != 0 && upper.Peer == l.Index && !m.Box {
			m.Diverted = append(m.Diverted, upper.VLAN)
		}
	}
	slices.Sort(m.Diverted)
	switch {
	case !l.Up:
	case m.State == linuxbridge.Disabled:
		m.Blocked = "the bridge has the port disabled"
	case m.State != linuxbridge.Forwarding:
		m.Blocked, m.Standby = fmt.Sprintf("the bridge's spanning tree has the port %v", m.State), true
	case obs.Bridge.VLANFiltering && len(m.VLANs) == 0:
		m.Blocked = "the port forwards in none of the bridge's VLANs"
	}
	return Port{Config: m.settings(cfg, name, l.AltNames), Link: l, Member: m, required: m.Box}
}

// settings adds the bridge's own to those of a [[port]] table, which go first.
func (m *Member) settings(cfg Config, name string, altNames []string) snoop.PortConfig {
	known := name
	if i := slices.IndexFunc(cfg.Ports, func(s Selector) bool { return slices.Contains(altNames, s.Name) }); i >= 0 {
		known = cfg.Ports[i].Name
	}
	c, _ := cfg.Port(known)
	c.Name, c.FastLeave, c.Isolated, c.VLAN = name, c.FastLeave || m.FastLeave, m.Isolated, m.PVID
	c.Tagged = slices.DeleteFunc(slices.Clone(m.VLANs), func(id uint16) bool { return id == m.PVID })
	switch {
	case c.Router != snoop.RouterAuto || !m.known:
	case m.Router == linuxbridge.RouterAlways:
		c.Router, c.RouterCause = snoop.RouterAlways, "since the bridge has mcast_router 2 there"
	case m.AllMulticast:
		c.Router, c.RouterCause = snoop.RouterAlways, "since the box takes all multicast there, as for a multicast route"
	case m.Tunnels:
		c.Router, c.RouterCause = snoop.RouterAlways, "since snoopd's queries find no way into its VLAN tunnels"
	case m.Router == linuxbridge.RouterNever:
		c.Router = snoop.RouterNever
	}
	return c
}

// memberRefusal is judge.refusal on a bridge.
func (j judge) memberRefusal(c Port) error {
	l, name := c.Link, c.Config.Name
	switch {
	case !l.Exists():
		return fmt.Errorf("the bridge %s does not exist, or is gone; %w", name, errNoBridge)
	case c.Member.Box && l.Kind != netdev.KindBridge:
		return fmt.Errorf("%s is not a Linux bridge; `ip link show type bridge` lists those", name)
	case c.Member.InHardware:
		return fmt.Errorf("port %s forwards in hardware, where snoopd cannot prune; leave the snooping to %s, "+
			"or release the port with `ip link set %s nomaster`", name, j.cfg.Bridge, name)
	}
	return j.obs.Failures[Attempt{Index: l.Index, Name: l.Name}]
}
