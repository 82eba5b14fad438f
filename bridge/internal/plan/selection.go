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
	Up, Wait bool
	Local    string
	LocalMAC net.HardwareAddr
	Hitless  bool

	Bridge     string
	BridgeMode Mode
	// Removed names interfaces that are no ports, whatever selects them.
	Removed []string
}

// Selector selects interfaces by a name or a pattern.
type Selector struct {
	snoop.PortConfig
	Optional bool
}

// VLANAware reports whether any port has a VLAN mode.
func (c Config) VLANAware() bool {
	return slices.ContainsFunc(c.Ports, func(s Selector) bool { return s.VLAN != 0 || len(s.Tagged) > 0 })
}

// Port returns the settings of the interface with this name, and whether it is a port.
func (c Config) Port(name string) (snoop.PortConfig, bool) {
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
		cfg.VLAN = 1
	}
	return cfg, i >= 0 && !slices.Contains(c.Removed, name) || name == c.Local
}

func byName(links netdev.Links) map[string]netdev.Link {
	named := make(map[string]netdev.Link, len(links))
	for _, l := range links {
		named[l.Name] = l
	}
	return named
}

// selectPorts lists the ports that are called for, in the config's order and with the local one last.
func selectPorts(cfg Config, links netdev.Links) (ports []Port) {
	named := byName(links)
	sorted := slices.SortedFunc(maps.Keys(named), names.Compare)
	for _, l := range links { // patterns match only the main name, since udev adds others to most NICs
		for _, alt := range l.AltNames {
			named[alt] = l
		}
	}
	required, namedBy := map[string]bool{}, map[int]string{}
	for _, s := range cfg.Ports {
		required[s.Name] = !names.IsPattern(s.Name) && !s.Optional && !slices.Contains(cfg.Removed, s.Name)
		if l := named[s.Name]; required[s.Name] && l.Exists() && namedBy[l.Index] == "" {
			namedBy[l.Index] = s.Name
		}
	}
	seen := map[string]bool{cfg.Local: true}
	add := func(name string) {
		settings, isPort := cfg.Port(name)
		port := Port{Config: settings, Link: named[name], required: required[name]}
		if first := namedBy[port.Link.Index]; first != "" && first != name {
			port.Link, port.twin = netdev.Link{}, first
		}
		if isPort && !seen[name] && (port.required || port.twin == "") {
			seen[name] = true
			ports = append(ports, port)
		}
	}
	for _, s := range cfg.Ports {
		if required[s.Name] {
			add(s.Name)
			continue
		}
		for _, name := range sorted {
			if names.Matches(s.Name, name) && fitsPattern(links, named[name]) {
				add(name)
			}
		}
	}
	if cfg.Local != "" {
		settings, _ := cfg.Port(cfg.Local)
		inner := named[netdev.InnerName(cfg.Local)]
		if outer, ok := links[inner.Peer]; ok {
			inner.MTU = outer.MTU
		}
		ports = append(ports, Port{Config: settings, Link: inner, Local: true, required: true})
	}
	return ports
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
	outer, inner := named[cfg.Local], named[netdev.InnerName(cfg.Local)]
	if links.IsLocal(outer) && !slices.Equal(outer.MAC, cfg.LocalMAC) {
		mac = cfg.LocalMAC
	}
	return !outer.Exists() && !inner.Exists(), mac
}

// FirstMAC returns the address of the first port that has one, or nil.
func FirstMAC(cfg Config, links netdev.Links) net.HardwareAddr {
	if cfg.Bridge != "" {
		return FindBridge(cfg, links).MAC
	}
	for _, p := range selectPorts(cfg, links) {
		if p.Link.Ethernet {
			return p.Link.MAC
		}
	}
	return nil
}
