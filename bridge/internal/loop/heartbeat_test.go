package loop

import (
	"testing"
	"time"
)

func TestOnlyAPauseThatOutlastsABeatFloods(t *testing.T) {
	inBubble(t, func(b *bench) {
		floodedAtBeat := false
		pause := func(length time.Duration) {
			b.check(b.do(func(now time.Time) {
				b.lastBeat = now.Add(-length)
				b.deps.Heartbeat = Heartbeat{Lasts: 3 * time.Second, Beat: func() {
					floodedAtBeat = !b.deps.Table.VLAN(0).Multicast[0].Filtered.Has(0)
				}}
				b.beat(now)
			}))
		}
		pause(2 * time.Second)
		b.routes()
		pause(3 * time.Second)
		b.routes(0, 1, 2)
		if !floodedAtBeat {
			t.Error("the datapath was told to filter before the ports were flooded")
		}
		time.Sleep(2 * time.Second)
		b.routes()
	})
}
