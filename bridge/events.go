package bridge

import (
	"snoopd/bridge/internal/events"
	"snoopd/snoop"
)

// Subscription is a stream of events. The switch never waits for its reader.
type Subscription struct {
	// C is closed when the switch stops.
	C <-chan snoop.Event

	inner *events.Subscription
}

// Subscribe returns a subscription to all later events.
func (s *Switch) Subscribe() *Subscription {
	inner := s.events.Subscribe()
	return &Subscription{C: inner.C, inner: inner}
}

// Missed returns how many events did not fit in C since the last call.
func (sub *Subscription) Missed() uint64 { return sub.inner.Missed() }

// Close ends the subscription.
func (sub *Subscription) Close() { sub.inner.Close() }
