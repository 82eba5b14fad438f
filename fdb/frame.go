package fdb

import "encoding/binary"

// Tag is a VLAN tag. The zero Tag is none.
type Tag struct{ TPID, TCI uint16 }

// VID returns the VLAN ID.
func (t Tag) VID() uint16 { return t.TCI & vidMask }

// Len returns the bytes that the tag takes on the wire.
func (t Tag) Len() int {
	if t.TPID == 0 {
		return 0
	}
	return TagLen
}

// Untag takes the outer tag, if there is one, out of data in place.
func Untag(data []byte) ([]byte, Tag) {
	if len(data) < HeaderLen+TagLen {
		return data, Tag{}
	}

	tag := Tag{TPID: etherTypeOf(data), TCI: binary.BigEndian.Uint16(data[tciAt:])}
	if !isTPID(tag.TPID) {
		return data, Tag{}
	}

	copy(data[TagLen:], data[:etherTypeAt])
	return data[TagLen:], tag
}

// Frame is a received frame, with its outer tag taken out as the kernel does.
type Frame struct {
	Port      int // the ingress port
	Data      []byte
	Tag       Tag
	Segmented bool // GSO: the kernel cuts the frame into segments on its way out
	// SegmentSize is the most payload in each segment of a Segmented frame, if that is known.
	SegmentSize int
}

// Size returns how many bytes follow the Ethernet header on the wire. For a Segmented frame
// that is the size of one segment, without any headers that Size does not know, so it errs low.
func (f *Frame) Size() int {
	packet := f.Data[HeaderLen:]
	if !f.Segmented {
		return len(packet)
	}
	return min(f.segmentHeadersLen(packet)+f.SegmentSize, len(packet))
}

// segmentHeadersLen returns the length of the IP and transport headers that each segment repeats.
func (f *Frame) segmentHeadersLen(packet []byte) int {
	if len(packet) <= ipv4ProtocolAt {
		return 0
	}

	var length int
	var protocol byte
	switch etherTypeOf(f.Data) {
	case TypeIPv4:
		length = ipv4HeaderLen(packet)
		protocol = packet[ipv4ProtocolAt]
		if protocol == protocolUDP && f.SegmentSize%ipv4FragmentUnit == 0 {
			// The segments may be IP fragments, whose size includes the UDP header.
			return length
		}
	case TypeIPv6:
		length = ipv6HeaderLen
		protocol = packet[ipv6NextHeaderAt]
	}

	switch {
	case protocol == protocolUDP:
		length += udpHeaderLen
	case protocol == protocolTCP && len(packet) >= length+tcpFlagsEnd:
		length += int(packet[length+tcpDataOffsetAt]>>tcpDataOffsetShift) * wordLen
	}
	return length
}

// IsTopologyChange reports whether the frame is a BPDU that announces a topology change (IEEE 802.1D section 9.3).
func (f *Frame) IsTopologyChange() bool {
	// The LLC header is followed by spanning tree's protocol identifier, which is two bytes of zero.
	start := [5]byte{llcSAPSpanningTree, llcSAPSpanningTree, llcUnnumberedInfo, 0, 0}

	bpdu := f.Data[min(HeaderLen, len(f.Data)):]
	if len(bpdu) <= bpduTypeAt || [5]byte(bpdu) != start {
		return false
	}

	if bpdu[bpduTypeAt] == bpduTypeTCN {
		return true
	}
	return len(bpdu) > bpduFlagsAt && bpdu[bpduFlagsAt]&bpduFlagTopologyChange != 0
}
