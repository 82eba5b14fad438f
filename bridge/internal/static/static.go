// Package static works out the memberships that no report removes. It owns
// nothing, and any goroutine may call it.
package static

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"snoopd/bridge/internal/names"
	"snoopd/snoop"
)

// MaxVLAN is the highest VLAN ID that can be configured.
const MaxVLAN = 4094

// Group is a static membership of some ports. It is bridge.StaticGroup, and is saved in state.json.
type Group struct {
	VLAN    uint16       `json:"vlan"`
	Group   netip.Addr   `json:"group"`
	Sources []netip.Addr `json:"sources"`
	Ports   []string     `json:"ports"`
}

// CheckStream returns an error unless a stream can have this VLAN, group and sources. It skips empty sources.
func CheckStream(vlan uint16, group netip.Addr, sources ...netip.Addr) error {
	if !group.IsMulticast() || group.Is4In6() || group.Zone() != "" {
		return fmt.Errorf("%v is not a multicast group: those are in 224.0.0.0/4 and ff00::/8", group)
	}

	for _, source := range sources {
		canSend := source.Is4() == group.Is4() && !source.IsMulticast() && source.Zone() == ""
		if source.IsValid() && !canSend {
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

// key returns the key of g on a port, and whether g applies to that port.
func (g Group) key(port snoop.PortConfig) (Key, bool) {
	vlan := cmp.Or(g.VLAN, port.VLAN)
	selected := slices.ContainsFunc(g.Ports, func(pattern string) bool { return names.Matches(pattern, port.Name) })

	return Key{Port: port.Name, VLAN: vlan, Group: g.Group}, selected && port.Carries(vlan)
}

// Table has a source filter for each static group on each port.
type Table map[Key]snoop.Filter

// Add widens a key's filter by another. A filter in exclude mode stands for any source.
func (t Table) Add(key Key, filter snoop.Filter) {
	if t[key].Exclude || filter.Exclude {
		t[key] = snoop.Filter{Exclude: true}
		return
	}
	t[key] = snoop.Filter{Sources: slices.Concat(t[key].Sources, filter.Sources)}
}

// Filters merges the static groups of some ports.
func Filters(groups []Group, ports []snoop.PortConfig) Table {
	filters := Table{}
	for _, g := range groups {
		for _, port := range ports {
			if key, applies := g.key(port); applies {
				filters.Add(key, snoop.Filter{Exclude: len(g.Sources) == 0, Sources: g.Sources})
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
	if err != nil {
		return nil, err
	}

	list = slices.Clone(list)
	for _, entry := range entries {
		list, err = edit(list, entry)
		if err != nil {
			return nil, err
		}
	}
	return list, nil
}

// split returns g as one entry for each port, with its VLAN filled in.
func (g Group) split(find func(name string) (snoop.PortConfig, error)) ([]Group, error) {
	if err := CheckStream(g.VLAN, g.Group, g.Sources...); err != nil {
		return nil, err
	}
	if len(g.Ports) == 0 || slices.Contains(g.Sources, netip.Addr{}) {
		return nil, errors.New("a static group needs a port, and no source may be empty")
	}

	var entries []Group
	for _, name := range g.Ports {
		port, err := find(name)
		if err != nil {
			return nil, err
		}

		key, applies := g.key(port)
		if !applies {
			return nil, fmt.Errorf("port %s is not in VLAN %d; name one of its VLANs with --vlan", name, key.VLAN)
		}
		entries = append(entries, Group{VLAN: key.VLAN, Group: g.Group, Sources: g.Sources, Ports: []string{name}})
	}
	return entries, nil
}

// sameKey reports whether two entries differ at most in their sources.
func (g Group) sameKey(other Group) bool {
	return g.VLAN == other.VLAN && g.Group == other.Group && slices.Equal(g.Ports, other.Ports)
}

// Add is the Edit that adds an entry, unless the list has it.
func Add(list []Group, entry Group) ([]Group, error) {
	isEntry := func(g Group) bool { return entry.sameKey(g) && slices.Equal(entry.Sources, g.Sources) }
	if slices.ContainsFunc(list, isEntry) {
		return list, nil
	}
	return append(list, entry), nil
}

// Remove is the Edit that removes the entry's sources or, if it has none, all of its group.
func Remove(list []Group, entry Group) ([]Group, error) {
	isRemoved := func(source netip.Addr) bool { return slices.Contains(entry.Sources, source) }

	var rest []Group
	found := false
	for _, g := range list {
		switch {
		case !entry.sameKey(g):
			rest = append(rest, g)

		case len(entry.Sources) == 0:
			found = true

		case !slices.ContainsFunc(g.Sources, isRemoved):
			rest = append(rest, g)

		default:
			found = true
			g.Sources = slices.DeleteFunc(slices.Clone(g.Sources), isRemoved)
			if len(g.Sources) > 0 { // an entry with no source would mean any source
				rest = append(rest, g)
			}
		}
	}

	if !found {
		return nil, fmt.Errorf("no such entry for %v on %s was added with `snoopd groups add`; "+
			"one from the config file goes by editing the file, and a learned one by `snoopd flush`", entry.Group, entry.Ports[0])
	}
	return rest, nil
}
