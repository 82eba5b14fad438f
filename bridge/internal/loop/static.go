package loop

import (
	"slices"
	"time"

	"snoopd/bridge/internal/static"
	"snoopd/snoop"
)

// syncStatic gives the engine the differences in the static entries.
func (l *Loop) syncStatic(now time.Time) {
	var configs []snoop.PortConfig
	ids := map[string]snoop.Port{}
	for _, p := range l.ports {
		configs, ids[p.Config.Name] = append(configs, p.Config), p.engineID()
	}
	want := static.Filters(slices.Concat(l.setup.Static, l.added), configs)
	for key, f := range want {
		if old, ok := l.static[key]; !ok || old.Exclude != f.Exclude || !slices.Equal(old.Sources, f.Sources) {
			l.engine.SetStatic(now, ids[key.Port], key.VLAN, key.Group, f)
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

// EditStatic changes the static groups that were added while running.
func (l *Loop) EditStatic(edit static.Edit, g static.Group) error {
	return l.try(func(now time.Time) error {
		added, err := edit.Apply(l.added, g, func(name string) (snoop.PortConfig, error) {
			p, err := l.portNamed(name)
			if err != nil {
				return snoop.PortConfig{}, err
			}
			return p.Config, nil
		})
		if err != nil {
			return err
		}
		l.added = added
		l.out.Journal.Touch()
		l.syncStatic(now)
		return nil
	})
}
