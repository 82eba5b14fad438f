package fdb

import "encoding/binary"

// Ethernet and IP numbers. bpf/decide.h has the same rules as this file and decide.go.
const (
	HeaderLen = 14
	TagLen    = 4

	TPIDCustomer = 0x8100 // 802.1Q
	TPIDService  = 0x88a8 // 802.1ad
	TypeIPv4     = 0x0800
	TypeIPv6     = 0x86dd

	protocolIGMP   = 2
	protocolICMPv6 = 58
	protocolPIM    = 103
)

// Tag is a VLAN tag. The zero Tag is none.
type Tag struct{ TPID, TCI uint16 }

// VID returns the VLAN ID.
func (t Tag) VID() uint16 { return t.TCI & 0xfff }

// Len returns the bytes that the tag takes on the wire.
func (t Tag) Len() int {
	if t.TPID == 0 {
		return 0
	}
	return TagLen
}

// Frame is a received frame, with its outer tag taken out as the kernel does.
type Frame struct {
	Port      int
	Data      []byte
	Tag       Tag
	Segmented bool // GSO: it is cut to size on its way out
	// SegmentSize is the most payload in each piece of a Segmented frame, if that is known.
	SegmentSize int
}

// Size returns how many bytes follow the Ethernet header on the wire. For a
// Segmented frame it leaves out the headers that it does not know, so it errs low.
func (f *Frame) Size() int {
	const tcp, udp = 6, 17
	packet := f.Data[HeaderLen:]
	if !f.Segmented {
		return len(packet)
	}
	var headers int
	var protocol byte
	switch etherType := binary.BigEndian.Uint16(f.Data[12:]); {
	case len(packet) < 10:
	case etherType == TypeIPv4:
		headers, protocol = int(packet[0]&0xf)*4, packet[9]
		if protocol == udp && f.SegmentSize%8 == 0 { // these may be IP fragments, whose size includes the UDP header
			protocol = 0
		}
	case etherType == TypeIPv6:
		headers, protocol = 40, packet[6]
	}
	if protocol == udp {
		headers += 8
	} else if protocol == tcp && len(packet) >= headers+14 {
		headers += int(packet[headers+12]>>4) * 4
	}
	return min(headers+f.SegmentSize, len(packet))
}

// IsTopologyChange reports whether the frame is a BPDU that announces one (IEEE 802.1D 9.3).
func (f *Frame) IsTopologyChange() bool {
	const notification, flag = 0x80, 0x01
	b := f.Data[min(HeaderLen, len(f.Data)):]
	if len(b) < 7 || [5]byte(b) != [5]byte{0x42, 0x42, 0x03} {
		return false
	}
	return b[6] == notification || len(b) > 7 && b[7]&flag != 0
}

func isTPID(t uint16) bool { return t == TPIDCustomer || t == TPIDService }

// Untag takes the outer tag, if there is one, out of data in place.
func Untag(data []byte) ([]byte, Tag) {
	if len(data) < HeaderLen+TagLen || !isTPID(binary.BigEndian.Uint16(data[12:])) {
		return data, Tag{}
	}
	tag := Tag{binary.BigEndian.Uint16(data[12:]), binary.BigEndian.Uint16(data[14:])}
	copy(data[TagLen:], data[:12])
	return data[TagLen:], tag
}

// Class says how a frame is handled.
type Class uint8

// The classes.
const (
	Plain   Class = iota // switched by its MAC address
	Stream               // IP multicast data
	Control              // IGMP or MLD: the engine forwards it
	Notice               // flooded, and the engine gets a copy: BPDUs, PIM hellos and IPv6's router discovery
)

// classifyIPv4 fills key for a Stream.
func classifyIPv4(ip []byte, toGroup, toAll bool, key *GroupKey) Class {
	if len(ip) < 20 {
		return Plain
	}
	if ip[9] == protocolIGMP {
		// Unicast tools such as mtrace ride on IGMP too.
		at := int(ip[0]&0xf) * 4
		firstFragment := binary.BigEndian.Uint16(ip[6:])&0x1fff == 0
		if toGroup || firstFragment && at < len(ip) && isMembershipType(ip[at]) {
			return Control
		}
	}
	if !toGroup || toAll || ip[16]>>4 != 0xe {
		return Plain
	}
	if ip[9] == protocolPIM && [4]byte(ip[16:]) == [4]byte{224, 0, 0, 13} {
		return Notice
	}
	copy(key.Group[:], ip[16:20])
	copy(key.Source[:], ip[12:16])
	return Stream
}

func isMembershipType(t byte) bool {
	return t == 0x11 || t == 0x12 || t == 0x16 || t == 0x17 || t == 0x22
}

func classifyIPv6(ip []byte, toGroup, toAll bool, key *GroupKey) Class {
	if len(ip) < 40 {
		return Plain
	}
	next, at := ip[6], 40
	if next == 0 && len(ip) >= 42 { // hop-by-hop options
		next, at = ip[40], 48+int(ip[41])*8
	}
	announces := next == protocolPIM
	if next == protocolICMPv6 && at < len(ip) {
		switch ip[at] {
		case 130, 131, 132, 143:
			return Control
		case 151, 152, 153: // RFC 4286
			announces = true
		}
	}
	if !toGroup || toAll || ip[24] != 0xff {
		return Plain
	}
	key.Group, key.Source = [16]byte(ip[24:]), [16]byte(ip[8:])
	if announces && key.Group[1]&0xf == 2 {
		return Notice
	}
	return Stream
}

// AlwaysFloods reports whether a group is never filtered: 224.0.0.0/24, and
// IPv6 link scope, of which a setting lets all be filtered but ff02::/120 and
// the solicited-node groups.
func (s *Settings) AlwaysFloods(key GroupKey) bool {
	g := &key.Group
	if key.Family == IPv4 {
		return g[0] == 224 && g[1] == 0 && g[2] == 0
	}
	if scope := g[1] & 0xf; scope != 2 {
		return scope < 2
	}
	return !s.SnoopLinkScope || [13]byte(g[2:]) == [13]byte{} || [11]byte(g[2:]) == [11]byte{9: 1, 10: 0xff}
}
