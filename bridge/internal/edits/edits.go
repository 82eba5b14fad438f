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

// Port is one `ports add`: a name, and the settings that it gave. It is bridge.PortEdit, and is saved in ports.json.
type Port struct {
	Name              string            `json:"name"`
	Router            *snoop.RouterMode `json:"router,omitzero"`
	Uplink            *snoop.UplinkMode `json:"uplink,omitzero"`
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

func set[T snoop.RouterMode | snoop.UplinkMode | bool | int | uint16 | []uint16](to, from *T) {
	if from != nil {
		*to = *from
	}
}

// Over returns c with the settings that p gives.
func (p Port) Over(c snoop.PortConfig) snoop.PortConfig {
	c.Name = p.Name

	set(&c.Router, p.Router)
	set(&c.Uplink, p.Uplink)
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

	// A VLAN is either tagged or untagged, and the edit wins over the config.
	if p.VLAN == nil && slices.Contains(c.Tagged, c.VLAN) {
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
	case c.VLAN != 0 && p.tags(c.VLAN):
		return fmt.Errorf("port %s: VLAN %d cannot be both tagged and untagged", p.Name, c.VLAN)
	case slices.Max(append(c.Tagged, c.VLAN)) > static.MaxVLAN:
		return fmt.Errorf("port %s: the highest VLAN is %d", p.Name, static.MaxVLAN)
	case c.Router > snoop.RouterNever || c.Uplink > snoop.UplinkNever || c.MaxGroups < 0 || c.StormLimit < 0:
		return fmt.Errorf("port %s: a setting is out of range", p.Name)
	}
	return nil
}

// tags reports whether the edit makes a VLAN tagged.
func (p Port) tags(vlan uint16) bool { return p.Tagged != nil && slices.Contains(*p.Tagged, vlan) }

// after returns p with the settings of an earlier edit, where p gives none.
func (p Port) after(earlier Port) Port {
	if p.VLAN == nil && earlier.VLAN != nil && p.tags(*earlier.VLAN) {
		p.VLAN = new(uint16) // the untagged VLAN has become a tagged one
	}

	return Port{
		Name:              p.Name,
		Router:            cmp.Or(p.Router, earlier.Router),
		Uplink:            cmp.Or(p.Uplink, earlier.Uplink),
		FastLeave:         cmp.Or(p.FastLeave, earlier.FastLeave),
		FloodUnregistered: cmp.Or(p.FloodUnregistered, earlier.FloodUnregistered),
		Isolated:          cmp.Or(p.Isolated, earlier.Isolated),
		Learning:          cmp.Or(p.Learning, earlier.Learning),
		MaxGroups:         cmp.Or(p.MaxGroups, earlier.MaxGroups),
		StormLimit:        cmp.Or(p.StormLimit, earlier.StormLimit),
		VLAN:              cmp.Or(p.VLAN, earlier.VLAN),
		Tagged:            cmp.Or(p.Tagged, earlier.Tagged),
	}
}

// Add returns the list with an edit, which is merged with any earlier one of that name.
func (l List) Add(p Port) List {
	l.Removed = slices.DeleteFunc(slices.Clone(l.Removed), func(name string) bool { return name == p.Name })
	l.Added = slices.Clone(l.Added)

	if i := slices.IndexFunc(l.Added, func(earlier Port) bool { return earlier.Name == p.Name }); i >= 0 {
		l.Added[i] = p.after(l.Added[i])
	} else {
		l.Added = append(l.Added, p)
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
		i := slices.IndexFunc(cfg.Ports, func(s plan.Selector) bool { return s.Name == p.Name })
		if i < 0 {
			i = len(cfg.Ports)
			cfg.Ports = append(cfg.Ports, newSelector(cfg, p.Name))
		}
		cfg.Ports[i].PortConfig = p.Over(cfg.Ports[i].PortConfig)
	}
	return cfg
}

// newSelector returns the entry for a name that the config lacks.
// A name that a pattern matches keeps the pattern's settings, and may go on coming and going.
func newSelector(cfg plan.Config, name string) plan.Selector {
	i := slices.IndexFunc(cfg.Ports, func(s plan.Selector) bool { return names.Matches(s.Name, name) })
	if i < 0 || name == cfg.Local || name == cfg.Bridge {
		return plan.Selector{}
	}
	return plan.Selector{PortConfig: cfg.Ports[i].PortConfig, Optional: true}
}
