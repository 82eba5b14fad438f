package onbridge

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"snoopd/bridge/internal/events"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/loop"
	"snoopd/fdb"
	"snoopd/snoop"
)

// The table is read whole: after each change that the kernel announces, and regularly for the renewals that it does not.
// A large table is read less often, so that this never takes more than a few percent of a core.
const (
	readEvery    = time.Second
	delayEachRow = time.Millisecond

	rowsASecond = 10000
	rowsAtOnce  = 10000
	rowsInARead = 100 // what a reading costs beside its rows
)

// follower keeps the loop's overrides, and what snoopd writes to the bridge, in step with the bridge's multicast table.
type follower struct {
	inEffect *current
	events   *events.Stream
	loop     *loop.Loop
	ledger   *ledger
	listener *listener

	woken   chan struct{} // holds a value while a refresh is wanted
	running atomic.Bool   // and so is the loop
	latest  atomic.Pointer[reading]

	mu     sync.Mutex // one refresh at a time
	keeper keeper
}

// reading is the outcome of one refresh. It does not change.
type reading struct {
	layout *layout
	table  *linuxbridge.Multicast
	assessment

	since     map[portFamily]time.Time // when each exception began
	unwritten error                    // why the bridge lacks one of snoopd's static groups
}

func newFollower(inEffect *current, stream *events.Stream) *follower {
	f := &follower{inEffect: inEffect, events: stream, woken: make(chan struct{}, 1)}
	f.latest.Store(&reading{layout: inEffect.Load(), table: &linuxbridge.Multicast{}})
	return f
}

// wake asks for a refresh, and never blocks.
func (f *follower) wake() { signal(f.woken) }

func (f *follower) run(quit <-chan struct{}) {
	f.running.Store(true)
	budget := rate.NewLimiter(rowsASecond, rowsAtOnce)

	for {
		rows := f.latest.Load().table.Rows
		select {
		case <-quit:
			return
		case <-f.woken:
		case <-time.After(readEvery + time.Duration(rows)*delayEachRow):
		}

		var delay time.Duration
		for owed := rows + rowsInARead; owed > 0; owed -= rowsAtOnce {
			delay = budget.ReserveN(time.Now(), min(owed, rowsAtOnce)).Delay()
		}
		select {
		case <-quit:
			return
		case <-time.After(delay):
		}

		f.events.Warn(f.refresh())
	}
}

func (f *follower) refresh() error {
	f.mu.Lock()
	defer f.mu.Unlock()

	l := f.inEffect.Load()
	table, err := linuxbridge.ReadMulticast(l.bridge.Index)
	if err != nil {
		return err
	}
	engine, err := f.loop.Tables()
	if err != nil {
		return ignoreClosed(err)
	}

	next := &reading{layout: l, table: table}
	if l.mode != Watch {
		next.unwritten = f.keeper.keep(l, table, engine.Static, f.ledger)
	}

	before := f.latest.Load()
	heard := hearing{lastHeard: f.ledger.lastHeard, dropsQueries: f.ledger.dropsQueries}
	next.assessment = f.assess(assessor{layout: l, table: table, engine: engine, hearing: heard}, before)
	next.since = map[portFamily]time.Time{}
	for key := range next.exceptions {
		next.since[key] = table.ReadAt
		if began, lasts := before.since[key]; lasts {
			next.since[key] = began
		}
	}

	f.ledger.keepOnly(table)
	f.latest.Store(next)
	f.announce(before, next)

	if l.mode == Watch {
		return nil
	}
	return ignoreClosed(f.loop.Override(next.overrides))
}

func ignoreClosed(err error) error {
	if errors.Is(err, loop.ErrClosed) {
		return nil
	}
	return err
}

// assess takes no message for unheard that is only waiting for the engine. The programs sight a message
// before the bridge gets it, so whatever made an entry is in the listener's hands by now.
func (f *follower) assess(a assessor, before *reading) assessment {
	first := a.assess()

	var suspects fdb.PortSet
	for key, why := range first.exceptions {
		suspects = suspects.With(key.port, suspects.Has(key.port) || why.deaf)
	}
	for _, e := range first.unheard {
		suspects = suspects.With(e.port, true)
	}
	if suspects.Empty() || !f.running.Load() {
		return first
	}

	// A port that is behind with its control frames is taken to be as deaf as it was.
	behind := f.listener.catchUp(suspects)
	lastHeard := a.lastHeard
	a.lastHeard = func(port int, about subject) time.Time {
		if behind.Has(port) && !before.exceptions[portFamily{port, linuxbridge.FamilyOf(about.Group)}].deaf {
			return a.table.ReadAt
		}
		return lastHeard(port, about)
	}
	return a.assess()
}

// announce makes events of what the bridge has begun or ceased to do.
func (f *follower) announce(before, next *reading) {
	if !f.running.Load() || before.table.Index != next.table.Index {
		return
	}

	for vlan, snooping := range next.table.Each {
		for _, family := range families {
			reason := snooping.FloodReason(family)
			if reason == before.table.In(vlan).FloodReason(family) {
				continue
			}
			if reason == "" {
				reason = "the bridge has a querier, and filters"
			}

			cause := fmt.Sprintf("%s (%v)", reason, snoop.Family(family))
			f.events.Publish(snoop.Event{Time: next.table.ReadAt, Kind: snoop.EventQuerier, VLAN: vlan, Cause: cause})
		}
	}

	// The engine tells of the joins and leaves that it hears.
	if next.layout.mode == Watch {
		f.announceEntries(next, before, snoop.EventJoin, "the bridge has added an entry, with no report that snoopd heard")
		f.announceEntries(before, next, snoop.EventExpiry, "the bridge has dropped its entry")
	}
}

// announceEntries makes an event of each unheard entry of one reading that the other reading's table lacks.
func (f *follower) announceEntries(in, notIn *reading, kind snoop.EventKind, cause string) {
	announced := map[portEntry]bool{}
	for _, e := range in.unheard {
		p := in.layout.byNumber[e.port]
		if announced[e] || len(notIn.table.EntriesOf(p.index, e.GroupKey)) > 0 {
			continue
		}

		announced[e] = true
		f.events.Publish(snoop.Event{Time: time.Now(), Kind: kind, VLAN: e.VLAN, Port: p.Name, Group: e.Group, Cause: cause})
	}
}
