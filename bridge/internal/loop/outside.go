package loop

// Memberships that are known from outside the protocol.

import (
	"time"

	"snoopd/bridge/internal/static"
	"snoopd/snoop"
)

// Seed is snoop.Engine.Seed for each entry of a table.
func (l *Loop) Seed(seeds static.Table) error {
	return l.do(func(now time.Time) {
		ids := map[string]snoop.Port{}
		for _, p := range l.ports {
			ids[p.Config.Name] = p.engineID()
		}

		for key, filter := range seeds {
			if id, isPort := ids[key.Port]; isPort {
				l.engine.Seed(now, id, key.VLAN, key.Group, filter)
			}
		}
	})
}

// Hear gives the engine reports that came in no frame. They are neither counted nor forwarded.
func (l *Loop) Hear(reports []snoop.Input) error {
	return l.do(func(now time.Time) {
		for i := range reports {
			l.deps.Witness.Heard(now, &reports[i])
			l.engine.Receive(now, &reports[i])
		}
	})
}
