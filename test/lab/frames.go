package lab

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/igmp/mld"
)

// Broadcast is the MAC address of all.
var Broadcast = net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// Ethernet frames a payload, padded to the least length.
func Ethernet(to, from net.HardwareAddr, etherType uint16, payload []byte) []byte {
	frame := slices.Concat(to, from, binary.BigEndian.AppendUint16(nil, etherType), payload)
	return append(frame, make([]byte, max(0, 60-len(frame)))...)
}

// Multicast frames an IP packet to its group's MAC address.
func Multicast(from net.HardwareAddr, ip []byte) []byte {
	if ip[0]>>4 == 6 {
		return Ethernet(append(net.HardwareAddr{0x33, 0x33}, ip[36:40]...), from, fdb.TypeIPv6, ip)
	}
	return Ethernet(net.HardwareAddr{1, 0, 0x5e, ip[17] & 0x7f, ip[18], ip[19]}, from, fdb.TypeIPv4, ip)
}

// IP returns a packet. It panics on addresses of two families.
func IP(source, destination netip.Addr, protocol layers.IPProtocol, payload []byte) []byte {
	var header gopacket.SerializableLayer = &layers.IPv4{
		Version: 4, TTL: 1, Protocol: protocol, SrcIP: source.AsSlice(), DstIP: destination.AsSlice(),
	}
	if destination.Is6() {
		header = &layers.IPv6{Version: 6, HopLimit: 1, NextHeader: protocol, SrcIP: source.AsSlice(), DstIP: destination.AsSlice()}
	}
	buf := gopacket.NewSerializeBuffer()
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(buf, options, header, gopacket.Payload(payload)); err != nil {
		panic(err)
	}
	return buf.Bytes()
}

// Checksummed fills in the Internet checksum at bytes 2 and 3, as IGMP and PIM have it.
func Checksummed(b []byte) []byte {
	b[2], b[3] = 0, 0
	sum := 0
	for i, c := range b {
		sum += int(c) << (8 * (1 - i%2))
	}
	sum = sum>>16 + sum&0xffff
	binary.BigEndian.PutUint16(b[2:], ^uint16(sum+sum>>16))
	return b
}

// Data returns a frame of UDP to a group, with size bytes after the Ethernet header.
func (h *Host) Data(group netip.Addr, size int) []byte {
	header := len(IP(h.Source(group), group, layers.IPProtocolUDP, []byte{0})) - 1
	udp := make([]byte, size-header)
	for i := range udp {
		udp[i] = byte(i)
	}
	binary.BigEndian.PutUint64(udp, 9<<48|9<<32|uint64(len(udp))<<16)
	return Multicast(h.MAC, IP(h.Source(group), group, layers.IPProtocolUDP, udp))
}

// Message returns a frame that carries m.
func (h *Host) Message(source netip.Addr, m igmp.Message) []byte {
	build := igmp.Build
	if source.Is6() {
		build = mld.Build
	}
	ip, err := build(source, m)
	h.Check(err)
	return Multicast(h.MAC, ip)
}

// Report returns a version 3 report with a record of the same type for each group.
func (h *Host) Report(typ igmp.RecordType, groups ...netip.Addr) []byte {
	m := igmp.Message{Kind: igmp.Report, Version: igmp.V3}
	for _, g := range groups {
		m.Records = append(m.Records, igmp.Record{Type: typ, Group: g})
	}
	return h.Message(h.Source(groups[0]), m)
}

// Query returns an IGMPv3 general query that announces an interval, and gives half a second to answer.
func (h *Host) Query(source netip.Addr, interval time.Duration) []byte {
	return h.Message(source, igmp.Message{
		Kind: igmp.Query, Version: igmp.V3, MaxResponse: 500 * time.Millisecond, Robustness: 2, Interval: interval,
	})
}

// Hello returns a PIM hello with a hold time in seconds.
func (h *Host) Hello(hold byte) []byte {
	const protocolPIM = 103
	hello := Checksummed([]byte{0x20, 0, 0, 0, 0, 1, 0, 2, 0, hold})
	return Multicast(h.MAC, IP(h.IP, netip.MustParseAddr("224.0.0.13"), protocolPIM, hello))
}

// Control is a control message from a tap.
type Control struct {
	igmp.Packet
	VLAN  uint16
	Frame []byte
}

// Controls returns the recorded control messages that match.
func (t *Tap) Controls(match func(Control) bool) (found []Control) {
	for _, frame := range t.Frames(func(f []byte) bool { return len(f) > 34 }) {
		data, tag := fdb.Untag(slices.Clone(frame))
		parse := igmp.Parse
		if binary.BigEndian.Uint16(data[12:]) == fdb.TypeIPv6 {
			parse = mld.Parse
		}
		if p, err := parse(data[fdb.HeaderLen:]); err == nil && match(Control{p, tag.VID(), frame}) {
			found = append(found, Control{p, tag.VID(), frame})
		}
	}
	return found
}

// Groups returns n consecutive IPv4 groups from first.
func Groups(first netip.Addr, n int) []netip.Addr {
	groups := make([]netip.Addr, n)
	for i := range groups {
		groups[i], first = first, first.Next()
	}
	return groups
}

// Reports returns full-size reports for the IPv4 groups.
func (h *Host) Reports(typ igmp.RecordType, groups []netip.Addr) (frames [][]byte) {
	for some := range slices.Chunk(groups, 183) {
		frames = append(frames, h.Report(typ, some...))
	}
	return frames
}
