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

// Member is the state of a port in a Linux bridge, beyond its snoop.PortConfig.
type Member struct {
	linuxbridge.Member
	IsBridge bool // the port is the bridge device, and so this machine

	// Blocked says why the member passes no frame though its link is up, and Standby that a spanning tree blocks it.
	Blocked string
	Standby bool
	// Diverted are the VLANs whose frames go to a VLAN device on the member, and not to the bridge.
	Diverted []uint16

	isListed bool // the bridge's own list has the member, which can lag behind its link
}

func (p Port) isBridgeDevice() bool { return p.Member != nil && p.Member.IsBridge }

// FindBridge returns the interface that the config names as its bridge, if there is one.
func FindBridge(cfg Config, links netdev.Links) netdev.Link {
	if cfg.Bridge == "" {
		return netdev.Link{}
	}

	for _, l := range links {
		if l.Name == cfg.Bridge || slices.Contains(l.AltNames, cfg.Bridge) {
			return l
		}
	}
	return netdev.Link{}
}

// selectMembers lists the ports of a Linux bridge.
// The bridge device comes first, so that it has a place whatever the limit of ports.
func selectMembers(cfg Config, obs Observed) []Port {
	// The bridge device's carrier follows the members', and late, so it is ignored.
	bridge := FindBridge(cfg, obs.Links)
	bridge.Up = bridge.Enabled
	bridge.Downs = 0

	ports := []Port{memberPort(cfg, obs, cfg.Bridge, bridge)}
	if bridge.Kind != netdev.KindBridge || obs.failure(bridge) != nil {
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
	m := &Member{IsBridge: name == cfg.Bridge}
	m.Member, m.isListed = obs.Bridge.Members[l.Index]

	for _, upper := range obs.Links {
		if upper.VLAN != 0 && upper.Peer == l.Index && !m.IsBridge {
			m.Diverted = append(m.Diverted, upper.VLAN)
		}
	}
	slices.Sort(m.Diverted)

	switch {
	case !l.Up:
	case m.State == linuxbridge.Disabled:
		m.Blocked = "the bridge has the port disabled"
	case m.State != linuxbridge.Forwarding:
		m.Blocked = fmt.Sprintf("the bridge's spanning tree has the port %v", m.State)
		m.Standby = true
	case obs.Bridge.VLANFiltering && len(m.VLANs) == 0:
		m.Blocked = "the port forwards in none of the bridge's VLANs"
	}

	return Port{Config: m.settings(cfg, name, l.AltNames), Link: l, Member: m, required: m.IsBridge}
}

// settings adds the bridge's settings of the member to those of its [[port]] table.
func (m *Member) settings(cfg Config, name string, altNames []string) snoop.PortConfig {
	nameInConfig := name
	if i := slices.IndexFunc(cfg.Ports, func(s Selector) bool { return slices.Contains(altNames, s.Name) }); i >= 0 {
		nameInConfig = cfg.Ports[i].Name
	}

	c, _ := cfg.Port(nameInConfig)
	c.Name = name
	c.FastLeave = c.FastLeave || m.FastLeave
	c.Isolated = m.Isolated
	c.VLAN = m.PVID
	c.Tagged = slices.DeleteFunc(slices.Clone(m.VLANs), func(id uint16) bool { return id == m.PVID })

	if c.Router == snoop.RouterAuto && m.isListed { // the table's router mode wins
		c.Router, c.RouterCause = m.routerMode()
	}
	return c
}

// routerMode returns the router mode that follows from the bridge's settings, and for a router port the cause.
func (m *Member) routerMode() (snoop.RouterMode, string) {
	switch {
	case m.Router == linuxbridge.RouterAlways:
		return snoop.RouterAlways, "since the bridge has mcast_router 2 there"
	case m.AllMulticast:
		return snoop.RouterAlways, "since the box takes all multicast there, as for a multicast route"
	case m.Tunnels:
		return snoop.RouterAlways, "since snoopd's queries find no way into its VLAN tunnels"
	case m.Router == linuxbridge.RouterNever:
		return snoop.RouterNever, ""
	}
	return snoop.RouterAuto, ""
}

// memberRefusal says why a bridge or its member cannot be taken, if it cannot.
func (a admission) memberRefusal(c Port) error {
	l := c.Link
	name := c.Config.Name

	switch {
	case !l.Exists():
		return fmt.Errorf("the bridge %s does not exist, or is gone; %w", name, errNoBridge)
	case c.Member.IsBridge && l.Kind != netdev.KindBridge:
		return fmt.Errorf("%s is not a Linux bridge; `ip link show type bridge` lists those", name)
	case c.Member.InHardware:
		return fmt.Errorf("port %s forwards in hardware, where snoopd cannot prune; leave the snooping to %s, "+
			"or release the port with `ip link set %s nomaster`", name, a.cfg.Bridge, name)
	}
	return a.obs.failure(l)
}
