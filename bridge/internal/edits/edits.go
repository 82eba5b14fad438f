// Package edits works out the ports of a switch from its config, and from what has been
// added and removed while it ran. It owns nothing, and any goroutine may call it.
package edits

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/plan"
	"snoopd/bridge/internal/static"
	"snoopd/snoop"
)

// Port is bridge.PortEdit, and part of a file in the state directory.
type Port struct {
	Name              string            `json:"name"`
	Router            *snoop.RouterMode `json:"router,omitzero"`
	FastLeave         *bool             `json:"fast_leave,omitzero"`
	FloodUnregistered *bool             `json:"flood_unregistered,omitzero"`
	Isolated          *bool             `json:"isolated,omitzero"`
	Learning          *bool             `json:"learning,omitzero"`
	MaxGroups         *int              `json:"max_groups,omitzero"`
	StormLimit        *int              `json:"storm_limit,omitzero"`
	VLAN              *uint16           `json:"vlan,omitzero"`
	Tagged            *[]uint16         `json:"tagged,omitzero"`
}

// List is all edits of a switch.
type List struct {
	Added   []Port   `json:"added"`
	Removed []string `json:"removed"`
}

func set[T snoop.RouterMode | bool | int | uint16 | []uint16](to, from *T) {
	if from != nil {
		*to = *from
	}
}

// Over returns c with the settings that p gives.
func (p Port) Over(c snoop.PortConfig) snoop.PortConfig {
	c.Name = p.Name
	set(&c.Router, p.Router)
	set(&c.FastLeave, p.FastLeave)
	set(&c.FloodUnregistered, p.FloodUnregistered)
	set(&c.Isolated, p.Isolated)
	set(&c.MaxGroups, p.MaxGroups)
	set(&c.StormLimit, p.StormLimit)
	set(&c.VLAN, p.VLAN)
	set(&c.Tagged, p.Tagged)
	if p.Learning != nil {
		c.NoLearning = !*p.Learning
	}
	if slices.Contains(c.Tagged, c.VLAN) && p.VLAN == nil { // what was said last holds
		c.VLAN = 0
	}
	c.Tagged = slices.Compact(slices.Sorted(slices.Values(c.Tagged)))
	c.Tagged = slices.DeleteFunc(c.Tagged, func(id uint16) bool { return id == c.VLAN })
	return c
}

// Check returns an error unless the settings can be a port's.
func (p Port) Check() error {
	c := p.Over(snoop.PortConfig{})
	switch {
	case p.Name == "":
		return errors.New("a port needs a name")
	case p.Tagged != nil && c.VLAN != 0 && slices.Contains(*p.Tagged, c.VLAN):
		return fmt.Errorf("port %s: VLAN %d cannot be both tagged and untagged", p.Name, c.VLAN)
	case slices.Max(append(c.Tagged, c.VLAN)) > static.MaxVLAN:
		return fmt.Errorf("port %s: the highest VLAN is %d", p.Name, static.MaxVLAN)
	case c.Router > snoop.RouterNever || c.MaxGroups < 0 || c.StormLimit < 0:
		return fmt.Errorf("port %s: a setting is out of range", p.Name)
	}
	return nil
}

// Add returns the list with a port. The settings of an earlier edit stay, where p gives none.
func (l List) Add(p Port) List {
	l.Removed = slices.DeleteFunc(slices.Clone(l.Removed), func(name string) bool { return name == p.Name })
	i := slices.IndexFunc(l.Added, func(o Port) bool { return o.Name == p.Name })
	if i < 0 {
		l.Added = append(slices.Clone(l.Added), p)
		return l
	}
	l.Added = slices.Clone(l.Added)
	o := l.Added[i]
	if p.VLAN == nil && p.Tagged != nil && o.VLAN != nil && slices.Contains(*p.Tagged, *o.VLAN) {
		p.VLAN = new(uint16)
	}
	l.Added[i] = Port{
		Name: p.Name, Router: cmp.Or(p.Router, o.Router), FastLeave: cmp.Or(p.FastLeave, o.FastLeave),
		FloodUnregistered: cmp.Or(p.FloodUnregistered, o.FloodUnregistered), Isolated: cmp.Or(p.Isolated, o.Isolated),
		Learning: cmp.Or(p.Learning, o.Learning), MaxGroups: cmp.Or(p.MaxGroups, o.MaxGroups),
		StormLimit: cmp.Or(p.StormLimit, o.StormLimit), VLAN: cmp.Or(p.VLAN, o.VLAN), Tagged: cmp.Or(p.Tagged, o.Tagged),
	}
	return l
}

// Remove returns the list without a port or a pattern.
func (l List) Remove(name string, cfg plan.Config) List {
	l.Added = slices.DeleteFunc(slices.Clone(l.Added), func(p Port) bool { return p.Name == name })
	if _, isStillSelected := l.Apply(cfg).Port(name); isStillSelected {
		l.Removed = append(slices.Clone(l.Removed), name)
	}
	return l
}

// Apply returns the config as edited.
func (l List) Apply(cfg plan.Config) plan.Config {
	cfg.Removed = l.Removed
	cfg.Ports = slices.DeleteFunc(slices.Clone(cfg.Ports), func(s plan.Selector) bool { return slices.Contains(l.Removed, s.Name) })
	for _, p := range l.Added {
		if i := slices.IndexFunc(cfg.Ports, func(s plan.Selector) bool { return s.Name == p.Name }); i >= 0 {
			cfg.Ports[i].PortConfig = p.Over(cfg.Ports[i].PortConfig)
			continue
		}
		var added plan.Selector
		i := slices.IndexFunc(cfg.Ports, func(s plan.Selector) bool { return names.Matches(s.Name, p.Name) })
		if i >= 0 && p.Name != cfg.Local && p.Name != cfg.Bridge { // it goes on coming and going
			added = plan.Selector{PortConfig: cfg.Ports[i].PortConfig, Optional: true}
		}
		added.PortConfig = p.Over(added.PortConfig)
		cfg.Ports = append(cfg.Ports, added)
	}
	return cfg
}
