package bpf

import (
	"bytes"
	"errors"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"

	"snoopd/fdb"
)

// SightingKind says where a control frame was seen, and what became of it.
type SightingKind uint8

// The kinds, as enum sighting_kind in types.h.
const (
	Arrived SightingKind = iota // it goes on into the bridge
	Taken                       // likewise, but the bridge's copies are dropped, and the daemon forwards it
	Echoed                      // it is the daemon's own, and was dropped as it arrived
	Left                        // it has left the bridge by the port
	Held                        // it was about to leave by the port, and does so only if the daemon sends it
)

// Message is the kind of a control frame, as far as the programs tell.
type Message uint8

// The kinds, as enum message in hear.h.
const (
	OldReport    Message = iota // before IGMPv3 and MLDv2; of a Held copy, only if it may silence somebody
	Report                      // any other report, or a leave
	Announcement                // a query, a PIM hello, or multicast router discovery
	OtherMessage
)

// The origins of a frame that are no port.
const (
	FromLocal   = fdb.MaxPorts     // this machine or the bridge made it
	FromUnknown = fdb.MaxPorts + 1 // at the bridge device that is every frame
)

// Sighting is a copy of a control frame on a Linux bridge. See hear.h.
type Sighting struct {
	fdb.Frame // its Port is where it was seen
	Kind      SightingKind
	Message   Message
	Origin    int // the port by which it came in, or FromLocal or FromUnknown
}

// sightingHeader is struct sighting in types.h without its data.
type sightingHeader struct {
	port    uint16
	origin  uint16
	tag     fdb.Tag
	kind    SightingKind
	message Message
	_       uint16
}

const sightingHeaderLen = unsafe.Offsetof(kernelSighting{}.Data)

// ErrFlushed is what Sightings.Next returns after the sightings that were waiting at a Flush.
var ErrFlushed = errors.New("the sightings were flushed")

// Sightings reads the sightings of a Datapath from LoadBridged.
type Sightings struct {
	reader *ringbuf.Reader
	record ringbuf.Record
}

// Sightings returns a reader of sightings. It must be closed, and its Next must have returned, before the Datapath is closed.
func (d *Datapath) Sightings() (*Sightings, error) {
	reader, err := ringbuf.NewReader(d.objects.Maps[kernelMapSightings])
	if err != nil {
		return nil, err
	}
	return &Sightings{reader: reader}, nil
}

// Next waits for a sighting. An error other than ErrFlushed is final.
func (s *Sightings) Next() (Sighting, error) {
	err := s.reader.ReadInto(&s.record)
	if errors.Is(err, ringbuf.ErrFlushed) {
		return Sighting{}, ErrFlushed
	}
	if err != nil {
		return Sighting{}, err
	}

	var header sightingHeader
	copy((*[sightingHeaderLen]byte)(unsafe.Pointer(&header))[:], s.record.RawSample)

	frame := fdb.Frame{Port: int(header.port), Data: bytes.Clone(s.record.RawSample[sightingHeaderLen:])}
	if header.tag.TPID != 0 {
		frame.Tag = header.tag
	}
	return Sighting{Frame: frame, Kind: header.kind, Message: header.message, Origin: int(header.origin)}, nil
}

// Flush has Next return ErrFlushed once it has returned all that is waiting. Any goroutine may call it.
func (s *Sightings) Flush() error { return s.reader.Flush() }

// Close ends a Next that is waiting.
func (s *Sightings) Close() {
	_ = s.reader.Close() // it has nothing to write
}

// TakeMissedSightings returns how many of a port's sightings did not fit in the ring since the last call.
func (d *Datapath) TakeMissedSightings(port int) uint64 {
	return atomic.SwapUint64(&d.config.Rules[port].MissedSightings, 0)
}

// SetSender names, by its SO_COOKIE, the socket that the daemon sends a port's frames from. The programs let those pass.
func (d *Datapath) SetSender(port int, cookie uint64) {
	atomic.StoreUint64(&d.config.SenderCookies[port], cookie)
}

// NoteOwnFrame has the programs keep a frame from the bridge if a loop brings it back. loopID is as it is on the wire.
func (d *Datapath) NoteOwnFrame(source [6]byte, loopID [2]byte) error {
	key := kernelOwnFrame{Source: source, LoopId: *(*uint16)(unsafe.Pointer(&loopID))}
	return d.objects.Maps[kernelMapOwnFrames].Put(key, uint8(0))
}
