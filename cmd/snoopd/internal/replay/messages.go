package replay

import (
	"errors"
	"time"

	"snoopd/bridge"
	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/igmp/mld"
)

// message is a valid control message of a capture.
type message struct {
	igmp.Packet
	time   time.Time
	sender [6]byte
	vlan   uint16
	iface  string // the name of its interface, if the file says
	out    bool   // the capturing machine sent it
	isCopy bool   // the same message came in just before
}

func (m *message) isGeneralQuery() bool { return m.Kind == igmp.Query && !m.Group.IsValid() }

// messageReader takes the control messages out of a capture, and counts the other frames.
type messageReader struct {
	capture *capture
	copies  copyDetector
	streams streamMeters

	frames      int
	first, last time.Time           // the time of the first frame, and the latest time so far
	invalid     [igmp.NumErrors]int // control messages that did not parse, by reason
	unreadable  int                 // frames of link types that replay cannot read
	linkErr     error               // why the last of those could not be read
}

func newMessageReader(c *capture) *messageReader {
	streams := streamMeters{meters: map[sighting]*bridge.PayloadMeter{}}
	return &messageReader{capture: c, copies: newCopyDetector(), streams: streams}
}

// next returns the next message, or the error that ends the file.
func (r *messageReader) next() (message, error) {
	for {
		rec, err := r.capture.next()
		if err != nil {
			return message{}, err
		}

		if r.frames == 0 {
			r.first = rec.time
		}
		r.frames++

		if err := checkLink(rec.link); err != nil {
			r.unreadable++
			r.linkErr = err
			continue
		}
		if rec.time.After(r.last) {
			r.last = rec.time
		}

		if m, ok := r.parse(rec); ok {
			return m, nil
		}
	}
}

// take returns the next n messages. With fewer, it also returns the error that ended the file.
func (r *messageReader) take(n int) ([]message, error) {
	var messages []message
	for len(messages) < n {
		m, err := r.next()
		if err != nil {
			return messages, err
		}
		messages = append(messages, m)
	}
	return messages, nil
}

// parse returns the control message in a record, if it holds a valid one. It meters the streams.
func (r *messageReader) parse(rec record) (message, bool) {
	f, ok := rec.decode()
	if !ok {
		return message{}, false
	}

	var packet igmp.Packet
	var err error
	switch {
	case f.etherType == fdb.TypeIPv4 && len(f.payload) >= ipv4MinHeaderLen:
		packet, err = igmp.Parse(f.payload)
	case f.etherType == fdb.TypeIPv6 && len(f.payload) >= ipv6HeaderLen:
		packet, err = mld.Parse(f.payload)
	default:
		return message{}, false
	}

	if reason, failed := errors.AsType[igmp.Error](err); failed {
		if reason == igmp.ErrNotControl {
			r.streams.add(f)
		} else {
			r.invalid[reason]++
		}
		return message{}, false
	}

	return message{
		Packet: packet,
		time:   r.last,
		sender: f.sender,
		vlan:   f.vlan,
		iface:  f.iface,
		out:    f.out,
		isCopy: r.copies.observe(f, r.last, r.capture.bySnoopd),
	}, true
}
