package fdb

import (
	"sync"
	"time"
)

// storm counts a port's flooded frames, in seconds that each begin with one.
type storm struct {
	mu    sync.Mutex
	until time.Duration
	count uint32
}

// Police counts a frame whose verdict is Limited, and drops it if that is past
// its port's StormLimit. now is on the clock that Decide is given.
func (t *Table) Police(port int, now time.Duration, v *Verdict) {
	s := &t.storms[port]
	s.mu.Lock()
	defer s.mu.Unlock()
	if now >= s.until {
		s.until, s.count = now+time.Second, 0
	}
	s.count++
	if s.count > t.Settings().Ports[port].StormLimit {
		v.Drop, v.Ports, v.TooBig = DropStorm, PortSet{}, PortSet{}
	}
}
