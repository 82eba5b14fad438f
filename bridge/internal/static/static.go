// Package static works out the memberships that no report removes. It owns
// nothing, and any goroutine may call it.
package static

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"snoopd/bridge/internal/names"
	"snoopd/snoop"
)

// MaxVLAN is the highest VLAN ID that can be configured.
const MaxVLAN = 4094

// Group is bridge.StaticGroup, and part of the state file.
type Group struct {
	VLAN    uint16       `json:"vlan"`
	Group   netip.Addr   `json:"group"`
	Sources []netip.Addr `json:"sources"`
	Ports   []string     `json:"ports"`
}

// CheckStream is bridge.CheckStream.
func CheckStream(vlan uint16, group netip.Addr, sources ...netip.Addr) error {
	if !group.IsMulticast() || group.Is4In6() || group.Zone() != "" {
		return fmt.Errorf("%v is not a multicast group: those are in 224.0.0.0/4 and ff00::/8", group)
	}
	for _, source := range sources {
		if source.IsValid() && (source.Is4() != group.Is4() || source.IsMulticast() || source.Zone() != "") {
			return fmt.Errorf("%v cannot be a source of %v: give a unicast address of the group's family", source, group)
		}
	}
	if vlan > MaxVLAN {
		return fmt.Errorf("VLAN %d does not exist: the highest is %d", vlan, MaxVLAN)
	}
	return nil
}

// Key names a group on a port.
type Key struct {
	Port  string
	VLAN  uint16
	Group netip.Addr
}

// key reports whether g applies to the port.
func (g Group) key(port snoop.PortConfig) (Key, bool) {
	vlan := g.VLAN
	if vlan == 0 {
		vlan = port.VLAN
	}
	selected := slices.ContainsFunc(g.Ports, func(pattern string) bool { return names.Matches(pattern, port.Name) })
	return Key{Port: port.Name, VLAN: vlan, Group: g.Group}, selected && port.Carries(vlan)
}

// Filters returns what the groups add up to on the ports.
func Filters(groups []Group, ports []snoop.PortConfig) map[Key]snoop.Filter {
	filters := map[Key]snoop.Filter{}
	for _, g := range groups {
		for _, port := range ports {
			key, applies := g.key(port)
			switch {
			case !applies:
			case filters[key].Exclude || len(g.Sources) == 0:
				filters[key] = snoop.Filter{Exclude: true}
			default:
				filters[key] = snoop.Filter{Sources: slices.Concat(filters[key].Sources, g.Sources)}
			}
		}
	}
	return filters
}

// Edit changes a list by an entry for one port. It may change the list in place.
type Edit func(list []Group, entry Group) ([]Group, error)

// Apply returns the list after an edit for each of g's ports, which find looks up.
func (edit Edit) Apply(list []Group, g Group, find func(name string) (snoop.PortConfig, error)) ([]Group, error) {
	entries, err := g.split(find)
	list = slices.Clone(list)
	for i := 0; err == nil && i < len(entries); i++ {
		list, err = edit(list, entries[i])
	}
	return list, err
}

// split returns g as one entry for each port, with its VLAN filled in.
func (g Group) split(find func(name string) (snoop.PortConfig, error)) (entries []Group, err error) {
	if err := CheckStream(g.VLAN, g.Group, g.Sources...); err != nil {
		return nil, err
	}
	if len(g.Ports) == 0 || slices.Contains(g.Sources, netip.Addr{}) {
		return nil, errors.New("a static group needs a port, and no source may be empty")
	}
	for _, name := range g.Ports {
		port, err := find(name)
		if err != nil {
			return nil, err
		}
		key, ok := g.key(port)
		if !ok {
			return nil, fmt.Errorf("port %s is not in VLAN %d; name one of its VLANs with --vlan", name, key.VLAN)
		}
		entries = append(entries, Group{VLAN: key.VLAN, Group: g.Group, Sources: g.Sources, Ports: []string{name}})
	}
	return entries, nil
}

func (g Group) samePlace(o Group) bool {
	return g.VLAN == o.VLAN && g.Group == o.Group && slices.Equal(g.Ports, o.Ports)
}

// Add is the Edit that adds an entry, unless it is there.
func Add(list []Group, entry Group) ([]Group, error) {
	if slices.ContainsFunc(list, func(o Group) bool { return entry.samePlace(o) && slices.Equal(entry.Sources, o.Sources) }) {
		return list, nil
	}
	return append(list, entry), nil
}

// Remove is the Edit that removes the entry's sources or, if it has none, all of its group.
func Remove(list []Group, entry Group) (rest []Group, _ error) {
	found := false
	for _, o := range list {
		left := slices.DeleteFunc(slices.Clone(o.Sources), func(a netip.Addr) bool { return slices.Contains(entry.Sources, a) })
		hit := entry.samePlace(o) && (len(entry.Sources) == 0 || len(left) < len(o.Sources))
		found = found || hit
		switch {
		case !hit:
			rest = append(rest, o)
		case len(entry.Sources) > 0 && len(left) > 0:
			o.Sources = left
			rest = append(rest, o)
		}
	}
	if !found {
		return nil, fmt.Errorf("no such entry for %v on %s was added with `snoopd groups add`; "+
			"one from the config file goes by editing the file, and a learned one by `snoopd flush`", entry.Group, entry.Ports[0])
	}
	return rest, nil
}
