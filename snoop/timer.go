package snoop

import (
	"container/heap"
	"math"
	"time"
)

// instant is a time on the engine's clock, which starts above zero: a timer of
// 0 is not running.
type instant = time.Duration

const never instant = math.MaxInt64

// A caller that misses a deadline by more than stallThreshold was paused. No queries
// went out meanwhile, so that time must not count against the hosts.
const stallThreshold = 200 * time.Millisecond

// clock turns the caller's time into instants. It never runs backwards.
type clock struct {
	epoch time.Time // instant 0
	now   instant
}

func newClock(now time.Time) clock {
	return clock{epoch: now.Add(-time.Second), now: time.Second}
}

// moveTo sets the clock. After a pause it moves only as far as the deadline that was missed.
func (c *clock) moveTo(now time.Time, deadline instant) {
	t := now.Sub(c.epoch)
	due := max(deadline, c.now)
	if due != never && t-due > stallThreshold {
		c.epoch = c.epoch.Add(t - due)
		t = due
	}

	c.now = max(c.now, t)
}

// secondsUntil returns the time left on a timer, to a tenth of a second.
func (c *clock) secondsUntil(t instant) float64 {
	if t <= c.now || t == never {
		return 0
	}

	left := (t - c.now).Round(time.Second / 10)
	return float64(left.Milliseconds()) / 1000
}

// timer is an item's place in a timers heap. Each item has one, set to the
// earliest of its protocol timers.
type timer struct {
	at    instant
	index int // position in the heap plus one; 0 outside it
}

func (t *timer) slot() *timer { return t }

type timed interface{ slot() *timer }

// timers is a heap of items, with the earliest timer first.
type timers[T timed] []T

func (h timers[T]) Len() int           { return len(h) }
func (h timers[T]) Less(i, j int) bool { return h[i].slot().at < h[j].slot().at }

func (h timers[T]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot().index = i + 1
	h[j].slot().index = j + 1
}

func (h *timers[T]) Push(x any) {
	item := x.(T)
	*h = append(*h, item)
	item.slot().index = len(*h)
}

func (h *timers[T]) Pop() any {
	var none T
	last := len(*h) - 1
	item := (*h)[last]

	(*h)[last] = none
	*h = (*h)[:last]
	item.slot().index = 0
	return item
}

// set moves item's timer to at. Setting it to never stops it.
func (h *timers[T]) set(item T, at instant) {
	t := item.slot()
	t.at = at

	switch {
	case t.index == 0 && at != never:
		heap.Push(h, item)
	case t.index != 0 && at == never:
		heap.Remove(h, t.index-1)
	case t.index != 0:
		heap.Fix(h, t.index-1)
	}
}

// wake makes item's timer fire no later than at. Most reports only extend a
// timer, so it is cheaper to fire early and look again.
func (h *timers[T]) wake(item T, at instant) {
	if t := item.slot(); t.index == 0 || at < t.at {
		h.set(item, at)
	}
}

func (h timers[T]) next() instant {
	if len(h) == 0 {
		return never
	}
	return h[0].slot().at
}

// earliest returns the first of the timers that are running, or never.
func earliest(timers ...instant) instant {
	first := never
	for _, t := range timers {
		if t != 0 {
			first = min(first, t)
		}
	}
	return first
}

// isDue reports whether a timer is running and has run out.
func isDue(timer, now instant) bool { return timer != 0 && timer <= now }
