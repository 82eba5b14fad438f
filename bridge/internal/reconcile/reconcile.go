// Package reconcile keeps the switch's interfaces as the config wants them, whatever other programs do to them.
//
// The start, a reload, a netlink event and the periodic review all run the same pass: observe the interfaces, have
// package plan say what is wanted, and take one step towards that (steps.go). When no step is left, the pass commits
// (commit.go) and repairs what others have changed (repair.go). If a step fails the pass, it is rolled back (pass.go).
// Everything that can fail is behind the interfaces in deps.go, so the tests need no root.
//
// Any goroutine may call a Manager. Its lock orders the slow work on interfaces, which the loop never waits for.
package reconcile

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Config is what the operator wants.
type Config struct {
	Plan  plan.Config
	Setup loop.Setup // without its ports, which the plan gives
}

// PreviousRun is what the last process of a hitless switch has left.
type PreviousRun struct {
	Exists      bool
	Owner       string // names the switch
	UndoRecords attach.UndoRecords
	Interfaces  map[int]attach.Leftover // by index

	// Restore, if not nil, fills the tables. They must be complete before a program is attached, since that may replace
	// one that is forwarding. It is called once the loop has its ports, with the owner of the programs on each port.
	Restore func(formerOwners map[string]string)
}

// Manager keeps the interfaces as the config wants them.
type Manager struct {
	deps Deps

	summary atomic.Pointer[Summary] // outside the lock, so that `why` never waits for a driver

	mu       sync.Mutex
	cfg      Config            // of the last pass that committed
	plan     *plan.Plan        // likewise
	warnings []snoop.Warning   // of that pass and its plan
	slots    map[string]*slot  // by port name
	ifaces   map[string]*iface // by port name; between passes, all are inService

	// failures says why interfaces could not be taken. They are not tried again
	// before the next review or reload, since trying makes netlink events of its own.
	failures map[plan.Attempt]error
	// unfinished says that the last pass failed, or left something undone.
	unfinished bool
	reviews    int

	// departed has the undo records of the interfaces that have gone, or that the previous run had.
	departed attach.UndoRecords

	machine     netdev.Machine
	undoRecords attach.UndoRecords    // as last saved
	xdpFailures *[fdb.MaxPorts]uint64 // as of the last review
}

// New returns a manager without ports. path says whether the switch is in the kernel or on AF_PACKET.
func New(deps Deps, path plan.Path) *Manager {
	return &Manager{
		deps:        deps,
		plan:        &plan.Plan{Path: path},
		slots:       map[string]*slot{},
		ifaces:      map[string]*iface{},
		failures:    map[plan.Attempt]error{},
		departed:    attach.UndoRecords{},
		machine:     netdev.ObserveMachine(),
		xdpFailures: new([fdb.MaxPorts]uint64),
	}
}

// Start takes the first ports. After an error, Close puts back what was changed.
func (m *Manager) Start(cfg Config, previous PreviousRun) error {
	m.mu.Lock()
	defer m.mu.Unlock()

	maps.Copy(m.departed, previous.UndoRecords)

	p := newPass(m, atStart, cfg)
	p.previous = previous
	return p.run()
}

// Reload applies another config, and tries again whatever has failed. If it returns an error, nothing has changed.
func (m *Manager) Reload(cfg Config) error {
	m.mu.Lock()
	defer m.mu.Unlock()

	clear(m.failures)
	for _, i := range m.ifaces {
		i.forgetFailures()
	}

	return newPass(m, inReload, cfg).run()
}

// Follow runs a pass after each netlink event that concerns the switch, until quit closes.
func (m *Manager) Follow(quit <-chan struct{}) {
	for {
		select {
		case <-quit:
			return
		case <-m.deps.Links.Changed():
			m.handleEvents()
		}
	}
}

func (m *Manager) handleEvents() {
	m.mu.Lock()
	defer m.mu.Unlock()

	changed, err := m.deps.Links.CatchUp()
	if changed && err == nil {
		err = newPass(m, afterEvent, m.cfg).run()
	}

	m.unfinished = m.unfinished || err != nil
	m.deps.Warn(err)
}

// Close releases all interfaces. The loop must have stopped.
func (m *Manager) Close(leave Leave) error {
	m.mu.Lock()
	defer m.mu.Unlock()

	return m.release(slices.Collect(maps.Keys(m.ifaces)), leave)
}
