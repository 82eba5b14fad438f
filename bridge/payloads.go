package bridge

import (
	"net/netip"

	"snoopd/bridge/internal/payload"
	"snoopd/bridge/internal/record"
	"snoopd/fdb"
)

type (
	// PayloadMeter finds a stream's UDP ports and its loss, from its IP packets.
	PayloadMeter = payload.Meter
	// Payload is what a PayloadMeter has found.
	Payload = payload.Summary
)

// maxMetered bounds the frames that one look copies from the datapath.
const maxMetered = 50000

// metered is what a look has read of one stream's packets.
type metered struct {
	PayloadMeter
	largest int // the size of an IP packet
}

// payloadLook reads the packets of a group's streams as they arrive.
type payloadLook struct {
	s       *Switch
	queue   *record.Listener
	streams map[flowID]*metered

	requests chan func()
	quit     chan struct{}
}

// lookAtPayloads begins a look, which lasts until stop is called.
func (s *Switch) lookAtPayloads(group netip.Addr) (_ *payloadLook, stop func(), _ error) {
	queue, closeTap, err := s.openTap(tapUser{ports: fdb.AllPorts(), group: group})
	if err != nil {
		return nil, nil, err
	}

	l := &payloadLook{s: s, queue: queue, streams: map[flowID]*metered{}, requests: make(chan func()), quit: make(chan struct{})}
	go l.run(closeTap)

	return l, func() {
		close(l.quit)
		closeTap()
	}, nil
}

// run stops reading as soon as a frame is missed. So what it has read has no gap of snoopd's own making.
func (l *payloadLook) run(closeTap func()) {
	frames := l.queue.C
	for count := 0; ; {
		select {
		case <-l.quit:
			return
		case request := <-l.requests:
			request()
		case f := <-frames:
			count++
			if l.queue.Missed.Load() > 0 || count > maxMetered {
				frames = nil
				closeTap()
			} else if !f.Own {
				l.add(f)
			}
		}
	}
}

func (l *payloadLook) add(f record.Frame) {
	id := flowID{key: l.s.classify(f).Stream, ingress: int(f.Port)}
	if l.streams[id] == nil {
		l.streams[id] = &metered{}
	}

	m := l.streams[id]
	m.Add(f.Data[fdb.HeaderLen:])
	m.largest = max(m.largest, int(f.Length)-fdb.HeaderLen)
}

// of returns what the packets of a stream have shown so far.
func (l *payloadLook) of(f flow) Payload {
	result := make(chan Payload)
	l.requests <- func() {
		m := l.streams[f.id()]
		if m == nil {
			m = &metered{}
		}

		p := m.Summary()
		if m.largest > f.Largest { // an offload has joined several datagrams, of which only the first was read
			p.Loss = nil
		}
		result <- p
	}
	return <-result
}
