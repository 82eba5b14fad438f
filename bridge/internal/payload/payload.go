// Package payload finds a stream's UDP ports, and the share of it that is missing, from the stream's own numbering.
// It is pure. `snoopd why` gives it a stream as it arrives, and `snoopd replay` one from a capture.
package payload

import (
	"cmp"
	"encoding/binary"
	"maps"
	"slices"
)

// maxPorts bounds the UDP ports that are followed in one stream.
const maxPorts = 64

// Summary is what a stream's packets show.
type Summary struct {
	UDPPorts  []uint16 `json:"udp_ports"` // the busiest first
	Datagrams int      `json:"datagrams"` // that were looked at
	Payload   string   `json:"payload"`   // "RTP", "MPEG-TS" or ""
	// Loss is the share that is missing, from 0 to 1. It is nil if the payload has no numbering, or if that cannot be trusted.
	Loss *float64 `json:"loss"`
}

// Meter follows the packets from one source to one group. The zero Meter is ready.
type Meter struct {
	ports map[uint16]*port
}

// port follows the datagrams to one UDP port, under both guesses of what they hold.
type port struct {
	datagrams int
	rtp       rtpMeter
	ts        tsMeter
}

// tally counts the packets that came, and those that their numbers show to be missing.
type tally struct{ received, missing int }

// Add takes an IPv4 or IPv6 packet, which may be cut short.
func (m *Meter) Add(ip []byte) {
	udp := udpOf(ip)
	if len(udp) < udpHeaderLen {
		return
	}

	number := binary.BigEndian.Uint16(udp[udpDestinationAt:])
	p := m.port(number)
	length := int(binary.BigEndian.Uint16(udp[udpLengthAt:]))
	if p == nil || length < udpHeaderLen {
		return
	}

	data := udp[udpHeaderLen:min(length, len(udp))]
	p.datagrams++
	p.rtp.add(data)
	p.ts.add(data, length <= len(udp))
}

func (m *Meter) port(number uint16) *port {
	if m.ports == nil {
		m.ports = map[uint16]*port{}
	}
	if m.ports[number] == nil && len(m.ports) < maxPorts {
		m.ports[number] = &port{}
	}
	return m.ports[number]
}

// Summary takes the payload from the busiest port that has a known one, and the loss from all ports with that payload.
func (m *Meter) Summary() Summary {
	s := Summary{UDPPorts: slices.AppendSeq([]uint16{}, maps.Keys(m.ports))}
	slices.SortFunc(s.UDPPorts, func(a, b uint16) int {
		return cmp.Or(m.ports[b].datagrams-m.ports[a].datagrams, cmp.Compare(a, b))
	})

	var sum tally
	for _, number := range s.UDPPorts {
		p := m.ports[number]
		s.Datagrams += p.datagrams

		name, t := p.payload()
		s.Payload = cmp.Or(s.Payload, name)
		if name == s.Payload {
			sum.received += t.received
			sum.missing += t.missing
		}
	}

	if s.Payload != "" {
		s.Loss = new(float64(sum.missing) / float64(sum.received+sum.missing))
	}
	return s
}

func (p *port) payload() (name string, _ tally) {
	switch {
	case p.rtp.isRTP():
		return "RTP", p.rtp.tally
	case p.ts.isTS():
		return "MPEG-TS", p.ts.tally
	}
	return "", tally{}
}
