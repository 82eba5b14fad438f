// Package top shows streams against ports, live.
package top

import (
	"net/netip"
	"time"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/control"
)

// linger is how long a stream that has stopped stays in the picture.
const linger = 10 * time.Second

// Row is a stream with its rates.
type Row struct {
	bridge.Stream
	PacketsPerSecond float64 `json:"packets_per_s"`
	BitsPerSecond    float64 `json:"bits_per_s"`
}

// Picture is the streams at one time.
type Picture struct {
	Ports   []string `json:"ports"`
	Streams []Row    `json:"streams"`
}

type streamID struct {
	vlan          uint16
	group, source netip.Addr
	ingress       string
}

type total struct {
	packets, bytes uint64
	moved          time.Duration
}

// Meter turns totals into rates.
type Meter struct {
	at     time.Duration
	totals map[streamID]total
}

// Add returns the picture since the last sample. The first sample gives none.
func (m *Meter) Add(s *control.Sample) (Picture, bool) {
	picture, totals := Picture{s.Ports, []Row{}}, map[streamID]total{}
	elapsed := (s.Elapsed - m.at).Seconds()
	for _, st := range s.Streams {
		id := streamID{st.VLAN, st.Group, st.Source, st.Ingress}
		old := m.totals[id]
		if st.Packets < old.packets { // the daemon's table was emptied
			old = total{}
		}
		now := total{st.Packets, st.Bytes, old.moved}
		if now.packets > old.packets {
			now.moved = s.Elapsed
		}
		totals[id] = now
		if s.Elapsed-now.moved <= linger {
			packets, bits := float64(now.packets-old.packets), 8*float64(now.bytes-old.bytes)
			picture.Streams = append(picture.Streams, Row{st, packets / elapsed, bits / elapsed})
		}
	}
	first := m.totals == nil
	m.at, m.totals = s.Elapsed, totals
	return picture, !first
}
