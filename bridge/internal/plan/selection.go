package plan

import (
	"maps"
	"net"
	"slices"
	"strings"

	"snoopd/bpf"
	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/netdev"
	"snoopd/snoop"
)

// Config is the part of a switch's settings that concerns its interfaces. Package bridge documents it.
type Config struct {
	Datapath Datapath
	Ports    []Selector
	Force    bool
	Up       bool
	Wait     bool
	Local    string
	LocalMAC net.HardwareAddr
	Hitless  bool

	// These are for package onbridge. Here the bridge is only a name that no pattern selects.
	Bridge            string
	BridgeMode        string
	HasQuerierAddress bool

	// Removed names interfaces that are no ports, whatever selects them.
	Removed []string
}

// Selector selects interfaces by a name or a pattern.
type Selector struct {
	snoop.PortConfig
	Optional bool // an exact name may come and go, as a pattern's match does
}

// defaultVLAN is the VLAN of a port that has no VLAN mode while others have one.
const defaultVLAN = 1

// VLANAware reports whether any port has a VLAN mode.
func (c Config) VLANAware() bool {
	return slices.ContainsFunc(c.Ports, func(s Selector) bool { return s.VLAN != 0 || len(s.Tagged) > 0 })
}

// Port returns the settings of the interface with this name, and whether it is a port.
func (c Config) Port(name string) (snoop.PortConfig, bool) {
	// No pattern selects the local interface or the bridge device.
	i := slices.IndexFunc(c.Ports, func(s Selector) bool { return s.Name == name })
	if i < 0 && name != c.Local && name != c.Bridge {
		i = slices.IndexFunc(c.Ports, func(s Selector) bool { return names.Matches(s.Name, name) })
	}

	var cfg snoop.PortConfig
	if i >= 0 {
		cfg = c.Ports[i].PortConfig
	}
	cfg.Name = name
	if cfg.VLAN == 0 && len(cfg.Tagged) == 0 && c.VLANAware() {
		cfg.VLAN = defaultVLAN
	}

	isSelected := i >= 0 && !slices.Contains(c.Removed, name)
	return cfg, isSelected || name == c.Local
}

// Concerns returns a test of whether a plan may depend on a link by itself, and not only as it is connected to another.
func (c Config) Concerns() func(*netdev.Link) bool {
	exact := map[string]bool{c.Bridge: true, c.Local: true, netdev.InnerName(c.Local): true}
	var patterns []string
	for _, s := range c.Ports {
		exact[s.Name] = true
		if names.IsPattern(s.Name) && c.Bridge == "" {
			patterns = append(patterns, s.Name)
		}
	}

	return func(l *netdev.Link) bool {
		return exact[l.Name] || l.Kind == netdev.KindIFB ||
			slices.ContainsFunc(l.AltNames, func(name string) bool { return exact[name] }) ||
			slices.ContainsFunc(patterns, func(pattern string) bool { return names.Matches(pattern, l.Name) })
	}
}

func byName(links netdev.Links) map[string]netdev.Link {
	named := make(map[string]netdev.Link, len(links))
	for _, l := range links {
		named[l.Name] = l
	}
	return named
}

// selectPorts lists the ports that the config calls for, in its order and with the local port last.
func selectPorts(cfg Config, links netdev.Links) (ports []Port) {
	// Patterns match only an interface's main name, since udev adds other names to most NICs.
	named := byName(links)
	mainNames := slices.SortedFunc(maps.Keys(named), names.Compare)
	for _, l := range links {
		for _, alt := range l.AltNames {
			named[alt] = l
		}
	}

	required := map[string]bool{}
	firstNameOf := map[int]string{} // the first exact name of each interface, by index
	for _, s := range cfg.Ports {
		required[s.Name] = !names.IsPattern(s.Name) && !s.Optional && !slices.Contains(cfg.Removed, s.Name)
		if l := named[s.Name]; required[s.Name] && l.Exists() && firstNameOf[l.Index] == "" {
			firstNameOf[l.Index] = s.Name
		}
	}

	seen := map[string]bool{cfg.Local: true}
	add := func(name string) {
		settings, isPort := cfg.Port(name)
		if !isPort || seen[name] {
			return
		}

		port := Port{Config: settings, Link: named[name], Required: required[name], Essential: required[name]}
		if first := firstNameOf[port.Link.Index]; first != "" && first != name {
			if !port.Required {
				return
			}
			port.Link = netdev.Link{}
			port.sameLinkAs = first
		}

		seen[name] = true
		ports = append(ports, port)
	}

	for _, s := range cfg.Ports {
		if required[s.Name] {
			add(s.Name)
			continue
		}

		for _, name := range mainNames {
			if names.Matches(s.Name, name) && fitsPattern(links, named[name]) {
				add(name)
			}
		}
	}

	if cfg.Local != "" {
		ports = append(ports, localPort(cfg, named[netdev.InnerName(cfg.Local)], links))
	}
	return ports
}

// localPort returns the port on the switch's end of the local veth. It has the MTU of the user's end.
func localPort(cfg Config, inner netdev.Link, links netdev.Links) Port {
	if outer, ok := links[inner.Peer]; ok {
		inner.MTU = outer.MTU
	}

	settings, _ := cfg.Port(cfg.Local)
	return Port{Config: settings, Link: inner, Local: true, Required: true, Essential: true}
}

// fitsPattern leaves out what cannot be a port, and the interfaces that any snoopd has made for itself.
func fitsPattern(links netdev.Links, l netdev.Link) bool {
	return l.Ethernet && !links.IsLocal(l) && !strings.HasPrefix(l.Name, bpf.FanDevicePrefix)
}

// localNeeds says whether the local interface has yet to be made, or else what address
// it must be given. An earlier snoopd may have left it, with its addresses.
func localNeeds(cfg Config, links netdev.Links) (toMake bool, mac net.HardwareAddr) {
	if cfg.Local == "" {
		return false, nil
	}

	named := byName(links)
	outer := named[cfg.Local]
	inner := named[netdev.InnerName(cfg.Local)]

	if links.IsLocal(outer) && !slices.Equal(outer.MAC, cfg.LocalMAC) {
		mac = cfg.LocalMAC
	}
	return !outer.Exists() && !inner.Exists(), mac
}

// FirstMAC returns the address of the first port that has one, or nil.
func FirstMAC(cfg Config, links netdev.Links) net.HardwareAddr {
	for _, p := range selectPorts(cfg, links) {
		if p.Link.Ethernet {
			return p.Link.MAC
		}
	}
	return nil
}
