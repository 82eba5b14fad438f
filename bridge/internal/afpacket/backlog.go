package afpacket

import (
	"runtime"
	"slices"
	"sync"

	"snoopd/fdb"
)

const (
	maxHelpers = 3
	// Enough batches to keep the others busy while one sender is descheduled.
	maxBacklog = 24
	// And few enough bytes that ports full of large frames stay small.
	maxBacklogBytes = 4 << 20
)

// Backlog shares out the sending for a port whose frames come faster than one
// core can copy them. Each egress port has one sender at a time, and gets the
// batches in order. The lock is this port's alone.
type Backlog struct {
	mu       sync.Mutex
	progress sync.Cond
	batches  []*Batch
	bytes    int
	busy     fdb.PortSet
	helpers  int
}

// Flush sends what b has queued, now or in its turn, and reports whether it kept b.
func (l *Backlog) Flush(b *Batch, outlets *Outlets) (kept bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	behind := b.n == BatchSize
	if b.egress.Empty() || len(l.batches) == 0 && (!behind || b.egress.Len() == 1) {
		b.Flush(outlets)
		return false
	}
	l.progress.L = &l.mu
	l.batches, l.bytes = append(l.batches, b), l.bytes+b.bytes
	o := getOutbox()
	defer outboxes.Put(o)
	for {
		l.recruit(outlets)
		full := len(l.batches) >= maxBacklog || l.bytes > maxBacklogBytes
		if !full && (behind || len(l.batches) == 0) {
			return true
		}
		if !l.step(o, outlets) {
			l.progress.Wait()
		}
	}
}

// recruit sees to it that some helper is there while work is.
func (l *Backlog) recruit(outlets *Outlets) {
	if b, _ := l.next(); b == nil || l.helpers >= min(max(runtime.NumCPU()-1, 1), maxHelpers) {
		return
	}
	l.helpers++
	go func() {
		o := getOutbox()
		defer outboxes.Put(o)
		l.mu.Lock()
		defer l.mu.Unlock()
		for l.step(o, outlets) {
		}
		l.helpers--
	}()
}

// next returns the oldest batch that has frames for a port which nobody is sending to.
func (l *Backlog) next() (*Batch, int) {
	for _, b := range l.batches {
		for port := range b.egress.AndNot(l.busy).All {
			return b, port
		}
	}
	return nil, 0
}

// step sends to one port, without the lock meanwhile, and reports whether there was one.
func (l *Backlog) step(o *outbox, outlets *Outlets) bool {
	b, port := l.next()
	if b == nil {
		return false
	}
	l.busy = l.busy.With(port, true)
	l.mu.Unlock()
	o.send(b, port, outlets)
	l.mu.Lock()
	l.busy, b.egress = l.busy.With(port, false), b.egress.With(port, false)
	if b.egress.Empty() {
		l.batches = slices.DeleteFunc(l.batches, func(other *Batch) bool { return other == b })
		l.bytes -= b.bytes
		batches.Put(b)
	}
	l.progress.Signal()
	return true
}
