// Package onbridge is `snoopd run --bridge`: snooping on a Linux bridge, which goes on as its owner has set it.
//
// The bridge keeps its own snooping and querier. It sees every report, and none of snoopd's queries, so it filters
// just when it would without snoopd. In prune mode snoopd only subtracts from what the bridge sends, and only where
// it knows that nobody wants it. The rest of the switch meets this package as a Snooper, through small interfaces.
//
//	members.go, layout.go     which ports the bridge has, and the mode      reconcile.Layout
//	endpoint.go               the programs on an interface                  datapath.Datapath
//	listener.go, passage.go   copies of control frames, for the engine
//	ledger.go                 what snoopd has heard                         loop.Witness
//	follow.go, assess.go      the bridge's table, held against the ledger   loop.Overrides
//	keep.go                   snoopd's static groups, in the bridge's table
//	seed.go, localgroups.go   memberships that are known without a report
//	moves.go                  guests that move, by the bridge's MAC table
//	view.go, status.go        what `why` and `status` say
package onbridge

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"snoopd/bpf"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/events"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/loop"
	"snoopd/fdb"
)

// pausedAfter is how long the programs go on without a heartbeat. They then leave every frame to the bridge.
const pausedAfter = 3 * time.Second

// Deps is what a Snooper shares with the rest of the switch.
type Deps struct {
	datapath.Deps
	Events *events.Stream
	// Owner marks the tc filters that a kill may leave.
	Owner string
}

// Snooper is snoopd on one Linux bridge.
type Snooper struct {
	*Datapath
	*Planner
	*ledger
	follower *follower
	busy     busyDetector
	moves    *moveFinder

	subscriptions []io.Closer // to the bridge's tables
}

// current holds the layout that is in effect. Any goroutine may load it, and none changes what it points to.
type current = atomic.Pointer[layout]

// New loads the programs, and returns the table that they mirror. The error may be a datapath.UnavailableError.
func New(deps Deps) (*Snooper, *fdb.Table, error) {
	programs, err := bpf.LoadBridged()
	if err != nil {
		return nil, nil, datapath.UnavailableError{Cause: err}
	}
	kernel, table, err := datapath.KernelOf(programs, deps.Deps)
	if err != nil {
		return nil, nil, err
	}

	inEffect := &current{}
	inEffect.Store(&layout{})

	s := &Snooper{}
	s.follower = newFollower(inEffect, deps.Events)
	s.ledger = newLedger(inEffect, s.follower.wake)
	s.Planner = &Planner{deps: deps, programs: programs, inEffect: inEffect, follower: s.follower}

	listener, err := startListener(programs, table, deps.Deps, inEffect, s.ledger)
	if err != nil {
		kernel.Close()
		return nil, nil, err
	}
	s.Datapath = &Datapath{Kernel: kernel, programs: programs, deps: deps, inEffect: inEffect, listener: listener}
	s.follower.ledger = s.ledger
	s.follower.listener = listener

	s.moves = newMoveFinder(inEffect, deps.Moves)
	if err := s.subscribe(); err != nil {
		s.Close()
		return nil, nil, err
	}
	return s, table, nil
}

func (s *Snooper) subscribe() error {
	groups, err := linuxbridge.FollowMulticast(s.follower.wake)
	if err != nil {
		return err
	}
	s.subscriptions = append(s.subscriptions, groups)

	stations, err := linuxbridge.FollowStations(s.moves.learned)
	if err != nil {
		return err
	}
	s.subscriptions = append(s.subscriptions, stations)
	return nil
}

// Heartbeat returns what the loop is to call. Before the first beat, the programs leave every frame to the bridge.
func (s *Snooper) Heartbeat() loop.Heartbeat {
	return loop.Heartbeat{Beat: func() { s.Datapath.programs.FloodAfter(pausedAfter) }, Lasts: pausedAfter}
}

// SetLoop must come before the first Plan.
func (s *Snooper) SetLoop(l *loop.Loop) { s.follower.loop = l }

// Refresh reads the bridge's multicast table, and acts on it. It must be called once before the loop runs.
func (s *Snooper) Refresh() error { return s.follower.refresh() }

// Follow keeps up with the bridge's multicast table and this machine's groups until quit closes. The loop must be running.
func (s *Snooper) Follow(quit <-chan struct{}) {
	s.follower.events.Warn(s.follower.seed())
	s.follower.events.Warn(s.moves.readTable())

	var workers sync.WaitGroup
	workers.Go(func() { (&localGroups{follower: s.follower}).run(quit) })
	workers.Go(func() { s.follower.run(quit) })
	workers.Wait()
}

// Close lets go of the programs, once the interfaces have been released.
func (s *Snooper) Close() {
	for _, subscription := range s.subscriptions {
		_ = subscription.Close() // it was only read
	}
	s.close()
}

// SweepBridge calls remove with each MAC address that the bridge has learned on a port,
// and removes those for which it returns true.
func (s *Snooper) SweepBridge(remove func(port string, st linuxbridge.Station) bool) error {
	l := s.follower.inEffect.Load()
	return linuxbridge.SweepStations(l.bridge.Index, func(st linuxbridge.Station) bool {
		p := l.byIndex[st.Port]
		return p != nil && remove(p.Name, st)
	})
}
