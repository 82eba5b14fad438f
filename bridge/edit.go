package bridge

import (
	"errors"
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

// desiredConfig is the config in force, and the edits of its ports.
type desiredConfig struct {
	mu    sync.Mutex // one change at a time
	cfg   Config
	edits edits.List
}

// Reload applies the differences between cfg and the running configuration, and
// keeps what was learned. If it fails, nothing has changed.
func (s *Switch) Reload(cfg Config) error {
	return s.changeConfig(func(desired *desiredConfig) error {
		if err := cfg.Validate(); err != nil {
			return err
		}
		if err := s.first.checkReload(cfg); err != nil {
			return err
		}

		cfg.Snoop.LinkLocal = s.first.Snoop.LinkLocal
		if err := s.applyPorts(cfg, desired.edits); err != nil {
			return err
		}

		desired.cfg = cfg
		s.Warn(unsetSnoopKey, cfg.unsetSnoopWarning())
		s.events.Announce(snoop.EventReload, "", "the configuration was reloaded")
		return nil
	})
}

// checkReload returns an error unless a switch that started with c can change to next.
func (c Config) checkReload(next Config) error {
	movesState := next.Hitless && next.StateDir != c.StateDir
	if next.Hitless != c.Hitless || movesState {
		return errors.New("hitless and state_dir cannot change in a reload; restart snoopd")
	}
	if next.Bridge != c.Bridge {
		return errors.New("bridge cannot change in a reload; restart snoopd")
	}
	if (next.BridgeMode == WatchMode) != (c.BridgeMode == WatchMode) {
		return errors.New("bridge_mode cannot change to or from watch in a reload; restart snoopd")
	}
	return nil
}

// AddPorts adds ports beside those of the configuration, or changes the settings of some. That
// lasts through reloads, and through restarts of a hitless switch. If it fails, nothing has changed.
func (s *Switch) AddPorts(ports ...PortEdit) error {
	return s.editPorts(func(_ Config, list edits.List, present []loop.Port) (edits.List, error) {
		for _, p := range ports {
			edit := edits.Port(p)
			if err := edit.Check(); err != nil {
				return list, err
			}
			if err := s.role.checkAddPort(edit, present); err != nil {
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
			if err := s.role.checkRemovePort(name); err != nil {
				return list, err
			}

			selectors := list.Apply(cfg.forPlan()).Ports
			isConfigured := slices.ContainsFunc(selectors, func(s plan.Selector) bool { return s.Name == name })
			isPresent := !IsPattern(name) && !portsNamed(present, name).Empty()

			switch {
			case name == cfg.Local:
				return list, fmt.Errorf("%s is the local interface; it goes with the setting `local`", name)
			case !isConfigured && !isPresent:
				return list, fmt.Errorf("%s is not a port of this switch; `snoopd ports` lists them", name)
			}

			list = list.Remove(name, cfg.forPlan())
		}
		return list, nil
	})
}

// editPorts applies the list that edit returns, and saves it.
func (s *Switch) editPorts(edit func(Config, edits.List, []loop.Port) (edits.List, error)) error {
	return s.changeConfig(func(desired *desiredConfig) error {
		present, err := s.loop.Ports()
		if err != nil {
			return err
		}
		list, err := edit(desired.cfg, desired.edits, present)
		if err != nil {
			return err
		}

		return s.saver.KeepEdits(list, func() error {
			if err := s.applyPorts(desired.cfg, list); err != nil {
				return err
			}

			desired.edits = list
			return nil
		})
	})
}

// applyPorts applies a config with edits, unless they clash.
func (s *Switch) applyPorts(cfg Config, list edits.List) error {
	edited := cfg.forPorts(list)
	for _, p := range edited.Plan.Ports {
		if err := validatePort(p.PortConfig); err != nil {
			return err
		}
	}
	return s.ports.Reload(edited)
}

// changeConfig runs one change at a time, and none once the switch has stopped.
func (s *Switch) changeConfig(change func(*desiredConfig) error) error {
	return s.life.during(func() error {
		s.desired.mu.Lock()
		defer s.desired.mu.Unlock()

		return change(&s.desired)
	})
}
