package replay

import (
	"encoding/binary"
	"fmt"

	"snoopd/fdb"
)

// The link types that replay can read. Linux's "cooked" headers are what `tcpdump -i any` writes.
const (
	linkEthernet = 1
	linkCooked   = 113
	linkCooked2  = 276
)

// linkHeader is the layout of a link type's header.
type linkHeader struct {
	senderAt, etherTypeAt, length int
}

var linkHeaders = map[uint16]linkHeader{
	linkEthernet: {senderAt: 6, etherTypeAt: 12, length: fdb.HeaderLen},
	linkCooked:   {senderAt: 6, etherTypeAt: 14, length: 16},
	linkCooked2:  {senderAt: 12, etherTypeAt: 0, length: 20},
}

// The fields that only the cooked headers have.
const (
	cookedPacketTypeAt  = 1
	cooked2IfindexAt    = 4
	cooked2PacketTypeAt = 10

	packetOutgoing = 4 // Linux's PACKET_OUTGOING
)

// otherLinks names the common link types that replay cannot read.
var otherLinks = map[uint16]string{
	0:   "BSD loopback",
	9:   "PPP",
	12:  "raw IP",
	101: "raw IP",
	105: "802.11",
	127: "802.11 with radiotap",
	228: "raw IPv4",
	229: "raw IPv6",
}

// checkLink returns an error for a link type that replay cannot read.
func checkLink(link uint16) error {
	if _, readable := linkHeaders[link]; readable {
		return nil
	}

	name, known := otherLinks[link]
	if !known {
		name = "unknown here"
	}
	return fmt.Errorf("its link type is %d (%s); replay needs Ethernet, or the Linux cooked form of `tcpdump -i any`", link, name)
}

// frame is a record whose link header and VLAN tags have been decoded.
type frame struct {
	sender    [6]byte
	vlan      uint16 // the ID in the outer tag
	etherType uint16
	payload   []byte
	iface     string // the name of its interface, if the file says
	out       bool   // the file says that the capturing machine sent it
}

// decode reports false for a record that is too short, or of a link type that replay cannot read.
func (r record) decode() (frame, bool) {
	header, readable := linkHeaders[r.link]
	if !readable || len(r.data) < header.length {
		return frame{}, false
	}

	f := frame{
		sender:    [6]byte(r.data[header.senderAt:]),
		etherType: binary.BigEndian.Uint16(r.data[header.etherTypeAt:]),
		payload:   r.data[header.length:],
	}
	switch r.link {
	case linkEthernet:
		f.iface = r.iface
		f.out = r.out
	case linkCooked:
		f.out = r.data[cookedPacketTypeAt] == packetOutgoing
	case linkCooked2:
		f.iface = fmt.Sprint("if", binary.BigEndian.Uint32(r.data[cooked2IfindexAt:]))
		f.out = r.data[cooked2PacketTypeAt] == packetOutgoing
	}

	f.removeTags()
	return f, true
}

// removeTags takes all VLAN tags off the payload, and keeps the ID of the outer one.
func (f *frame) removeTags() {
	const innerTypeAt = 2 // after the TCI

	if f.isTagged() {
		f.vlan = fdb.Tag{TCI: binary.BigEndian.Uint16(f.payload)}.VID()
	}
	for f.isTagged() {
		f.etherType = binary.BigEndian.Uint16(f.payload[innerTypeAt:])
		f.payload = f.payload[fdb.TagLen:]
	}
}

func (f *frame) isTagged() bool {
	isTPID := f.etherType == fdb.TPIDCustomer || f.etherType == fdb.TPIDService
	return isTPID && len(f.payload) >= fdb.TagLen
}
