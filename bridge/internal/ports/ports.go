// Package ports owns the switch's interfaces. One path serves the start, a reload,
// a link event and housekeeping: observe the interfaces, plan what is wanted of
// them, and apply the difference. It reaches the engine only through Loop.
//
// Any goroutine may call a Manager. Its lock orders the slow work on interfaces,
// which the loop never waits for.
package ports

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/events"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
)

// Loop is all that the manager can do to the engine and the tables.
type Loop interface {
	Configure(loop.Setup) error
	OpenInbox(id int) (*loop.Inbox, error)
	SetLinks(map[int]loop.Link) error
	Unplug(ids []int, cause string) error
}

// Config is what the operator wants.
type Config struct {
	Plan  plan.Config
	Setup loop.Setup // without its ports, which the plan gives
}

// Parts is what a manager works with.
type Parts struct {
	Watcher  *netdev.Watcher
	Datapath datapath.Ports
	Loop     Loop
	Events   *events.Stream
	// Persistent says that the programs outlive the process.
	Persistent bool
}

// Manager keeps the interfaces as the config wants them.
type Manager struct {
	Parts

	mu       sync.Mutex
	cfg      Config
	plan     *plan.Plan             // the last that was carried out
	ports    map[string]*port       // by name
	held     map[string]*iface      // by port name; during a pass also those about to be plugged
	failures map[plan.Attempt]error // not tried again at once, since trying makes link events of its own
}

// port is a place on the switch. One that is named exactly keeps its number
// and counters while its interface comes and goes.
type port struct {
	id    int
	stats afpacket.Stats
	base  fdb.Counters // what the datapath had counted under this number before
}

// iface is an interface that the switch has taken, and how far it has got.
type iface struct {
	*netdev.Held
	wire     *datapath.Wire
	offloads []string // those that must stay off
	// inherited says that programs which outlive their process were forwarding on it, and still are.
	inherited bool
	touched   bool // it has been attached to, or that was tried
	xdp       bool
	plugged   bool
	settled   bool // a pass that took it has succeeded
}

// New returns a manager without ports. path tells the kernel's datapath from AF_PACKET.
func New(parts Parts, path plan.Path) *Manager {
	return &Manager{
		Parts: parts, plan: &plan.Plan{Path: path},
		ports: map[string]*port{}, held: map[string]*iface{}, failures: map[plan.Attempt]error{},
	}
}

// Start takes the first ports. The tables must be whole before a program is
// attached, since it may be replacing a live one. So restore is called first,
// when the loop has its ports, with the owner of the programs found on each.
// After an error, Close puts back what was changed.
func (m *Manager) Start(cfg Config, restore func(formerOwners map[string]string)) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.reconcile(&pass{cfg: cfg, strict: plan.Strict, starting: true, restore: restore})
}

// Reload applies another config. If it fails, nothing has changed.
func (m *Manager) Reload(cfg Config) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.failures)
	return m.reconcile(&pass{cfg: cfg, strict: plan.Strict})
}

// Follow keeps the ports in step with the interfaces, until quit closes.
func (m *Manager) Follow(quit <-chan struct{}) {
	for {
		select {
		case <-quit:
			return
		case <-m.Watcher.Changed():
		}
		m.mu.Lock()
		m.Events.Complain(m.reconcile(&pass{cfg: m.cfg, strict: plan.Lenient}))
		m.mu.Unlock()
	}
}

// Review looks at the interfaces again, and has another go at those that failed.
func (m *Manager) Review() {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.failures)
	m.Events.Complain(m.reconcile(&pass{cfg: m.cfg, strict: plan.Lenient}))
}

// Leave says on which interfaces the programs go on forwarding after a release.
type Leave int

// The choices.
const (
	LeaveNone      Leave = iota
	LeaveInherited       // as they were found
	LeaveAll
)

// Close lets go of all interfaces. The loop must have stopped.
func (m *Manager) Close(leave Leave) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.release(slices.Collect(maps.Keys(m.held)), leave)
}

// release gives interfaces back, all at once since each waits for the kernel.
func (m *Manager) release(names []string, leave Leave) error {
	errs := make([]error, len(names))
	var wg sync.WaitGroup
	for n, name := range names {
		i := m.held[name]
		delete(m.held, name)
		wg.Go(func() { errs[n] = i.release(leave) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

func (i *iface) release(leave Leave) (err error) {
	if i.touched && (leave == LeaveNone || leave == LeaveInherited && !i.inherited) {
		err = i.PutBack()
	}
	if i.wire != nil {
		i.wire.Close()
	}
	return errors.Join(err, i.Release())
}
