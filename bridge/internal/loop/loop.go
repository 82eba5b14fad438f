// Package loop runs the protocol engine, and keeps the forwarding tables in step with it.
// It is the only owner of both. It never touches an interface, so it never waits for
// netlink: it is told about the ports, and hands the frames that it sends to a function.
//
// One goroutine runs the loop. Any other may call its methods, which wait for their turn
// on that goroutine. Before Run they act at once, and only the starting goroutine may call them.
package loop

import (
	"errors"
	"iter"
	"time"

	"snoopd/bridge/internal/events"
	"snoopd/bridge/internal/static"
	"snoopd/fdb"
	"snoopd/snoop"
)

const (
	// pageSize is how many rows a listing takes from the engine in one turn.
	pageSize = 256
	// maxTurns is the length of the queue of turns. An inbox has one turn at most, so it is never full.
	maxTurns = 4 * fdb.MaxPorts
)

// ErrClosed is returned by the methods of a loop that has stopped.
var ErrClosed = errors.New("the switch has stopped")

// Journal is told when the saved state falls behind the engine's.
type Journal interface {
	// Touch says that there is something new to save.
	Touch()
	// Outdate is called before a change of forwarding reaches the table.
	Outdate()
}

// NoJournal saves nothing.
type NoJournal struct{}

// Touch implements Journal.
func (NoJournal) Touch() {}

// Outdate implements Journal.
func (NoJournal) Outdate() {}

// Deps is all that a loop depends on. Its functions must not block.
type Deps struct {
	Table   *fdb.Table
	Events  *events.Stream
	Journal Journal
	Send    func(port int, frame []byte) (refused bool)
	// ForgotStations is called when entries of the MAC table have become stale, and can be swept.
	ForgotStations func()
	// StormDrops returns a count that grows whenever a port's storm limit drops a frame.
	StormDrops func(port int) uint64
	Heartbeat  Heartbeat
	Witness    Witness // may be nil
}

// Witness follows the control messages, where another party forwards them and makes its own: a Linux bridge.
// The engine then gets copies, and those of different ports may be out of order.
type Witness interface {
	// Heard is given each valid message before the engine is.
	Heard(now time.Time, in *snoop.Input)
	// Allows reports whether one of the engine's messages is to be sent.
	Allows(now time.Time, out *snoop.Send) bool
	// Sent is given each message that was, and told whether the port's egress has dropped it.
	Sent(now time.Time, out *snoop.Send, refused bool)
}

// Loop is the engine, the tables and their goroutine.
type Loop struct {
	deps Deps

	running bool // set before any other goroutine calls
	turns   chan *turn
	calls   chan func()
	stop    chan struct{}
	stopped chan struct{}

	state
}

// state is what the loop's goroutine owns. Other goroutines reach it only through do.
type state struct {
	engine *snoop.Engine
	setup  Setup
	ports  []*port // in the order shown
	byID   [fdb.MaxPorts]*port

	settings     fdb.Settings       // a working copy, which publishSettings gives to the table
	unregistered fdb.PortSet        // the ports with flood_unregistered
	serviceTags  [fdb.NumVLANs]bool // the VLAN was last heard with an 802.1ad tag
	detector     loopDetector
	lastBeat     time.Time

	forwarding map[vlanFamily]fdb.Multicast // as the engine wants it, before the overrides
	overrides  Overrides

	addedStatic []static.Group // by EditStatic
	ownStatic   static.Table   // those and the configured ones; it is replaced, and never changed
	static      static.Table   // those and the overrides, as the engine has them
}

// New returns a loop without ports.
func New(cfg snoop.Config, deps Deps) *Loop {
	return &Loop{
		deps:    deps,
		turns:   make(chan *turn, maxTurns),
		calls:   make(chan func()),
		stop:    make(chan struct{}),
		stopped: make(chan struct{}),
		state: state{
			engine:     snoop.New(time.Now(), cfg),
			setup:      Setup{Snoop: cfg},
			detector:   newLoopDetector(),
			forwarding: map[vlanFamily]fdb.Multicast{},
		},
	}
}

// Run starts the goroutine.
func (l *Loop) Run() {
	l.running = true
	go l.run()
}

// Stop ends the loop, whether or not it ran.
func (l *Loop) Stop() {
	close(l.stop)
	if !l.running {
		close(l.stopped)
	}
	<-l.stopped
}

// Alive returns once the loop has shown that it is serving.
func (l *Loop) Alive() error { return l.do(func(time.Time) {}) }

func (l *Loop) run() {
	defer close(l.stopped)

	var beats <-chan time.Time
	if l.deps.Heartbeat.Beat != nil {
		ticker := time.NewTicker(beatEvery)
		defer ticker.Stop()
		beats = ticker.C

		l.lastBeat = time.Now()
		l.deps.Heartbeat.Beat()
	}

	timer := time.NewTimer(0)
	var armedFor time.Time
	for {
		select {
		case t := <-l.turns:
			l.serve(t)
		case call := <-l.calls:
			call()
		case <-timer.C:
			armedFor = time.Time{}
			l.engine.Advance(time.Now())
			l.probeLoops(time.Now())
		case <-beats:
			l.beat(time.Now())
		case <-l.stop:
			return
		}
		l.apply()

		// The timer is only ever brought forward, since firing early does no harm.
		if due, ok := l.deadline(); ok && (armedFor.IsZero() || due.Before(armedFor)) {
			armedFor = due
			timer.Reset(time.Until(due))
		}
	}
}

// deadline returns the earlier of the engine's deadline and the loop detector's, if either has one.
func (l *Loop) deadline() (time.Time, bool) {
	due, ok := l.engine.Deadline()
	if probe := l.detector.nextProbe; !probe.IsZero() && (!ok || probe.Before(due)) {
		return probe, true
	}
	return due, ok
}

// do runs f as the owner of the engine, applies the engine's output, and waits for both.
func (l *Loop) do(f func(now time.Time)) error {
	done := make(chan struct{})
	call := func() {
		f(time.Now())
		l.apply()
		close(done)
	}

	if !l.running {
		call()
		return nil
	}

	select {
	case l.calls <- call:
		<-done
		return nil
	case <-l.stopped:
		return ErrClosed
	}
}

// try is do for a function that can fail.
func (l *Loop) try(f func(now time.Time) error) error {
	var failure error
	if err := l.do(func(now time.Time) { failure = f(now) }); err != nil {
		return err
	}
	return failure
}

// pages walks a sequence of the engine's a page at a time, so that joins are
// served in between. use runs outside the loop, and must not keep the page.
func pages[T snoop.Membership | snoop.SavedGroup](l *Loop, open func(time.Time) iter.Seq[T], use func([]T) error) error {
	var next func() (T, bool)
	var stop func()
	if err := l.do(func(now time.Time) { next, stop = iter.Pull(open(now)) }); err != nil {
		return err
	}
	defer stop()

	page := make([]T, 0, pageSize)
	fillPage := func(time.Time) {
		page = page[:0]
		for len(page) < pageSize {
			row, ok := next()
			if !ok {
				return
			}
			page = append(page, row)
		}
	}

	for {
		if err := l.do(fillPage); err != nil {
			return err
		}
		if err := use(page); err != nil {
			return err
		}
		if len(page) < pageSize {
			return nil
		}
	}
}
