package reconcile

import (
	"maps"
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
	Overruns        uint64 // data frames that the port's socket had no room for
	ControlOverruns uint64 // likewise control frames
	Unreadable      uint64
	// InterfaceDrops is the kernel's count of the interface's transmit drops, which may have begun before snoopd did.
	InterfaceDrops uint64
}

// Refused grows whenever the port's interface drops a frame on its way out. Some frames count twice.
func (c Counters) Refused() uint64 { return c.Drops[fdb.DropTxError] + c.InterfaceDrops }

// Status returns the state of the interfaces.
func (m *Manager) Status() Status { return m.status(true) }

// RoutineStatus is Status for regular calls. It does not read the interfaces that the switch has sent nothing to since the last.
func (m *Manager) RoutineStatus() Status { return m.status(false) }

func (m *Manager) status(readIdle bool) Status {
	m.mu.Lock()
	defer m.mu.Unlock()

	st := Status{
		Path:     m.plan.Path,
		Local:    m.cfg.Plan.Local,
		Counters: map[string]Counters{},
		Warnings: slices.Clone(m.warnings),
	}

	now := time.Now()
	inKernel := m.kernelCounters()
	m.readInterfaceDrops(inKernel, readIdle)

	for _, port := range m.plan.Ports {
		name := port.Config.Name
		slot := m.slots[name]
		if i := m.ifaces[name]; i != nil {
			i.endpoint.CollectOverruns(&slot.stats)
		}

		c := slot.totals(inKernel[slot.number])
		c.InterfaceDrops = slot.interfaceDrops

		st.Counters[name] = c
		st.NotLearned += c.NotLearned
		st.Warnings = append(st.Warnings, slot.drops.warnings(now, port, c)...)
	}
	return st
}

func (m *Manager) readInterfaceDrops(inKernel *[fdb.MaxPorts]fdb.Counters, readIdle bool) {
	slots := map[int]*slot{} // by the interface's index
	for name, i := range m.ifaces {
		s := m.slots[name]
		if sent := s.totals(inKernel[s.number]).TxFrames; readIdle || sent != s.txFramesThen {
			s.txFramesThen = sent
			slots[i.link.Index] = s
		}
	}

	drops, err := m.deps.System.TransmitDrops(slices.Collect(maps.Keys(slots)))
	m.deps.Warn(err)
	for index, s := range slots {
		s.interfaceDrops = drops[index]
	}
}

// Summary is the part of the committed plan that explains where a stream does not get to.
type Summary struct {
	// Refusals says, for each port without an interface, why it has none.
	Refusals map[string]string
}

// Summary returns the summary of the committed plan. It takes no lock. The caller must not change the result.
func (m *Manager) Summary() Summary { return *m.summary.Load() }

func summarize(committed *plan.Plan) *Summary {
	s := &Summary{Refusals: map[string]string{}}
	for _, port := range committed.Ports {
		if port.Refusal != nil {
			s.Refusals[port.Config.Name] = port.Refusal.Error()
		}
	}
	return s
}
