package loop

import (
	"fmt"
	"iter"
	"slices"
	"time"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/snoop"
)

// Status is the state of the engine and the tables.
type Status struct {
	Setup    Setup
	Ports    []PortStatus // as in Setup
	Static   int          // entries
	Queriers []snoop.Querier
	Routers  []snoop.Router
	Flooding []snoop.Flood
	Tables   []snoop.Usage
}

// PortStatus is the state of a port, and the counts of its control messages.
type PortStatus struct {
	Port
	Link    Link
	Groups  int
	Invalid [igmp.NumErrors]uint64
	Refused [snoop.NumRefusals]uint64
	Valid   [2][igmp.Hello + 1][igmp.V3 + 1]uint64 // by family, kind and version
}

// Status returns the state.
func (l *Loop) Status() (st Status, err error) {
	err = l.do(func(now time.Time) {
		table := l.out.Table.Stats()
		entries := snoop.Usage{Table: "forwarding_entries", Used: table.Entries, Limit: fdb.MaxEntries, Overflows: table.Overflows}
		st = Status{
			Setup: l.setup, Static: len(l.static), Tables: append(l.engine.Usage(), entries),
			Queriers: l.engine.Queriers(now), Routers: l.engine.Routers(now), Flooding: l.engine.Flooding(),
		}
		for _, p := range l.ports {
			row := PortStatus{
				Port: p.Port, Link: p.link, Groups: l.engine.Groups(p.engineID()), Refused: p.messages.refused, Valid: p.messages.valid,
			}
			for reason := range row.Invalid {
				row.Invalid[reason] = p.messages.invalid[reason].Load()
			}
			st.Ports = append(st.Ports, row)
		}
	})
	return st, err
}

// Ports returns the ports, in the order shown. The caller must not change them.
func (l *Loop) Ports() (ports []Port, err error) {
	err = l.do(func(time.Time) { ports = l.setup.Ports })
	return ports, err
}

// Warnings returns the faults of the engine and the tables.
func (l *Loop) Warnings() (out []snoop.Warning) {
	_ = l.do(func(now time.Time) { // a loop that has stopped has none
		if n := l.out.Table.Stats().Unsynced; n > 0 {
			text := fmt.Sprintf("the kernel's group map is at its limit; the ports of %d entries get all multicast of their VLAN", n)
			out = append(out, snoop.Warning{Key: "kernel", Text: text})
		}
		out = slices.Concat(l.loopWarnings(), out, l.repeatWarnings(now), l.engine.Warnings(now))
	})
	return out
}

// Groups gives use the memberships, a page at a time.
func (l *Loop) Groups(hosts bool, use func([]snoop.Membership) error) error {
	return pages(l, func(now time.Time) iter.Seq[snoop.Membership] { return l.engine.Memberships(now, hosts) }, use)
}

// Scope is bridge.Scope.
type Scope struct {
	Port string
	VLAN *uint16
}

func (l *Loop) resolve(scope Scope) (match func(id snoop.Port, vlan uint16) bool, err error) {
	var only *port
	if scope.Port != "" {
		only, err = l.portNamed(scope.Port)
	}
	return func(id snoop.Port, vlan uint16) bool {
		return (only == nil || only.engineID() == id) && (scope.VLAN == nil || *scope.VLAN == vlan)
	}, err
}

// CheckScope returns an error if a scope names what is no port.
func (l *Loop) CheckScope(scope Scope) error {
	return l.try(func(time.Time) error {
		_, err := l.resolve(scope)
		return err
	})
}

// Flush forgets learned memberships, and returns how many.
func (l *Loop) Flush(scope Scope) (n int, err error) {
	err = l.try(func(now time.Time) error {
		match, err := l.resolve(scope)
		if err == nil {
			n = l.engine.Flush(now, match)
		}
		return err
	})
	return n, err
}
