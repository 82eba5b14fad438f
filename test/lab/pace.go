package lab

import (
	"context"
	"iter"
	"time"
)

// maxLag is how much lost time Ticks makes up for, so that a stall is not followed by a large burst.
const maxLag = 100 * time.Millisecond

// Ticks yields after each period, count times or until ctx ends. It makes up for late wake-ups, which
// on a busy machine would halve the rate of a loop that sleeps.
func Ticks(ctx context.Context, period time.Duration, count int) iter.Seq[int] {
	return func(yield func(int) bool) {
		timer := time.NewTimer(period)
		defer timer.Stop()

		due := time.Now()
		for i := range count {
			if time.Since(due) > period+maxLag {
				due = time.Now().Add(-period)
			}
			due = due.Add(period)
			timer.Reset(time.Until(due))

			select {
			case <-ctx.Done():
				return
			case <-timer.C:
			}
			if !yield(i) {
				return
			}
		}
	}
}
