package afpacket

import (
	"runtime"
	"slices"
	"sync"

	"snoopd/fdb"
)

const (
	maxWorkers = 3
	// maxBacklog is enough batches to keep the other workers busy while one is descheduled.
	maxBacklog = 24
	// maxBacklogBytes bounds the memory of a port that receives large frames.
	maxBacklogBytes = 4 << 20
)

// Backlog spreads over several goroutines the sending for an ingress port whose frames come
// faster than one core can copy them. One goroutine at a time sends to each egress port, so
// that port gets the batches in order. Ingress ports share no lock.
type Backlog struct {
	mu       sync.Mutex
	progress sync.Cond // signalled after each send
	batches  []*Batch
	bytes    int         // in batches
	busy     fdb.PortSet // the egress ports that are being sent to
	workers  int
}

// Flush sends what b has queued, at once or after the earlier batches, and reports whether it kept b.
func (l *Backlog) Flush(b *Batch, outlets *Outlets) (kept bool) {
	l.mu.Lock()
	defer l.mu.Unlock()

	// A full batch shows that more frames wait in the socket.
	behind := b.frames == BatchSize
	worthSharing := behind && b.egress.Len() > 1
	mustQueue := len(l.batches) > 0 // or it would overtake them
	if b.egress.Empty() || (!worthSharing && !mustQueue) {
		b.Flush(outlets)
		return false
	}

	l.progress.L = &l.mu
	l.batches = append(l.batches, b)
	l.bytes += b.bytes

	// The reader sends too, until it has both room and reason to read on.
	o := getOutbox()
	defer outboxes.Put(o)
	for {
		l.startWorker(outlets)

		full := len(l.batches) >= maxBacklog || l.bytes > maxBacklogBytes
		if !full && (behind || len(l.batches) == 0) {
			return true
		}
		if !l.sendNext(o, outlets) {
			l.progress.Wait()
		}
	}
}

// startWorker starts a worker if there is something to send, up to the limit. A worker ends when there is nothing.
func (l *Backlog) startWorker(outlets *Outlets) {
	spareCores := max(runtime.NumCPU()-1, 1)
	if b, _ := l.next(); b == nil || l.workers >= min(spareCores, maxWorkers) {
		return
	}

	l.workers++
	go l.work(outlets)
}

func (l *Backlog) work(outlets *Outlets) {
	o := getOutbox()
	defer outboxes.Put(o)

	l.mu.Lock()
	defer l.mu.Unlock()

	for l.sendNext(o, outlets) {
	}
	l.workers--
}

// next returns the oldest batch that has frames for a port which is not busy, and that port.
func (l *Backlog) next() (*Batch, int) {
	for _, b := range l.batches {
		for port := range b.egress.AndNot(l.busy).All {
			return b, port
		}
	}
	return nil, 0
}

// sendNext sends one batch's frames to one port, and reports whether there were
// any to send. The caller holds l.mu, which is released during the send.
func (l *Backlog) sendNext(o *outbox, outlets *Outlets) bool {
	b, port := l.next()
	if b == nil {
		return false
	}

	l.busy = l.busy.With(port, true)
	l.mu.Unlock()
	o.send(b, port, outlets)
	l.mu.Lock()
	l.busy = l.busy.With(port, false)

	b.egress = b.egress.With(port, false)
	if b.egress.Empty() {
		l.batches = slices.DeleteFunc(l.batches, func(other *Batch) bool { return other == b })
		l.bytes -= b.bytes
		batches.Put(b)
	}

	l.progress.Signal()
	return true
}
