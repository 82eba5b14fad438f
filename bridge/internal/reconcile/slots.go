package reconcile

import (
	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
)

// slot is a port's number and counters. A port that is named exactly keeps its slot while its interface comes and goes.
type slot struct {
	number int
	stats  afpacket.Stats // counted in the process
	base   fdb.Counters   // what the kernel's programs had counted under this number before the port got it
	drops  dropTrends

	interfaceDrops uint64 // as last read
	txFramesThen   uint64
}

// addSlots gives each new port the lowest number that is free.
func (m *Manager) addSlots(want *plan.Plan) {
	if len(m.slots) == len(want.Ports) {
		return
	}

	var used fdb.PortSet
	for _, s := range m.slots {
		used = used.With(s.number, true)
	}

	counted := m.kernelCounters()
	number := 0
	for _, port := range want.Ports {
		name := port.Config.Name
		if m.slots[name] != nil {
			continue
		}

		for used.Has(number) {
			number++
		}
		used = used.With(number, true)

		m.slots[name] = &slot{number: number, base: counted[number]}
		m.deps.NamePort(number, name)
	}
}

// kernelCounters returns what the programs have counted, by port number.
// If that cannot be read, it is as if they had counted nothing since each port began.
func (m *Manager) kernelCounters() *[fdb.MaxPorts]fdb.Counters {
	if m.deps.Programs == nil {
		return new([fdb.MaxPorts]fdb.Counters)
	}

	counted, err := m.deps.Programs.Counters()
	if err == nil {
		return counted
	}
	m.deps.Warn(err)

	bases := new([fdb.MaxPorts]fdb.Counters)
	for _, s := range m.slots {
		bases[s.number] = s.base
	}
	return bases
}

// totals adds up what the process and the kernel's programs have counted for the port.
func (s *slot) totals(inKernel fdb.Counters) Counters {
	c := Counters{
		Counters:        s.stats.Counters(),
		Overruns:        s.stats.Overruns.Load(),
		ControlOverruns: s.stats.ControlOverruns.Load(),
		Unreadable:      s.stats.Unreadable.Load(),
	}
	c.Add(inKernel)
	c.Sub(s.base)
	return c
}
