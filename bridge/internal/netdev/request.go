package netdev

import (
	"encoding/binary"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// These serve the requests that package netlink has no function for.

// header is the fixed part of a request, as bytes.
type header []byte

func (h header) Len() int          { return len(h) }
func (h header) Serialize() []byte { return h }

// familyAndIndex is the start of struct ifinfomsg, ndmsg, br_port_msg and br_vlan_msg alike.
func familyAndIndex(family byte, index, size int) header {
	h := make(header, size)
	h[0] = family
	binary.NativeEndian.PutUint32(h[4:], uint32(index))
	return h
}

func indexIn(message []byte) int { return int(binary.NativeEndian.Uint32(message[4:])) }

// ask sends a request, and returns the replies.
func ask(protocol, kind, flags int, parts ...nl.NetlinkRequestData) ([][]byte, error) {
	return dump(func() ([][]byte, error) {
		request := nl.NewNetlinkRequest(kind, flags)
		request.Data = parts
		return request.Execute(protocol, 0)
	})
}

// command sends a routing request that has no reply.
func command(kind, flags int, parts ...nl.NetlinkRequestData) error {
	_, err := ask(unix.NETLINK_ROUTE, kind, flags|unix.NLM_F_ACK, parts...)
	return err
}

// attributes holds the values of each type, in order. One that is absent reads as zero.
type attributes map[uint16][][]byte

func parseAttributes(b []byte) attributes {
	all := attributes{}
	decoder, err := rawnetlink.NewAttributeDecoder(b)
	for err == nil && decoder.Next() {
		all[decoder.Type()] = append(all[decoder.Type()], decoder.Bytes())
	}
	return all
}

func (a attributes) has(kind uint16) bool { return len(a[kind]) > 0 }

func (a attributes) bytes(kind uint16) []byte {
	if !a.has(kind) {
		return nil
	}
	return a[kind][0]
}

func (a attributes) nested(kind uint16) attributes { return parseAttributes(a.bytes(kind)) }

func (a attributes) text(kind uint16) string { return unix.ByteSliceToString(a.bytes(kind)) }

// number reads up to 32 bits in the machine's order, which is little-endian wherever snoopd runs.
func (a attributes) number(kind uint16) uint32 {
	var b [4]byte
	copy(b[:], a.bytes(kind))
	return binary.LittleEndian.Uint32(b[:])
}

func (a attributes) flag(kind uint16) bool { return a.number(kind) != 0 }

// bigEndian reads up to 32 bits in the network's order.
func (a attributes) bigEndian(kind uint16) (n uint32) {
	for _, b := range a.bytes(kind) {
		n = n<<8 | uint32(b)
	}
	return n
}
