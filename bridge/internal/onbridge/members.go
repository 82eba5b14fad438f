package onbridge

import (
	"fmt"
	"net"
	"slices"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/snoop"
)

// findBridge returns the interface with this name or altname, if there is one.
func findBridge(name string, links netdev.Links) netdev.Link {
	for _, l := range links {
		if l.Name == name || slices.Contains(l.AltNames, name) {
			return l
		}
	}
	return netdev.Link{}
}

// MAC returns the address of the bridge with this name, or nil.
func MAC(name string, links netdev.Links) net.HardwareAddr { return findBridge(name, links).MAC }

// selection lists the ports of a Linux bridge.
type selection struct {
	cfg    plan.Config
	obs    plan.Observed
	bridge linuxbridge.Bridge
}

// candidates has the bridge device first, so that it has a place whatever the limit of ports.
func (s selection) candidates() []plan.Port {
	device := s.device()
	ports := []plan.Port{device}
	if device.Refusal != nil || s.obs.Failure(device.Link) != nil {
		return ports
	}

	uppers := s.obs.Links.Uppers()
	for _, l := range s.obs.Links {
		if l.Master == device.Link.Index {
			ports = append(ports, s.member(l, uppers[l.Index]))
		}
	}
	slices.SortFunc(ports[1:], func(a, b plan.Port) int { return names.Compare(a.Config.Name, b.Config.Name) })

	s.findUplink(ports[1:])
	return ports
}

// guestKinds are the kinds of link that lead to containers and VMs.
var guestKinds = []string{netdev.KindVeth, "tuntap", "netkit"}

// findUplink makes an uplink of a hypervisor's NIC or bond: the one member that leads to no guest.
// A bridge of several NICs is the user's own switch, and so is one on which snoopd is to be the LAN's querier.
func (s selection) findUplink(members []plan.Port) {
	var nics []*snoop.PortConfig
	for i, m := range members {
		if !slices.Contains(guestKinds, m.Link.Kind) {
			nics = append(nics, &members[i].Config)
		}
	}
	if len(nics) != 1 || s.cfg.HasQuerierAddress || askedMode(s.cfg) == Watch {
		return
	}

	if c := nics[0]; c.Uplink == snoop.UplinkAuto && c.Router != snoop.RouterNever {
		c.Uplink = snoop.UplinkAlways
		c.UplinkCause = "it is the bridge's one member that is neither a veth nor a tap"
	}
}

// device returns the port of the bridge device, and so of this machine.
func (s selection) device() plan.Port {
	name := s.cfg.Bridge

	// Its carrier follows the members', and late, so that is ignored.
	l := findBridge(name, s.obs.Links)
	l.Up = l.Enabled
	l.Downs = 0

	p := s.port(name, l)
	p.Config.BridgeDevice = true
	p.Shared.ToStack = true
	p.Required = true
	p.Essential = l.Exists() // container runtimes make their bridges when they first need them

	switch {
	case !l.Exists():
		p.Refusal = fmt.Errorf("the bridge %s does not exist, or is gone; it is taken when it comes", name)
	case l.Kind != netdev.KindBridge:
		p.Refusal = fmt.Errorf("%s is not a Linux bridge; `ip link show type bridge` lists those", name)
	}
	return p
}

func (s selection) member(l netdev.Link, uppers []netdev.Link) plan.Port {
	p := s.port(l.Name, l)

	for _, upper := range uppers {
		if upper.VLAN != 0 {
			p.Shared.Diverted = append(p.Shared.Diverted, upper.VLAN)
		}
	}
	slices.Sort(p.Shared.Diverted)

	if s.bridge.Members[l.Index].InHardware && askedMode(s.cfg) != Watch {
		p.Essential = true
		p.Refusal = fmt.Errorf("port %s forwards in hardware, where snoopd cannot prune; leave the snooping to %s, "+
			"and use --bridge-mode watch to see what it does", l.Name, s.cfg.Bridge)
	}
	return p
}

func (s selection) port(name string, l netdev.Link) plan.Port {
	m := s.bridge.Members[l.Index]
	shared := &plan.Shared{Hairpin: m.Hairpin, Untagged: m.Untagged}

	switch {
	case !l.Up:
	case m.State == linuxbridge.Disabled:
		shared.Blocked = "the bridge has the port disabled"
	case m.State != linuxbridge.Forwarding:
		shared.Blocked = fmt.Sprintf("the bridge's spanning tree has the port %v", m.State)
		shared.Standby = true
	case s.bridge.VLANFiltering && len(m.VLANs) == 0:
		shared.Blocked = "the port forwards in none of the bridge's VLANs"
	}

	return plan.Port{Config: s.settings(name, l), Link: l, Shared: shared}
}

// settings adds the bridge's settings of a member to those of its [[port]] table.
func (s selection) settings(name string, l netdev.Link) snoop.PortConfig {
	m, isListed := s.bridge.Members[l.Index] // the bridge's own list can lag behind the link
	mode := askedMode(s.cfg)

	var c snoop.PortConfig
	if mode != Watch {
		c = s.configured(name, l.AltNames)
	}

	c.Name = name
	c.Isolated = m.Isolated
	c.VLAN = m.PVID
	c.Tagged = slices.DeleteFunc(slices.Clone(m.VLANs), func(id uint16) bool { return id == m.PVID })

	if c.Router == snoop.RouterAuto { // the table's router mode wins
		c.RouterCause = routerCause(m)
	}
	if c.RouterCause != "" {
		c.Router = snoop.RouterAlways
	}

	// These two take streams away, which is the bridge's own business wherever it carries them.
	if mode == Forward {
		c.FastLeave = c.FastLeave || m.FastLeave
		isUnset := c.Router == snoop.RouterAuto && c.Uplink != snoop.UplinkAlways
		if isUnset && isListed && m.Router == linuxbridge.RouterNever {
			c.Router = snoop.RouterNever
		}
	}
	return c
}

// configured returns a port's [[port]] table, which may go by one of its altnames.
func (s selection) configured(name string, altNames []string) snoop.PortConfig {
	if i := slices.IndexFunc(s.cfg.Ports, func(p plan.Selector) bool { return slices.Contains(altNames, p.Name) }); i >= 0 {
		name = s.cfg.Ports[i].Name
	}

	c, _ := s.cfg.Port(name)
	return c
}

// routerCause says why the bridge's settings make a member a router port, if they do.
func routerCause(m linuxbridge.Member) string {
	switch {
	case m.Router == linuxbridge.RouterAlways:
		return "since the bridge has mcast_router 2 there"
	case m.AllMulticast:
		return "since this machine takes all multicast there, as for a multicast route"
	case m.Tunnels:
		return "since snoopd's queries find no way into its VLAN tunnels"
	}
	return ""
}
