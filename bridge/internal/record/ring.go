package record

import (
	"bytes"
	"sync"
	"unsafe"
)

const headLen = int(unsafe.Sizeof(Head{}))

// bytes returns the memory of h itself.
func (h *Head) bytes() []byte { return (*[headLen]byte)(unsafe.Pointer(h))[:] }

// ring holds the latest frames in one buffer, each as its Head and then its Data.
type ring struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

// add appends a frame, after it has dropped enough of the oldest to stay within limit bytes.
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

// appendTo appends copies of the ring's frames, oldest first.
func (r *ring) appendTo(frames []Frame) []Frame {
	r.mu.Lock()
	rest := bytes.Clone(r.buf.Bytes())
	r.mu.Unlock()

	for len(rest) > 0 {
		var f Frame
		copy(f.bytes(), rest)
		rest = rest[headLen:]

		f.Data = rest[:f.Length]
		rest = rest[f.Length:]
		frames = append(frames, f)
	}
	return frames
}
