package replay

import (
	"encoding/binary"
	"fmt"

	"snoopd/fdb"
)

// Link types of pcap.
const (
	linkEthernet = 1
	linkCooked   = 113
	linkCooked2  = 276
)

func checkLink(link uint16) error {
	if link == linkEthernet || link == linkCooked || link == linkCooked2 {
		return nil
	}
	name := map[uint16]string{
		0: "BSD loopback", 9: "PPP", 12: "raw IP", 101: "raw IP",
		105: "802.11", 127: "802.11 with radiotap", 228: "raw IPv4", 229: "raw IPv6",
	}[link]
	if name == "" {
		name = "unknown here"
	}
	return fmt.Errorf("its link type is %d (%s); replay needs Ethernet, or the Linux cooked form of `tcpdump -i any`", link, name)
}

// frame is a record without its link layer.
type frame struct {
	sender    [6]byte
	vlan      uint16 // of the outer tag
	etherType uint16
	payload   []byte
	port      string // the interface, if the file says
	out       bool
}

func (r record) frame() (f frame, ok bool) {
	var sender, etherType, length int
	switch r.link {
	case linkEthernet:
		sender, etherType, length = 6, 12, 14
	case linkCooked:
		sender, etherType, length = 6, 14, 16
	case linkCooked2:
		sender, etherType, length = 12, 0, 20
	}
	if length == 0 || len(r.data) < length {
		return f, false
	}
	f = frame{sender: [6]byte(r.data[sender:]), etherType: binary.BigEndian.Uint16(r.data[etherType:]), payload: r.data[length:]}
	const outgoing = 4 // PACKET_OUTGOING
	f.port, f.out = r.port, r.out
	switch r.link {
	case linkCooked:
		f.port, f.out = "", r.data[1] == outgoing
	case linkCooked2:
		f.port, f.out = fmt.Sprint("if", binary.BigEndian.Uint32(r.data[4:])), r.data[10] == outgoing
	}
	tagged := func() bool { return f.etherType == fdb.TPIDCustomer || f.etherType == fdb.TPIDService }
	for outer := true; tagged() && len(f.payload) >= fdb.TagLen; outer = false {
		if outer {
			f.vlan = binary.BigEndian.Uint16(f.payload) & 0xfff
		}
		f.etherType, f.payload = binary.BigEndian.Uint16(f.payload[2:]), f.payload[fdb.TagLen:]
	}
	return f, true
}
