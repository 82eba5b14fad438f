// Package top is the screen of `snoopd top`: which streams arrive, at what rates, and which ports get them.
//
// A Meter turns the daemon's totals into a Picture of rates. A View sorts and filters a
// Picture and draws it as lines. Show puts the lines on a terminal and reads the keys.
package top

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

const (
	// linger is how long a stream that has stopped stays in the picture.
	linger = 10 * time.Second

	bitsPerByte = 8
)

// Row is a stream with its rates.
type Row struct {
	bridge.Stream
	Guest            string  `json:"guest"` // of the ingress port
	PacketsPerSecond float64 `json:"packets_per_s"`
	BitsPerSecond    float64 `json:"bits_per_s"`
}

// Picture is the streams at one time.
type Picture struct {
	Ports   []string      `json:"ports"`
	Guests  render.Guests `json:"guests"`
	Streams []Row         `json:"streams"`
}

// WithGuests gives a picture its ports' guests.
func (p Picture) WithGuests(guests render.Guests) Picture {
	p.Guests = guests
	for i := range p.Streams {
		p.Streams[i].Guest = guests[p.Streams[i].Ingress]
	}
	return p
}

// labelled returns a copy of the picture that calls each port by its guest.
func (p Picture) labelled() Picture {
	if len(p.Guests) == 0 {
		return p
	}

	labels := map[string]string{}
	for port := range p.Guests {
		labels[port] = p.Guests.Label(port)
	}
	label := func(port string) string { return cmp.Or(labels[port], port) }
	labelAll := func(ports []string) (all []string) {
		for _, port := range ports {
			all = append(all, label(port))
		}
		return all
	}

	labelled := Picture{Ports: labelAll(p.Ports)}
	for _, row := range p.Streams {
		row.Ingress = label(row.Ingress)
		row.Ports = labelAll(row.Ports)
		row.Losses = slices.Clone(row.Losses)
		for i := range row.Losses {
			row.Losses[i].Port = label(row.Losses[i].Port)
		}
		labelled.Streams = append(labelled.Streams, row)
	}
	return labelled
}

// streamID identifies a stream from one sample to the next.
type streamID struct {
	vlan          uint16
	group, source netip.Addr
	ingress       string
}

// streamTotals is a stream's counters in one sample.
type streamTotals struct {
	packets, bytes uint64
	lastActive     time.Duration // the time of the last sample in which packets had grown
}

// Meter turns totals into rates. The zero Meter is ready for use.
type Meter struct {
	lastSample time.Duration
	totals     map[streamID]streamTotals
}

// Add takes a sample, and returns the rates since the previous one. For the first sample it reports false.
func (m *Meter) Add(sample *control.Sample) (Picture, bool) {
	picture := Picture{Ports: sample.Ports, Streams: []Row{}}
	totals := map[streamID]streamTotals{}
	seconds := (sample.Elapsed - m.lastSample).Seconds()

	for _, stream := range sample.Streams {
		id := streamID{vlan: stream.VLAN, group: stream.Group, source: stream.Source, ingress: stream.Ingress}
		before := m.totals[id]
		if stream.Packets < before.packets {
			// The daemon's table of streams was emptied.
			before = streamTotals{}
		}

		now := streamTotals{packets: stream.Packets, bytes: stream.Bytes, lastActive: before.lastActive}
		if now.packets > before.packets {
			now.lastActive = sample.Elapsed
		}
		totals[id] = now

		if sample.Elapsed-now.lastActive <= linger {
			picture.Streams = append(picture.Streams, Row{
				Stream:           stream,
				PacketsPerSecond: float64(now.packets-before.packets) / seconds,
				BitsPerSecond:    bitsPerByte * float64(now.bytes-before.bytes) / seconds,
			})
		}
	}

	hasRates := m.totals != nil
	m.lastSample = sample.Elapsed
	m.totals = totals
	return picture, hasRates
}
