package replay

import (
	"cmp"
	"net/netip"
	"slices"

	"snoopd/bridge"
	"snoopd/fdb"
)

// maxStreams bounds the streams of a capture that are followed, each counted once for every place where it was seen.
const maxStreams = 4096

// Stream is the UDP datagrams of a capture from one source to one group.
type Stream struct {
	VLAN   uint16     `json:"vlan"`
	Group  netip.Addr `json:"group"`
	Source netip.Addr `json:"source"`
	bridge.Payload
}

// sighting is a stream at one place. A capture of several interfaces has each datagram at several.
type sighting struct {
	vlan          uint16
	group, source netip.Addr
	iface         string
	out           bool
}

// streamMeters follows the streams of a capture.
type streamMeters struct {
	meters map[sighting]*bridge.PayloadMeter
	order  []sighting // as they were first seen
}

// add takes a frame with an IP packet that is no control message.
func (m *streamMeters) add(f frame) {
	at := sighting{vlan: f.vlan, iface: f.iface, out: f.out}
	if f.etherType == fdb.TypeIPv4 {
		at.source = netip.AddrFrom4([4]byte(f.payload[ipv4SourceAt:]))
		at.group = netip.AddrFrom4([4]byte(f.payload[ipv4DestinationAt:]))
	} else {
		at.source = netip.AddrFrom16([16]byte(f.payload[ipv6SourceAt:]))
		at.group = netip.AddrFrom16([16]byte(f.payload[ipv6DestinationAt:]))
	}

	if m.meters[at] == nil {
		if !at.group.IsMulticast() || len(m.order) == maxStreams {
			return
		}
		m.meters[at] = &bridge.PayloadMeter{}
		m.order = append(m.order, at)
	}
	m.meters[at].Add(f.payload)
}

// list has each stream as it was at the place where it was first seen, the busiest first.
// If the file says that its capture missed frames, no loss is given.
func (m *streamMeters) list(missedFrames bool) []Stream {
	streams := []Stream{}
	listed := map[sighting]bool{}

	for _, at := range m.order {
		anywhere := sighting{group: at.group, source: at.source}
		if !at.out { // a copy may leave with another tag
			anywhere.vlan = at.vlan
		}

		payload := m.meters[at].Summary()
		if listed[anywhere] || payload.Datagrams == 0 {
			continue
		}
		listed[anywhere] = true
		listed[sighting{group: at.group, source: at.source}] = true

		if missedFrames {
			payload.Loss = nil
		}
		streams = append(streams, Stream{VLAN: at.vlan, Group: at.group, Source: at.source, Payload: payload})
	}

	slices.SortStableFunc(streams, func(a, b Stream) int { return cmp.Compare(b.Datagrams, a.Datagrams) })
	return streams
}
