package loop

import (
	"maps"
	"slices"
	"time"

	"snoopd/bridge/internal/static"
	"snoopd/snoop"
)

// EditStatic changes the static groups that were added while running.
func (l *Loop) EditStatic(edit static.Edit, g static.Group) error {
	return l.try(func(now time.Time) error {
		added, err := edit.Apply(l.addedStatic, g, l.portConfig)
		if err != nil {
			return err
		}

		l.addedStatic = added
		l.deps.Journal.Touch()
		l.syncStatic(now)
		return nil
	})
}

func (l *Loop) portConfig(name string) (snoop.PortConfig, error) {
	p, err := l.portNamed(name)
	if err != nil {
		return snoop.PortConfig{}, err
	}
	return p.Config, nil
}

// syncStatic gives the engine the static entries that have changed, whether configured, added while running or overrides.
func (l *Loop) syncStatic(now time.Time) {
	var configs []snoop.PortConfig
	ids := map[string]snoop.Port{}
	for _, p := range l.ports {
		configs = append(configs, p.Config)
		ids[p.Config.Name] = p.engineID()
	}
	l.ownStatic = static.Filters(slices.Concat(l.setup.Static, l.addedStatic), configs)

	want := maps.Clone(l.ownStatic)
	for key, filter := range l.overrides.Static {
		if _, isPort := ids[key.Port]; isPort {
			want.Add(key, filter)
		}
	}

	for key, filter := range want {
		if old, ok := l.static[key]; !ok || !sameFilter(old, filter) {
			l.engine.SetStatic(now, ids[key.Port], key.VLAN, key.Group, filter)
		}
	}

	for key := range l.static {
		_, wanted := want[key]
		if id, isPort := ids[key.Port]; isPort && !wanted {
			l.engine.SetStatic(now, id, key.VLAN, key.Group, snoop.Filter{})
		}
	}
	l.static = want
}

func sameFilter(a, b snoop.Filter) bool {
	return a.Exclude == b.Exclude && slices.Equal(a.Sources, b.Sources)
}
