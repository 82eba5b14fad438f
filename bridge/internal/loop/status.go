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
	Ports    []PortStatus // in the order of Setup.Ports
	Static   int          // the number of static entries
	Queriers []snoop.Querier
	Routers  []snoop.Router
	Uplinks  []snoop.Uplink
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
	Valid   validCounts
}

// Status returns the state of the engine and the tables.
func (l *Loop) Status() (Status, error) {
	var st Status
	err := l.do(func(now time.Time) {
		st = Status{
			Setup:    l.setup,
			Static:   len(l.static),
			Tables:   append(l.engine.Usage(), l.tableUsage()),
			Queriers: l.engine.Queriers(now),
			Routers:  l.engine.Routers(now),
			Uplinks:  l.engine.Uplinks(now),
			Flooding: l.engine.Flooding(),
		}

		for _, p := range l.ports {
			st.Ports = append(st.Ports, PortStatus{
				Port:    p.Port,
				Link:    p.link,
				Groups:  l.engine.Groups(p.engineID()),
				Invalid: p.messages.invalidCounts(),
				Refused: p.messages.refused,
				Valid:   p.messages.valid,
			})
		}
	})
	return st, err
}

func (l *Loop) tableUsage() snoop.Usage {
	stats := l.deps.Table.Stats()
	return snoop.Usage{
		Table:     "forwarding_entries",
		Used:      stats.Entries,
		Limit:     fdb.MaxEntries,
		Overflows: stats.Overflows,
	}
}

// Ports returns the ports, in the order shown. The caller must not change them.
func (l *Loop) Ports() ([]Port, error) {
	var ports []Port
	err := l.do(func(time.Time) { ports = l.setup.Ports })
	return ports, err
}

// Warnings returns the faults of the engine and the tables.
func (l *Loop) Warnings() []snoop.Warning {
	var warnings []snoop.Warning
	_ = l.do(func(now time.Time) { // a switch that has stopped has none
		warnings = slices.Concat(l.loopWarnings(), l.tableWarnings(), l.repeatWarnings(now), l.engine.Warnings(now))
	})
	return warnings
}

func (l *Loop) tableWarnings() []snoop.Warning {
	unsynced := l.deps.Table.Stats().Unsynced
	if unsynced == 0 {
		return nil
	}

	text := fmt.Sprintf("the kernel's group map is at its limit; the ports of %d entries get all multicast of their VLAN", unsynced)
	return []snoop.Warning{{Key: "kernel", Text: text}}
}

// Groups gives use the memberships, a page at a time.
func (l *Loop) Groups(hosts bool, use func([]snoop.Membership) error) error {
	open := func(now time.Time) iter.Seq[snoop.Membership] { return l.engine.Memberships(now, hosts) }
	return pages(l, open, use)
}
