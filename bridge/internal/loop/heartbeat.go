package loop

import "time"

const beatEvery = 500 * time.Millisecond

// Heartbeat tells a datapath that the loop is serving. The zero Heartbeat is for a datapath that need not know.
type Heartbeat struct {
	Beat func() // called twice a second
	// Lasts is how long the datapath filters after a beat. After that it floods streams and control messages.
	Lasts time.Duration
}

// beat sends a heartbeat. If the last one may have run out, joins may have gone
// unheard, so the engine first floods the ports and begins a resync.
func (l *Loop) beat(now time.Time) {
	if now.Sub(l.lastBeat) > l.deps.Heartbeat.Lasts-beatEvery {
		l.engine.Bypassed(now)
		l.apply()
	}

	l.lastBeat = now
	l.deps.Heartbeat.Beat()
}
