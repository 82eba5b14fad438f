package loop

import "time"

const beatEvery = 500 * time.Millisecond

// Heartbeat tells a datapath that the loop is serving. The zero Heartbeat is for one that need not know.
type Heartbeat struct {
	Beat func() // called twice a second
	// Lasts is how long the datapath filters after a beat. It then floods streams and control messages.
	Lasts time.Duration
}

// beat has the ports flooded before the datapath filters again, if the last beat may have run out.
func (l *Loop) beat(now time.Time) {
	if now.Sub(l.lastBeat) > l.out.Heartbeat.Lasts-beatEvery {
		l.engine.Bypassed(now)
		l.apply()
	}
	l.lastBeat = now
	l.out.Heartbeat.Beat()
}
