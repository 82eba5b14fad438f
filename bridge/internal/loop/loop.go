// Package loop owns the protocol engine and the forwarding tables, and joins the
// one to the other. It cannot reach an interface: it is told of ports, and hands
// its own frames to a function.
//
// One goroutine runs the loop. Any other may call its methods, which wait for
// their turn on it. Before Run they act at once, and are for the starting goroutine.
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

// pageSize is how many rows a listing takes from the engine in one turn.
const pageSize = 256

// ErrClosed is returned by the methods of a loop that has stopped.
var ErrClosed = errors.New("the switch has stopped")

// Journal is told when there is something new to save.
type Journal interface {
	Touch()
	// Outdate comes before a change of forwarding reaches the table.
	Outdate()
}

// NoJournal saves nothing.
type NoJournal struct{}

// Touch implements Journal.
func (NoJournal) Touch() {}

// Outdate implements Journal.
func (NoJournal) Outdate() {}

// Surroundings is all that a loop can reach. Its functions must not block.
type Surroundings struct {
	Table   *fdb.Table
	Events  *events.Stream
	Journal Journal
	Send    func(port int, frame []byte)
	// ForgotStations is called when some in the MAC table no longer count.
	ForgotStations func()
	Heartbeat      Heartbeat
}

// Loop is the engine, the tables and their goroutine.
type Loop struct {
	out Surroundings

	running bool // set before any other goroutine calls
	turns   chan *turn
	calls   chan func()
	stop    chan struct{}
	stopped chan struct{}

	state // reached only from functions given to do, and from serve
}

// state is what the loop's goroutine owns.
type state struct {
	engine       *snoop.Engine
	setup        Setup
	ports        []*port // in the order shown
	byID         [fdb.MaxPorts]*port
	settings     fdb.Settings
	unregistered fdb.PortSet
	serviceTags  [fdb.NumVLANs]bool // the VLAN was last heard with an 802.1ad tag
	loops        loops
	lastBeat     time.Time

	added  []static.Group // by EditStatic
	static map[static.Key]snoop.Filter
}

// New returns a loop without ports.
func New(cfg snoop.Config, out Surroundings) *Loop {
	return &Loop{
		out: out, state: state{engine: snoop.New(time.Now(), cfg), setup: Setup{Snoop: cfg}, loops: newLoops()},
		turns: make(chan *turn, 4*fdb.MaxPorts), calls: make(chan func()), stop: make(chan struct{}), stopped: make(chan struct{}),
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

func (l *Loop) run() {
	defer close(l.stopped)
	var beats <-chan time.Time
	if l.out.Heartbeat.Beat != nil {
		ticker := time.NewTicker(beatEvery)
		defer ticker.Stop()
		beats = ticker.C
		l.lastBeat = time.Now()
		l.out.Heartbeat.Beat()
	}
	timer := time.NewTimer(0)
	var armed time.Time
	for {
		select {
		case t := <-l.turns:
			l.serve(t)
		case call := <-l.calls:
			call()
		case <-timer.C:
			armed = time.Time{}
			l.engine.Advance(time.Now())
			l.probeLoops(time.Now())
		case <-beats:
			l.beat(time.Now())
		case <-l.stop:
			return
		}
		l.apply()
		if due, ok := l.deadline(); ok && (armed.IsZero() || due.Before(armed)) {
			armed = due
			timer.Reset(time.Until(due))
		}
	}
}

func (l *Loop) deadline() (time.Time, bool) {
	due, ok := l.engine.Deadline()
	if probe := l.loops.nextProbe; !probe.IsZero() && (!ok || probe.Before(due)) {
		return probe, true
	}
	return due, ok
}

// do runs f as the owner of the engine, applies its output and waits for both.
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
func (l *Loop) try(f func(now time.Time) error) (err error) {
	if closed := l.do(func(now time.Time) { err = f(now) }); closed != nil {
		return closed
	}
	return err
}

// Alive returns once the loop has shown that it is serving.
func (l *Loop) Alive() error { return l.do(func(time.Time) {}) }

// apply carries out what the engine has produced.
func (l *Loop) apply() {
	out, table := l.engine.Drain(), l.out.Table
	if len(out.Changes) > 0 {
		l.out.Journal.Outdate()
	}
	for i := range out.Changes {
		if c := &out.Changes[i]; c.Forwarding != nil {
			l.setForwarding(c.VLAN, c.Forwarding)
		} else {
			table.Update(c.VLAN, c.Group, int(c.Port), fdb.Filter(c.Old), fdb.Filter(c.New))
		}
	}
	table.Flush()
	for _, send := range out.Sends {
		l.send(send)
	}
	for i := range out.Events {
		if out.Events[i].Kind == snoop.EventTopology {
			l.forgetStations(fdb.AllPorts())
			table.SetSettings(l.settings)
		}
	}
	l.out.Events.Publish(out.Events...)
}

func (l *Loop) setForwarding(vlan uint16, f *snoop.Forwarding) {
	v := l.out.Table.VLAN(vlan)
	m := fdb.Multicast{NoSnooping: !f.Snooping, Unregistered: l.unregistered, Routers: portSet(f.Routers)}
	if !f.FloodAll {
		m.Filtered = fdb.AllPorts().AndNot(portSet(f.Always).Or(portSet(f.Outside)))
	}
	v.Multicast[f.Family] = m
	l.out.Table.SetVLAN(vlan, v)
}

func portSet(ports []snoop.Port) (set fdb.PortSet) {
	for _, p := range ports {
		set = set.With(int(p), true)
	}
	return set
}

// forgetStations takes effect with the next SetSettings.
func (l *Loop) forgetStations(ports fdb.PortSet) {
	for port := range ports.All {
		l.settings.Ports[port].Epoch++
	}
	l.out.ForgotStations()
}

// StationMoved tells the engine of a move, and looks whether a loop has caused it.
func (l *Loop) StationMoved(move fdb.Move) {
	_ = l.do(func(now time.Time) { // no matter once it has stopped
		l.engine.StationMoved(now, snoop.Port(move.Port), move.VLAN)
		l.sendProbe(now, l.byID[move.Port], move.VLAN)
	})
}

// RetryMirror has another go at the entries that the kernel had no room for.
func (l *Loop) RetryMirror() {
	for again := true; again; {
		if l.do(func(time.Time) { again = l.out.Table.Retry() }) != nil {
			return
		}
	}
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
	for more := true; more; page = page[:0] {
		err := l.do(func(time.Time) {
			for more && len(page) < pageSize {
				var row T
				row, more = next()
				if more {
					page = append(page, row)
				}
			}
		})
		if err == nil {
			err = use(page)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
