package onbridge

import (
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"snoopd/bpf"
	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/datapath"
	"snoopd/fdb"
)

const (
	// queueBytes bounds a port's sightings that wait for the engine. It has room for 65,536 one-record reports.
	queueBytes = 16 << 20
	// itemBytes is about what a waiting sighting takes beside its frame.
	itemBytes = 128

	// catchUpLimit bounds the wait for the listener, which a flood of control frames can keep behind.
	catchUpLimit = time.Second
)

// listener reads the programs' sightings of control frames, and queues each for the port that the frame came in by.
// Each port has a goroutine of its own, so one that floods fills only its own queue.
type listener struct {
	sightings *bpf.Sightings
	table     *fdb.Table
	deps      datapath.Deps
	inEffect  *current
	ledger    *ledger

	queues  [fdb.MaxPorts]atomic.Pointer[portQueue]
	flushed chan struct{} // holds a value once the ring has been read up to a Flush
	reader  sync.WaitGroup
}

// item is a sighting in a port's queue.
type item struct {
	bpf.Sighting
	hash uint64 // of the frame, which the bridge's copies share

	// orphan says that the frame came in by no port that is known. It is queued for the bridge device.
	orphan bool
	// served, if not nil, stands in place of a sighting, and is closed once all before it has been handled.
	served chan struct{}
}

func startListener(
	programs *bpf.Datapath, table *fdb.Table, deps datapath.Deps, inEffect *current, heard *ledger,
) (*listener, error) {
	sightings, err := programs.Sightings()
	if err != nil {
		return nil, datapath.UnavailableError{Cause: fmt.Errorf("set up the BPF maps: %w", err)}
	}

	l := &listener{
		sightings: sightings,
		table:     table,
		deps:      deps,
		inEffect:  inEffect,
		ledger:    heard,
		flushed:   make(chan struct{}, 1),
	}
	l.reader.Go(l.read)
	return l, nil
}

func (l *listener) close() {
	l.sightings.Close()
	l.reader.Wait()
}

func (l *listener) read() {
	seed := maphash.MakeSeed()
	var origins recent[int] // the port that each frame came in by, which the bridge device's sightings do not tell

	for {
		s, err := l.sightings.Next()
		if errors.Is(err, bpf.ErrFlushed) {
			signal(l.flushed)
			continue
		}
		if err != nil {
			return
		}

		it := item{Sighting: s, hash: maphash.Bytes(seed, s.Data)}
		if s.Origin < fdb.MaxPorts {
			origins.put(it.hash, s.Origin)
			l.queue(s.Origin, it)
			continue
		}

		if origin, isKnown := origins.get(it.hash); isKnown {
			l.queue(origin, it)
		} else if device := l.inEffect.Load().device(); device != nil {
			it.orphan = true
			l.queue(device.number, it)
		}
	}
}

func (l *listener) queue(port int, it item) {
	if q := l.queues[port].Load(); q != nil {
		q.add(it)
	}
}

// catchUp waits until the engine has had all that the programs had sighted on some ports before the call.
// It returns the ports for which that took too long. It is for one goroutine at a time.
func (l *listener) catchUp(ports fdb.PortSet) (behind fdb.PortSet) {
	expired := make(chan struct{})
	defer time.AfterFunc(catchUpLimit, func() { close(expired) }).Stop()

	select {
	case <-l.flushed: // of an earlier call that gave up
	default:
	}
	if l.sightings.Flush() != nil || !await(l.flushed, expired) {
		return ports
	}

	served := map[int]chan struct{}{}
	for port := range ports.All {
		served[port] = make(chan struct{})
		l.queue(port, item{served: served[port]})
	}
	for port, done := range served {
		isPlugged := l.queues[port].Load() != nil
		behind = behind.With(port, isPlugged && !await(done, expired))
	}
	return behind
}

// await reports whether done delivers before expired is closed, or has by then.
func await(done, expired <-chan struct{}) bool {
	select {
	case <-done:
		return true
	case <-expired:
	}

	select {
	case <-done:
		return true
	default:
		return false
	}
}

// signal puts a value in a channel that has room for one, unless it has one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// plug starts to serve a port.
func (l *listener) plug(b datapath.Binding) *portQueue {
	q := &portQueue{Binding: b, arrived: make(chan struct{}, 1), quit: make(chan struct{})}
	l.ledger.forgetPort(b.Port)
	l.queues[b.Port].Store(q)

	w := &worker{listener: l, queue: q}
	q.worker.Go(w.run)
	return q
}

// unplug ends a port's goroutine, and waits for that.
func (l *listener) unplug(q *portQueue) {
	l.queues[q.Port].CompareAndSwap(q, nil)
	close(q.quit)
	q.worker.Wait()
}

// portQueue is the sightings of the frames that came in by one port.
type portQueue struct {
	datapath.Binding
	arrived chan struct{} // holds a value while items may be waiting
	quit    chan struct{}
	worker  sync.WaitGroup

	mu    sync.Mutex
	items []item
	bytes int
}

func (q *portQueue) add(it item) {
	q.mu.Lock()
	defer q.mu.Unlock()

	size := len(it.Data) + itemBytes
	switch {
	case it.Kind == bpf.Echoed && (len(q.items) == 0 || q.items[0].Kind != bpf.Echoed):
		q.items = slices.Insert(q.items, 0, it) // it shows the loop whose storm may be filling the queue
	case q.bytes+size > queueBytes && it.served == nil:
		q.Stats.ControlOverruns.Add(1)
		return
	default:
		q.items = append(q.items, it)
	}

	q.bytes += size
	signal(q.arrived)
}

// take moves the next items into batch, and returns that.
func (q *portQueue) take(batch []item) []item {
	q.mu.Lock()
	defer q.mu.Unlock()

	n := min(len(q.items), afpacket.BatchSize)
	batch = append(batch[:0], q.items[:n]...)
	for _, it := range batch {
		q.bytes -= len(it.Data) + itemBytes
	}

	clear(q.items[:n])
	q.items = q.items[n:]
	if len(q.items) == 0 {
		q.items = nil // an idle port holds no memory
	} else {
		signal(q.arrived)
	}
	return batch
}

// recentSize is how many keys a recent is sure to remember, unless it has a size.
const recentSize = 1024

// recent is a map that forgets its oldest keys. The zero recent is empty.
type recent[V int | *passage] struct {
	size         int
	newer, older map[uint64]V
}

func (r *recent[V]) put(key uint64, value V) {
	if r.newer == nil || len(r.newer) >= cmp.Or(r.size, recentSize) {
		r.older = r.newer
		r.newer = map[uint64]V{}
	}
	r.newer[key] = value
}

func (r *recent[V]) get(key uint64) (V, bool) {
	if value, ok := r.newer[key]; ok {
		return value, true
	}
	value, ok := r.older[key]
	return value, ok
}
