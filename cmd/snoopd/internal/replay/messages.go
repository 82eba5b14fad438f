package replay

import (
	"errors"
	"hash/maphash"
	"slices"
	"time"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/igmp/mld"
)

const (
	// A frame that is seen again on another interface within this time is a copy of the first.
	copyWithin    = 100 * time.Millisecond
	maxRemembered = 65536
)

// message is a valid control message of a capture.
type message struct {
	igmp.Packet
	time   time.Time
	sender [6]byte
	vlan   uint16
	port   string
	out    bool // the capturing box sent it
	copied bool // after it had come in
}

type sighting struct {
	time time.Time
	port string
}

// reader takes the messages out of a capture, and counts the rest.
type reader struct {
	*capture
	frames       int
	first, last  time.Time
	invalid      [igmp.NumErrors]int
	foreign      int // frames of other link types
	foreignError error

	seed    maphash.Seed
	arrived map[uint64]sighting
}

func newReader(c *capture) *reader {
	return &reader{capture: c, seed: maphash.MakeSeed(), arrived: map[uint64]sighting{}}
}

// message returns the next, or the error that ends the file.
func (r *reader) message() (message, error) {
	for {
		rec, err := r.next()
		if err != nil {
			return message{}, err
		}
		if r.frames == 0 {
			r.first = rec.time
		}
		r.frames++
		if err := checkLink(rec.link); err != nil {
			r.foreign, r.foreignError = r.foreign+1, err
			continue
		}
		if rec.time.After(r.last) {
			r.last = rec.time
		}
		if f, ok := rec.frame(); ok {
			if m, ok := r.parse(f); ok {
				return m, nil
			}
		}
	}
}

func (r *reader) parse(f frame) (m message, ok bool) {
	m = message{time: r.last, sender: f.sender, vlan: f.vlan, port: f.port, out: f.out}
	var err error
	switch {
	case f.etherType == fdb.TypeIPv4 && len(f.payload) >= 20:
		m.Packet, err = igmp.Parse(f.payload)
	case f.etherType == fdb.TypeIPv6 && len(f.payload) >= 40:
		m.Packet, err = mld.Parse(f.payload)
	default:
		return m, false
	}
	if reason, bad := errors.AsType[igmp.Error](err); bad {
		r.invalid[reason]++
		return m, false
	}
	m.copied = r.isCopy(f)
	return m, true
}

// isCopy reports whether a frame has come in before. snoopd's own files hold no copy that comes in,
// but others have one on each bridge or VLAN device above the port.
func (r *reader) isCopy(f frame) bool {
	sum := maphash.Bytes(r.seed, identity(f))
	before, known := r.arrived[sum]
	if known && r.last.Sub(before.time) < copyWithin && (f.out || f.port != before.port && !r.bySnoopd) {
		return true
	}
	if len(r.arrived) >= maxRemembered {
		clear(r.arrived)
	}
	if !f.out {
		r.arrived[sum] = sighting{time: r.last, port: f.port}
	}
	return false
}

// identity returns what all copies of a frame have in common. snoopd may pass a report on to another address.
func identity(f frame) []byte {
	ip := f.payload[:min(len(f.payload), ipLength(f.payload))]
	if f.etherType == fdb.TypeIPv6 {
		return slices.Concat(f.sender[:], ip)
	}
	return slices.Concat(f.sender[:], ip[:10], ip[12:16], ip[20:]) // all but the checksum and the destination
}

func ipLength(ip []byte) int {
	if ip[0]>>4 == 6 {
		return 40 + int(ip[4])<<8 + int(ip[5])
	}
	return int(ip[2])<<8 + int(ip[3])
}
