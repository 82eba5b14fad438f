package ports

import (
	"fmt"
	"slices"
	"time"

	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Status is the state of the interfaces.
type Status struct {
	Path     plan.Path
	Local    string
	Counters map[string]Counters // by port name
	// NotLearned counts the frames, on all ports, whose source the MAC table had no room for.
	NotLearned uint64
	Warnings   []snoop.Warning
}

// Counters is the totals of a port.
type Counters struct {
	fdb.Counters
	Overruns, ControlOverruns, Unreadable uint64
}

// Status returns the state.
func (m *Manager) Status() Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	st := Status{Path: m.plan.Path, Local: m.cfg.Plan.Local, Counters: map[string]Counters{}}
	st.Warnings = slices.Clone(m.plan.Warnings)
	counted := m.counted()
	for _, planned := range m.plan.Ports {
		name := planned.Config.Name
		c := m.counters(name, counted)
		st.Counters[name] = c
		st.NotLearned += c.NotLearned
		if c.ControlOverruns > 0 {
			text := fmt.Sprintf("%s: control messages came faster than they were served, and %d were dropped", name, c.ControlOverruns)
			st.Warnings = append(st.Warnings, snoop.Warning{Key: "overrun/" + name, Text: text})
		}
		if limit := planned.Config.StormLimit; m.ports[name].storming(c.Storm) && limit != 0 {
			text := fmt.Sprintf("%s: it sends more than its storm_limit of %d flooded frames a second, and the rest are dropped",
				name, limit)
			st.Warnings = append(st.Warnings, snoop.Warning{Key: "storm/" + name, Text: text})
		}
	}
	return st
}

// storming takes the count of frames dropped past the storm limit, and reports whether it has grown lately.
func (p *port) storming(drops uint64) bool {
	const lately = 10 * time.Second
	if drops > p.stormDrops {
		p.stormDrops, p.stormed = drops, time.Now()
	}
	return time.Since(p.stormed) < lately
}

func (m *Manager) counters(name string, counted *[fdb.MaxPorts]fdb.Counters) Counters {
	p := m.ports[name]
	if i := m.held[name]; i != nil {
		i.wire.CollectOverruns(&p.stats)
	}
	c := Counters{
		Counters: p.stats.Counters(),
		Overruns: p.stats.Overruns.Load(), ControlOverruns: p.stats.ControlOverruns.Load(), Unreadable: p.stats.Unreadable.Load(),
	}
	c.Add(counted[p.id])
	c.Sub(p.base)
	return c
}

// counted returns the datapath's own counts or, if they cannot be read, none since each port began.
func (m *Manager) counted() *[fdb.MaxPorts]fdb.Counters {
	counted, err := m.Datapath.Counters()
	if err != nil {
		m.Events.Complain(err)
		counted = new([fdb.MaxPorts]fdb.Counters)
		for _, p := range m.ports {
			counted[p.id] = p.base
		}
	}
	return counted
}

// Outlook is what the interfaces add to an answer about a stream.
type Outlook struct {
	// Refusals says for each port without an interface why it has none.
	Refusals map[string]string
	Bridge   *plan.Bridging // nil for a switch of its own
}

// Outlook returns that of the last plan. The caller must not change it.
func (m *Manager) Outlook() Outlook { return *m.outlook.Load() }
