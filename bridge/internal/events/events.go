// Package events owns the stream of a switch's events, and its log. Any goroutine
// may publish, and none waits for a reader.
package events

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"snoopd/snoop"
)

const (
	subscriptionBuffer = 4096

	// Hosts can cause most log lines, so all are limited.
	logBurst = 50
	logEvery = time.Second
)

// Subscription is a stream of events. The switch never waits for its reader.
type Subscription struct {
	// C is closed when the switch stops.
	C <-chan snoop.Event

	c      chan snoop.Event
	wants  func(snoop.EventKind) bool
	missed atomic.Uint64
	from   *Stream
}

// Missed returns how many events did not fit in C since the last call.
func (sub *Subscription) Missed() uint64 { return sub.missed.Swap(0) }

// Close ends the subscription.
func (sub *Subscription) Close() {
	sub.from.mu.Lock()
	defer sub.from.mu.Unlock()
	sub.from.subs = slices.DeleteFunc(sub.from.subs, func(other *Subscription) bool { return other == sub })
}

// Stream passes events to their subscribers. The zero Stream is ready.
type Stream struct {
	mu     sync.Mutex
	subs   []*Subscription
	closed bool
}

// Subscribe returns all events from now on.
func (e *Stream) Subscribe() *Subscription {
	return e.subscribe(func(snoop.EventKind) bool { return true })
}

func (e *Stream) subscribe(wants func(snoop.EventKind) bool) *Subscription {
	c := make(chan snoop.Event, subscriptionBuffer)
	sub := &Subscription{C: c, c: c, wants: wants, from: e}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		close(c)
	} else {
		e.subs = append(e.subs, sub)
	}
	return sub
}

// Publish passes events on.
func (e *Stream) Publish(events ...snoop.Event) {
	if len(events) == 0 {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, sub := range e.subs {
		for i := range events {
			if !sub.wants(events[i].Kind) {
				continue
			}
			select {
			case sub.c <- events[i]:
			default:
				sub.missed.Add(1)
			}
		}
	}
}

// Close ends all subscriptions.
func (e *Stream) Close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, sub := range e.subs {
		close(sub.c)
	}
	e.subs, e.closed = nil, true
}

// Announce publishes an event that happens now.
func (e *Stream) Announce(kind snoop.EventKind, port, cause string) {
	e.Publish(snoop.Event{Time: time.Now(), Kind: kind, Port: port, Cause: cause})
}

// Complain reports an error that nobody waits for.
func (e *Stream) Complain(err error) {
	if err != nil {
		e.Announce(snoop.EventWarning, "", err.Error())
	}
}

// isLogged leaves out single joins and refusals: the warnings sum those up.
func isLogged(kind snoop.EventKind) bool {
	switch kind {
	case snoop.EventJoin, snoop.EventChange, snoop.EventLeave, snoop.EventExpiry, snoop.EventLimit, snoop.EventRefused:
		return false
	}
	return true
}

// SubscribeLogged returns the events from now on that belong in a log.
func (e *Stream) SubscribeLogged() *Subscription { return e.subscribe(isLogged) }

// Log logs the events at a bounded rate, until the stream closes.
func (sub *Subscription) Log(log *slog.Logger) {
	limiter := rate.NewLimiter(rate.Every(logEvery), logBurst)
	for ev := range sub.C {
		if !limiter.Allow() {
			sub.missed.Add(1)
			continue
		}
		level, attrs := slog.LevelInfo, []slog.Attr{slog.String("event", string(ev.Kind))}
		if ev.Kind == snoop.EventWarning {
			level, attrs = slog.LevelWarn, nil
		}
		if ev.Port != "" {
			attrs = append(attrs, slog.String("port", ev.Port))
		}
		if ev.VLAN != 0 {
			attrs = append(attrs, slog.Int("vlan", int(ev.VLAN)))
		}
		if ev.Host.IsValid() {
			attrs = append(attrs, slog.String("address", ev.Host.String()))
		}
		if n := sub.Missed(); n > 0 {
			attrs = append(attrs, slog.Uint64("lines_suppressed", n))
		}
		log.LogAttrs(context.Background(), level, ev.Cause, attrs...)
	}
}
