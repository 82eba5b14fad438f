// Package events passes what happens in a switch to `snoopd monitor` and to the log.
// Any goroutine may publish an event, and none waits for a reader.
package events

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"snoopd/snoop"
)

// subscriptionBuffer is how many events a reader may fall behind before it misses some.
const subscriptionBuffer = 4096

// Stream passes events to their subscribers. The zero Stream is ready.
type Stream struct {
	mu     sync.Mutex
	subs   []*Subscription
	closed bool
}

// Subscription is one reader's share of a Stream.
type Subscription struct {
	// C is closed when the Stream is.
	C <-chan snoop.Event

	queue  chan snoop.Event // the sending side of C
	wants  func(snoop.EventKind) bool
	missed atomic.Uint64
	stream *Stream
}

// Subscribe returns a subscription to all later events.
func (s *Stream) Subscribe() *Subscription {
	return s.subscribe(func(snoop.EventKind) bool { return true })
}

func (s *Stream) subscribe(wants func(snoop.EventKind) bool) *Subscription {
	queue := make(chan snoop.Event, subscriptionBuffer)
	sub := &Subscription{C: queue, queue: queue, wants: wants, stream: s}

	s.mu.Lock()
	defer s.mu.Unlock()

	if s.closed {
		close(queue)
		return sub
	}
	s.subs = append(s.subs, sub)
	return sub
}

// Publish passes events to the subscribers.
func (s *Stream) Publish(events ...snoop.Event) {
	if len(events) == 0 {
		return
	}

	s.mu.Lock()
	defer s.mu.Unlock()

	for _, sub := range s.subs {
		for i := range events {
			sub.offer(&events[i])
		}
	}
}

// Announce publishes an event with the present time.
func (s *Stream) Announce(kind snoop.EventKind, port, cause string) {
	s.Publish(snoop.Event{Time: time.Now(), Kind: kind, Port: port, Cause: cause})
}

// Warn publishes as a warning an error that has no caller to be returned to. err may be nil.
func (s *Stream) Warn(err error) {
	if err != nil {
		s.Announce(snoop.EventWarning, "", err.Error())
	}
}

// Close ends all subscriptions.
func (s *Stream) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()

	for _, sub := range s.subs {
		close(sub.queue)
	}
	s.subs = nil
	s.closed = true
}

// offer queues an event that the subscriber wants, or counts it as missed.
func (sub *Subscription) offer(ev *snoop.Event) {
	if !sub.wants(ev.Kind) {
		return
	}

	select {
	case sub.queue <- *ev:
	default:
		sub.missed.Add(1)
	}
}

// Missed returns how many events did not fit in C since the last call.
func (sub *Subscription) Missed() uint64 { return sub.missed.Swap(0) }

// Close ends the subscription.
func (sub *Subscription) Close() {
	s := sub.stream
	s.mu.Lock()
	defer s.mu.Unlock()

	s.subs = slices.DeleteFunc(s.subs, func(other *Subscription) bool { return other == sub })
}
