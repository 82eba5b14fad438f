package reconcile

import (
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
	// InterfaceDrops is the kernel's count for the interface, since whenever that began.
	InterfaceDrops uint64
}

// Status returns the state.
func (m *Manager) Status() Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	st := Status{Path: m.plan.Path, Local: m.cfg.Plan.Local, Counters: map[string]Counters{}}
	st.Warnings = slices.Clone(m.plan.Warnings)
	now, counted, dropped := time.Now(), m.counted(), m.interfaceDrops()
	for _, planned := range m.plan.Ports {
		name := planned.Config.Name
		c := m.counters(name, counted)
		c.InterfaceDrops = dropped[planned.Link.Index]
		st.Counters[name] = c
		st.NotLearned += c.NotLearned
		st.Warnings = append(st.Warnings, m.ports[name].trends.dropWarnings(now, planned, c)...)
	}
	return st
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

// Summary is what the interfaces add to an answer about a stream.
type Summary struct {
	// Refusals says for each port without an interface why it has none.
	Refusals map[string]string
	Bridge   *plan.Bridging // nil for a switch of its own
}

// Summary returns that of the last plan. The caller must not change it.
func (m *Manager) Summary() Summary { return *m.outlook.Load() }
