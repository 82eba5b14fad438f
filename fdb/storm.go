package fdb

import (
	"sync"
	"time"
)

// stormCounter counts a port's flooded frames in windows of one second. A window
// begins with the first such frame after the end of the previous window.
type stormCounter struct {
	mu        sync.Mutex
	windowEnd time.Duration
	frames    uint32
}

// Police counts a frame whose verdict is Limited, and drops the frame if its port
// is past its StormLimit. now is on the clock that Decide is given.
func (t *Table) Police(port int, now time.Duration, v *Verdict) {
	counter := &t.storms[port]
	counter.mu.Lock()
	defer counter.mu.Unlock()

	if now >= counter.windowEnd {
		counter.windowEnd = now + time.Second
		counter.frames = 0
	}
	counter.frames++

	if counter.frames > t.Settings().Ports[port].StormLimit {
		v.Drop = DropStorm
		v.Ports = PortSet{}
		v.TooBig = PortSet{}
	}
}
