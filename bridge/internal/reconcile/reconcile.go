// Package reconcile owns the switch's interfaces. One path serves the start, a reload,
// a link event and housekeeping: observe the interfaces, plan what is wanted of
// them, and apply the difference. It reaches the engine only through Loop.
//
// Any goroutine may call a Manager. Its lock orders the slow work on interfaces,
// which the loop never waits for.
package reconcile

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/events"
	"snoopd/bridge/internal/firewall"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/bridge/internal/record"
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
	Firewall *firewall.Watcher // nil but on a Linux bridge
	Datapath datapath.Ports
	Loop     Loop
	Events   *events.Stream
	Recorder *record.Recorder
	// Persistent says that the programs outlive the process.
	Persistent bool
	// KeepNotes is given the interfaces' undo records whenever they change.
	KeepNotes func(attach.Notes)
}

// Legacy is what the last process of a hitless switch has left.
type Legacy struct {
	Restart    bool // there was one
	Notes      attach.Notes
	Interfaces map[int]attach.Leftover
	// Restore fills the tables. They must be whole before a program is attached, since it may be
	// replacing a live one. It is called when the loop has its ports, with the owner of the programs on each.
	Restore func(formerOwners map[string]string)
}

// Manager keeps the interfaces as the config wants them.
type Manager struct {
	Parts

	outlook atomic.Pointer[Summary] // apart from the lock, so that `why` never waits for a driver

	mu       sync.Mutex
	cfg      Config
	plan     *plan.Plan             // the last that was carried out
	ports    map[string]*port       // by name
	held     map[string]*iface      // by port name; during a pass also those about to be plugged
	failures map[plan.Attempt]error // not tried again at once, since trying makes link events of its own

	bridge    linuxbridge.Cache
	box       netdev.Machine
	notes     attach.Notes          // as last kept
	xdpFailed *[fdb.MaxPorts]uint64 // as of the last review
}

// port is a place on the switch. One that is named exactly keeps its number
// and counters while its interface comes and goes.
type port struct {
	id     int
	stats  afpacket.Stats
	base   fdb.Counters // what the datapath had counted under this number before
	trends trends
}

// iface is an interface that the switch has taken, and how far it has got.
type iface struct {
	*attach.Held
	wire      *datapath.Wire
	condition attach.Condition
	inspected bool  // condition is up to date
	unmended  error // why it is not as the plan wants it
	giveUp    bool  // on mending it, until the next review

	// inherited says that programs which outlive their process were forwarding on it, and still are.
	inherited bool
	touched   bool // it has been attached to, or that was tried
	plugged   bool
	settled   bool // a pass that took it has succeeded

	lock atomic.Pointer[portLock] // nil unless it is a locked member

	xdp        bool
	xdpMTU     int
	xdpFailure error
	xdpDrops   int // reviews in a row that found more XDP frames dropped
}

// New returns a manager without ports. path tells the kernel's datapath from AF_PACKET.
func New(parts Parts, path plan.Path) *Manager {
	return &Manager{
		Parts: parts, plan: &plan.Plan{Path: path},
		ports: map[string]*port{}, held: map[string]*iface{}, failures: map[plan.Attempt]error{},
		box: netdev.ObserveMachine(), xdpFailed: new([fdb.MaxPorts]uint64),
	}
}

// Start takes the first ports. After an error, Close puts back what was changed.
func (m *Manager) Start(cfg Config, legacy Legacy) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.reconcile(&pass{cfg: cfg, strict: plan.Strict, starting: true, legacy: legacy})
}

// Reload applies another config. If it fails, nothing has changed.
func (m *Manager) Reload(cfg Config) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.failures)
	for _, i := range m.held {
		i.giveUp, i.xdpFailure, i.xdpDrops = false, nil, 0
	}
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

// Review looks for what the kernel does not announce, and has another go at what failed.
func (m *Manager) Review() {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.failures)
	m.Events.Complain(m.lookAgain())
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
// A Linux bridge gets its snooping back only once its members' reports reach it again.
func (m *Manager) release(names []string, leave Leave) error {
	errs := make([]error, len(names))
	var wg sync.WaitGroup
	last := func() {}
	for n, name := range names {
		i := m.held[name]
		delete(m.held, name)
		if release := func() { errs[n] = i.release(leave) }; name == m.cfg.Plan.Bridge {
			last = release
		} else {
			wg.Go(release)
		}
	}
	wg.Wait()
	last()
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
