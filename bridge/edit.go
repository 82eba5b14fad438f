package bridge

import (
	"fmt"
	"slices"
	"sync"

	"snoopd/bridge/internal/edits"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/plan"
	"snoopd/snoop"
)

// PortEdit names a port or a pattern, and those of its settings that are to differ from the config's.
type PortEdit struct {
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

// wishes is the config in force, and the edits of its ports.
type wishes struct {
	mu    sync.Mutex // one change at a time
	cfg   Config
	edits edits.List
}

// Reload applies the differences between cfg and the running configuration, and
// keeps what was learned. If it fails, nothing has changed.
func (s *Switch) Reload(cfg Config) error {
	return s.wish(func(w *wishes) error {
		if err := s.first.checkReload(cfg); err != nil {
			return err
		}
		cfg.Snoop.LinkLocal = s.first.Snoop.LinkLocal
		if err := s.ports.Reload(cfg.forPorts(w.edits)); err != nil {
			return err
		}
		w.cfg = cfg
		s.events.Announce(snoop.EventReload, "", "the configuration was reloaded")
		return nil
	})
}

// AddPorts adds ports beside those of the configuration, or changes the settings of some. That
// lasts through reloads, and through restarts of a hitless switch. If it fails, nothing has changed.
func (s *Switch) AddPorts(ports ...PortEdit) error {
	return s.editPorts(func(cfg Config, list edits.List, present []loop.Port) (edits.List, error) {
		for _, p := range ports {
			edit := edits.Port(p)
			if err := edit.Check(); err != nil {
				return list, err
			}
			if cfg.Bridge != "" && !IsPattern(p.Name) && portsNamed(present, p.Name).Empty() {
				return list, fmt.Errorf("the ports are the members of %s; use `ip link set %s master %[1]s`", cfg.Bridge, p.Name)
			}
			if err := checkMember(cfg.Bridge, edit.Over(snoop.PortConfig{})); err != nil {
				return list, err
			}
			list = list.Add(edit)
		}
		return list, nil
	})
}

// RemovePorts takes ports or patterns off the switch, those of the configuration too. It lasts as AddPorts does.
func (s *Switch) RemovePorts(names ...string) error {
	return s.editPorts(func(cfg Config, list edits.List, present []loop.Port) (edits.List, error) {
		for _, name := range names {
			isNamed := slices.ContainsFunc(list.Apply(cfg.forPlan()).Ports, func(s plan.Selector) bool { return s.Name == name })
			switch {
			case cfg.Bridge != "":
				return list, fmt.Errorf("the ports are the members of %s; use `ip link set %s nomaster`", cfg.Bridge, name)
			case name == cfg.Local:
				return list, fmt.Errorf("%s is the local interface; it goes with the setting `local`", name)
			case !isNamed && (IsPattern(name) || portsNamed(present, name).Empty()):
				return list, fmt.Errorf("%s is not a port of this switch; `snoopd ports` lists them", name)
			}
			list = list.Remove(name, cfg.forPlan())
		}
		return list, nil
	})
}

func (s *Switch) editPorts(edit func(Config, edits.List, []loop.Port) (edits.List, error)) error {
	return s.wish(func(w *wishes) error {
		present, err := s.loop.Ports()
		if err != nil {
			return err
		}
		list, err := edit(w.cfg, w.edits, present)
		if err != nil {
			return err
		}
		if err := s.ports.Reload(w.cfg.forPorts(list)); err != nil {
			return err
		}
		w.edits = list
		if err := s.saver.KeepEdits(list); err != nil {
			s.events.Complain(fmt.Errorf("the change of ports will not survive a restart: %w", err))
		}
		return nil
	})
}

func (s *Switch) wish(change func(*wishes) error) error {
	return s.life.during(func() error {
		s.wishes.mu.Lock()
		defer s.wishes.mu.Unlock()
		return change(&s.wishes)
	})
}
