package loop

import (
	"time"

	"snoopd/snoop"
)

// Scope selects what a flush forgets. It has the fields of bridge.Scope.
type Scope struct {
	Port string
	VLAN *uint16
}

// CheckScope returns an error if a scope names a port that the switch does not have.
func (l *Loop) CheckScope(scope Scope) error {
	return l.try(func(time.Time) error {
		_, err := l.optionalPort(scope.Port)
		return err
	})
}

// Flush forgets learned memberships, and returns how many.
func (l *Loop) Flush(scope Scope) (int, error) {
	var flushed int
	err := l.try(func(now time.Time) error {
		only, err := l.optionalPort(scope.Port)
		if err != nil {
			return err
		}

		flushed = l.engine.Flush(now, func(id snoop.Port, vlan uint16) bool {
			portMatches := only == nil || only.engineID() == id
			vlanMatches := scope.VLAN == nil || *scope.VLAN == vlan
			return portMatches && vlanMatches
		})
		return nil
	})
	return flushed, err
}
