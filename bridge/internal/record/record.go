// Package record supplies the frames of `snoopd capture`. It remembers each port's latest control
// frames, and passes frames to the captures that are running. Any goroutine may call it, and
// none waits for a capture.
package record

import (
	"bytes"
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"snoopd/fdb"
)

// Each port has its own rings, so that a noisy port pushes out only its own history.
const (
	receivedBytes = 80 << 10 // about 500 short messages
	sentBytes     = 20 << 10 // of the switch's own frames
)

// listenerBuffer is how many frames a capture may fall behind before it misses some.
const listenerBuffer = 8192

// Frame is a frame that came in, with the ports that it left by, or one that the switch itself sent.
type Frame struct {
	Head
	Data []byte
}

// Head is all of a Frame but its bytes. A ring stores it as raw memory, so it must hold no pointer.
type Head struct {
	Time   int64       // Unix nanoseconds
	Out    fdb.PortSet // where the frame was forwarded
	Port   int32       // where it came in; for one of the switch's own, where it left
	Length int32       // Data may be shorter
	Tag    fdb.Tag
	Own    bool // it was seen as it left: the switch itself sent it, or a Linux bridge did

	Readdressed fdb.PortSet // the ports of Out that got it addressed to all routers
}

// portHistory is the latest control frames of one port.
type portHistory struct {
	name     string
	since    int64 // when the port got its ID, in Unix nanoseconds
	received ring
	sent     ring
}

// Recorder keeps the ports' histories and the running captures. The zero Recorder is ready.
type Recorder struct {
	ports [fdb.MaxPorts]atomic.Pointer[portHistory] // by port ID

	mu        sync.RWMutex
	listeners []*Listener
}

// Name says which port has an ID. The history of a removed port is kept until its ID goes to another.
func (r *Recorder) Name(id int, name string) {
	if old := r.ports[id].Load(); old == nil || old.name != name {
		r.ports[id].Store(&portHistory{name: name, since: time.Now().UnixNano()})
	}
}

// NameAt returns the name of the port that had an ID at a time, or "" if the ID has changed hands since.
func (r *Recorder) NameAt(id int, at int64) string {
	if p := r.ports[id].Load(); p != nil && at >= p.since {
		return p.name
	}
	return ""
}

// Control records a control frame, which must be whole, and offers it to the captures. It copies f.Data.
func (r *Recorder) Control(f Frame) {
	if p := r.ports[f.Port].Load(); p != nil {
		if f.Own {
			p.sent.add(f, sentBytes)
		} else {
			p.received.add(f, receivedBytes)
		}
	}

	r.mu.RLock()
	defer r.mu.RUnlock()

	for _, l := range r.listeners {
		if !l.wants.NoControl {
			l.offer(f)
		}
	}
}

// Data offers a data frame to the captures that want it. It copies f.Data.
func (r *Recorder) Data(f Frame) {
	r.mu.RLock()
	defer r.mu.RUnlock()

	for _, l := range r.listeners {
		if l.wants.Data != nil && l.wants.Data(f) {
			l.offer(f)
		}
	}
}

// MissedData tells the captures of data frames that the datapath has missed n of those.
func (r *Recorder) MissedData(n uint64) {
	r.mu.RLock()
	defer r.mu.RUnlock()

	for _, l := range r.listeners {
		if l.wants.Data != nil {
			l.Missed.Add(n)
		}
	}
}

// Past returns the control frames that are remembered, oldest first.
func (r *Recorder) Past() []Frame {
	var frames []Frame
	for id := range r.ports {
		if p := r.ports[id].Load(); p != nil {
			frames = p.received.appendTo(frames)
			frames = p.sent.appendTo(frames)
		}
	}

	slices.SortStableFunc(frames, func(a, b Frame) int { return cmp.Compare(a.Time, b.Time) })
	return frames
}

// Wants says which frames a capture takes. The zero Wants takes the control frames.
type Wants struct {
	NoControl bool
	Data      func(Frame) bool // selects among the data frames; nil for none
}

// Listener is the queue of a running capture.
type Listener struct {
	C      chan Frame
	Missed atomic.Uint64 // frames that did not fit in C, or in the datapath's own queue
	wants  Wants
}

// Listen returns the queue for a new capture, and the function that ends it.
func (r *Recorder) Listen(wants Wants) (l *Listener, stop func()) {
	l = &Listener{C: make(chan Frame, listenerBuffer), wants: wants}

	r.mu.Lock()
	defer r.mu.Unlock()

	r.listeners = append(r.listeners, l)
	return l, func() { r.remove(l) }
}

func (r *Recorder) remove(l *Listener) {
	r.mu.Lock()
	defer r.mu.Unlock()

	r.listeners = slices.DeleteFunc(r.listeners, func(other *Listener) bool { return other == l })
}

// offer copies a frame to C, or counts it as missed.
func (l *Listener) offer(f Frame) {
	if len(l.C) == cap(l.C) { // spare the copy
		l.Missed.Add(1)
		return
	}

	f.Data = bytes.Clone(f.Data)
	select {
	case l.C <- f:
	default:
		l.Missed.Add(1)
	}
}
