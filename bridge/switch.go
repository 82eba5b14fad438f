// Package bridge is the running switch: its ports and their sockets, link
// events, and the loop that joins the protocol engine to the forwarding tables.
package bridge

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"snoopd/bpf"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Switch is a running switch. Its methods may be called from any goroutine.
type Switch struct {
	// Fixed by Start.
	started time.Time
	log     *slog.Logger
	table   *fdb.Table
	kernel  *bpf.Datapath // nil on the packet datapath
	store   *store        // nil unless hitless
	running bool          // the loop has started

	wires    wires
	events   events
	moves    *moves
	watchers watchers
	stations atomic.Int64 // at the last sweep

	turns    chan *turn
	calls    chan func()
	sweepNow chan struct{}
	stop     chan struct{} // ends the loop
	stopped  chan struct{}
	quit     chan struct{} // ends the workers, which use the loop
	workers  sync.WaitGroup
	closing  sync.Once

	// Owned by the loop.
	engine       *snoop.Engine
	settings     fdb.Settings
	unregistered fdb.PortSet
	serviceTags  [fdb.NumVLANs]bool // the VLAN was last heard with an 802.1ad tag

	// admin orders the slow work on interfaces, which the loop never waits for.
	// A function given to do may use what it guards while its caller holds it.
	admin   sync.Mutex
	closed  bool
	cfg     Config
	path    pathState
	links   links
	ports   []*port // in the order shown
	refused map[string]refusal
	added   []StaticGroup // by AddStatic
	static  map[staticKey]snoop.Filter
	lastMAC macOverflow
}

// Start takes the ports and begins to switch. If it fails, the interfaces are as they were.
func Start(cfg Config) (*Switch, error) {
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	if cfg.Datapath == "" {
		cfg.Datapath = Auto
	}
	if err := checkCapabilities(cfg); err != nil {
		return nil, err
	}
	if cfg.Datapath == Packet {
		if cfg.Hitless {
			return nil, errors.New("--hitless needs the xdp or tc datapath: with packet, the process itself moves the frames")
		}
		return start(cfg, pathState{Packet, reasonAsked, false})
	}
	s, err := start(cfg, pathState{TC, reasonAsked, false})
	if unfit, ok := errors.AsType[kernelError](err); ok {
		if cfg.Datapath == Auto {
			return start(cfg, pathState{Packet, "BPF is not available: " + unfit.Error(), true})
		}
		return nil, fmt.Errorf("cannot use the %s datapath: %w; --datapath auto picks one that works", cfg.Datapath, err)
	}
	return s, err
}

func start(cfg Config, path pathState) (_ *Switch, err error) {
	s := &Switch{
		started: time.Now(), log: cfg.Log, path: path, moves: newMoves(),
		turns: make(chan *turn, 4*MaxPorts), calls: make(chan func()), sweepNow: make(chan struct{}, 1),
		stop: make(chan struct{}), stopped: make(chan struct{}), quit: make(chan struct{}),
		links: links{}, refused: map[string]refusal{}, static: map[staticKey]snoop.Filter{},
	}
	defer func() {
		if err != nil {
			close(s.quit)
			close(s.stopped)
			err = errors.Join(err, s.release(func(a *attachment) bool { return a.inherited }))
		}
	}()
	logged := s.events.subscribe(isLogged)
	updates, err := s.links.watch(s.quit)
	if err != nil {
		return nil, err
	}
	if cfg.Hitless {
		if s.store, err = openStore(cfg.StateDir); err != nil {
			return nil, err
		}
	}
	if err := s.loadKernel(); err != nil {
		return nil, err
	}
	cfg.Snoop.LinkLocal = s.links.linkLocal(cfg)
	s.engine = snoop.New(time.Now(), cfg.Snoop)

	// The tables are whole before a program is attached: it may be replacing a live one.
	change, err := s.plan(cfg, true)
	if err != nil {
		return nil, err
	}
	s.commit(change)
	s.restore()
	if err := s.attachAll(); err != nil {
		return nil, err
	}
	s.dropStrays()

	s.running = true
	go s.loop()
	go s.logEvents(logged) // not waited for: it may be stuck on a full pipe
	s.workers.Go(func() { s.followLinks(updates) })
	s.workers.Go(s.housekeep)
	s.workers.Go(s.followMoves)
	if s.kernel != nil {
		s.workers.Go(s.followXDPFeatures)
	}
	if s.store != nil {
		s.workers.Go(s.keepSaved)
	}
	return s, nil
}

// persistent reports whether the kernel programs outlive the process.
func (s *Switch) persistent() bool { return s.store != nil && s.kernel != nil }

// Reload applies the differences between cfg and the running configuration, and
// keeps what was learned. If it fails, nothing has changed.
func (s *Switch) Reload(cfg Config) error {
	if err := s.lock(); err != nil {
		return err
	}
	defer s.admin.Unlock()
	if cfg.Datapath == "" {
		cfg.Datapath = Auto
	}
	switch old := s.cfg; {
	case cfg.Hitless != old.Hitless || cfg.Hitless && cfg.StateDir != old.StateDir:
		return errors.New("hitless and state_dir cannot change in a reload; restart snoopd")
	case cfg.Datapath != old.Datapath && cfg.Datapath != Auto && (cfg.Datapath == Packet) != (s.kernel == nil):
		return fmt.Errorf("datapath cannot change from %s to %s in a reload; restart snoopd", s.path.name, cfg.Datapath)
	}
	cfg.Snoop.LinkLocal = s.cfg.Snoop.LinkLocal
	clear(s.refused)
	if err := s.reconcile(cfg, true); err != nil {
		return err
	}
	s.announce(snoop.EventReload, "", "the configuration was reloaded")
	return nil
}

// Alive returns once the engine has shown that it is serving.
func (s *Switch) Alive() error { return s.do(func(time.Time) {}) }

// Close stops the switch and puts the interfaces back. A hitless switch saves
// its state instead, and leaves the kernel forwarding.
func (s *Switch) Close() error { return s.shutdown(s.persistent()) }

// Detach is Close, but leaves nothing behind even of a hitless switch.
func (s *Switch) Detach() error {
	err := s.shutdown(false)
	if s.store != nil {
		err = errors.Join(err, discardState(s.store.dir))
	}
	return err
}

func (s *Switch) shutdown(leaveForwarding bool) (err error) {
	s.closing.Do(func() {
		close(s.quit)
		s.workers.Wait()
		if s.store != nil {
			s.save()
		}
		s.admin.Lock()
		defer s.admin.Unlock()
		s.closed = true
		close(s.stop)
		<-s.stopped
		s.events.close()
		err = s.release(func(*attachment) bool { return leaveForwarding })
	})
	return err
}

// release lets go of all that the switch holds. keep selects the interfaces on
// which a hitless switch goes on forwarding.
func (s *Switch) release(keep func(*attachment) bool) error {
	err := s.releaseAll(s.attachments(), keep)
	if s.kernel != nil {
		s.kernel.Close()
	}
	s.store.close()
	return err
}
