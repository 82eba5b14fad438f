// Package record owns a switch's memory of its latest control frames, and passes frames to those
// who listen. Any goroutine may call it, and none waits for a listener.
package record

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"snoopd/fdb"
)

// Each port has its own rings, so that a noisy one pushes out only its own past.
const (
	heardBytes = 80 << 10 // about 500 short messages
	sentBytes  = 20 << 10 // of the switch's own

	listenerBuffer = 8192
)

// Frame is a frame that came in, with the ports that it left by, or one of the switch's own.
type Frame struct {
	Head
	Data []byte
}

// Head is all of a Frame but its bytes.
type Head struct {
	Time   int64 // Unix nanoseconds
	Out    fdb.PortSet
	Port   int32 // where it came in; for one of the switch's own, where it left
	Length int32 // Data may be shorter
	Tag    fdb.Tag
	Own    bool

	Readdressed fdb.PortSet // those of Out that got it at the routers' address
}

const headLen = int(unsafe.Sizeof(Head{}))

func (h *Head) bytes() []byte { return (*[headLen]byte)(unsafe.Pointer(h))[:] }

// ring holds whole frames, each behind its Head.
type ring struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (r *ring) add(f Frame, limit int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.buf.Len() > 0 && r.buf.Len()+headLen+len(f.Data) > limit {
		var oldest Head
		copy(oldest.bytes(), r.buf.Next(headLen))
		r.buf.Next(int(oldest.Length))
	}
	r.buf.Write(f.bytes())
	r.buf.Write(f.Data)
}

func (r *ring) appendTo(frames []Frame) []Frame {
	r.mu.Lock()
	rest := bytes.Clone(r.buf.Bytes())
	r.mu.Unlock()
	for len(rest) > 0 {
		var f Frame
		rest = rest[copy(f.bytes(), rest):]
		f.Data, rest = rest[:f.Length], rest[f.Length:]
		frames = append(frames, f)
	}
	return frames
}

type port struct {
	name        string
	since       int64 // its number was another's before
	heard, sent ring
}

// Recorder is the memory. The zero Recorder is ready.
type Recorder struct {
	ports [fdb.MaxPorts]atomic.Pointer[port]

	mu        sync.RWMutex
	listeners []*Listener
}

// Name gives a port number to a port. The past of one that has gone is kept until then.
func (r *Recorder) Name(id int, name string) {
	if old := r.ports[id].Load(); old == nil || old.name != name {
		r.ports[id].Store(&port{name: name, since: time.Now().UnixNano()})
	}
}

// NameAt returns the name that a port number had at a time, or "" if that is no longer known.
func (r *Recorder) NameAt(id int, at int64) string {
	if p := r.ports[id].Load(); p != nil && at >= p.since {
		return p.name
	}
	return ""
}

// Control takes a whole control frame, and keeps none of its memory.
func (r *Recorder) Control(f Frame) {
	switch p := r.ports[f.Port].Load(); {
	case p == nil:
	case f.Own:
		p.sent.add(f, sentBytes)
	default:
		p.heard.add(f, heardBytes)
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, l := range r.listeners {
		l.Offer(f)
	}
}

// Past returns the control frames that are remembered, oldest first.
func (r *Recorder) Past() (frames []Frame) {
	for id := range r.ports {
		if p := r.ports[id].Load(); p != nil {
			frames = p.sent.appendTo(p.heard.appendTo(frames))
		}
	}
	slices.SortStableFunc(frames, func(a, b Frame) int { return int(a.Time - b.Time) })
	return frames
}

// Listener gets the control frames as they pass, and any others that it is offered.
type Listener struct {
	C      chan Frame
	Missed atomic.Uint64 // did not fit in C
}

// Offer copies a frame to C, if there is room.
func (l *Listener) Offer(f Frame) {
	if len(l.C) < cap(l.C) {
		f.Data = bytes.Clone(f.Data)
		select {
		case l.C <- f:
			return
		default:
		}
	}
	l.Missed.Add(1)
}

// Listen returns a listener, and the function that ends it.
func (r *Recorder) Listen() (_ *Listener, stop func()) {
	l := &Listener{C: make(chan Frame, listenerBuffer)}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.listeners = append(r.listeners, l)
	return l, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.listeners = slices.DeleteFunc(r.listeners, func(other *Listener) bool { return other == l })
	}
}
