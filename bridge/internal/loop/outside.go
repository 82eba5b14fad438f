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
		for key, filter := range seeds {
			if p, err := l.portNamed(key.Port); err == nil {
				l.engine.Seed(now, p.engineID(), key.VLAN, key.Group, filter)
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
