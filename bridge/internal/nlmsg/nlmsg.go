// Package nlmsg sends the netlink requests that vishvananda/netlink has no function for,
// and reads the attributes of their replies. Any goroutine may call it.
package nlmsg

import (
	"encoding/binary"
	"errors"
	"time"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// indexOffset is where ifinfomsg, ndmsg, tcmsg, br_port_msg and br_vlan_msg all have the interface's index.
	indexOffset = 4
	// MinHeaderSize is the least length of a message that IndexIn can read.
	MinHeaderSize = indexOffset + 4

	maxDumpAttempts = 20

	// UserTick is the unit of the times in netlink messages, 1/USER_HZ.
	UserTick = 10 * time.Millisecond
)

// Header is the fixed part of a request, as bytes.
type Header []byte

// Len implements nl.NetlinkRequestData.
func (h Header) Len() int { return len(h) }

// Serialize implements nl.NetlinkRequestData.
func (h Header) Serialize() []byte { return h }

// NewHeader returns a header of the given size that starts with an address family and an interface's index.
func NewHeader(family byte, index, size int) Header {
	h := make(Header, size)
	h[0] = family
	binary.NativeEndian.PutUint32(h[indexOffset:], uint32(index))
	return h
}

// IndexIn returns the index of the interface that a message is about.
func IndexIn(message []byte) int {
	return int(binary.NativeEndian.Uint32(message[indexOffset:]))
}

// Dump calls list, and calls it again if a change in the kernel interrupted the listing.
func Dump[T any](list func() ([]T, error)) (all []T, err error) {
	for range maxDumpAttempts {
		all, err = list()
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return all, err
}

// Request sends a request, and returns the replies.
func Request(protocol, kind, flags int, parts ...nl.NetlinkRequestData) ([][]byte, error) {
	return Dump(func() ([][]byte, error) {
		request := nl.NewNetlinkRequest(kind, flags)
		request.Data = parts
		return request.Execute(protocol, 0)
	})
}

// Link returns the kernel's message about one interface.
func Link(index int) ([]byte, error) {
	replies, err := Request(unix.NETLINK_ROUTE, unix.RTM_GETLINK, 0, NewHeader(unix.AF_UNSPEC, index, unix.SizeofIfInfomsg))
	if err != nil {
		return nil, err
	}
	if len(replies) == 0 {
		return nil, unix.ENODEV
	}
	return replies[0], nil
}

// Command sends a routing request that has no reply.
func Command(kind, flags int, parts ...nl.NetlinkRequestData) error {
	_, err := Request(unix.NETLINK_ROUTE, kind, flags|unix.NLM_F_ACK, parts...)
	return err
}

// Listen gives use the messages that arrive on a connection, until the connection is closed.
// It sets lost when the socket's buffer has overflowed.
func Listen(conn *rawnetlink.Conn, use func(messages []rawnetlink.Message, lost bool)) {
	for {
		messages, err := conn.Receive()
		lost := errors.Is(err, unix.ENOBUFS)
		if err != nil && !lost {
			return
		}

		use(messages, lost)
	}
}

// Attributes holds the values of each attribute type, in order. An absent attribute reads as zero.
type Attributes map[uint16][][]byte

// Parse reads attributes up to the end, or up to the first that is malformed.
func Parse(b []byte) Attributes {
	all := Attributes{}
	decoder, err := rawnetlink.NewAttributeDecoder(b)
	if err != nil {
		return all
	}

	for decoder.Next() {
		all[decoder.Type()] = append(all[decoder.Type()], decoder.Bytes())
	}
	return all
}

// Has reports whether the attribute is present.
func (a Attributes) Has(kind uint16) bool { return len(a[kind]) > 0 }

// Bytes returns the attribute's first value.
func (a Attributes) Bytes(kind uint16) []byte {
	if !a.Has(kind) {
		return nil
	}
	return a[kind][0]
}

// Nested returns the attributes inside an attribute.
func (a Attributes) Nested(kind uint16) Attributes { return Parse(a.Bytes(kind)) }

// Text reads a string that ends with a zero byte.
func (a Attributes) Text(kind uint16) string { return unix.ByteSliceToString(a.Bytes(kind)) }

// Number reads up to 32 bits in the machine's byte order, which is little-endian wherever snoopd runs.
func (a Attributes) Number(kind uint16) uint32 {
	var b [4]byte
	copy(b[:], a.Bytes(kind))
	return binary.LittleEndian.Uint32(b[:])
}

// Ticks reads a time of up to 64 bits, in the kernel's unit for user space.
func (a Attributes) Ticks(kind uint16) time.Duration {
	var b [8]byte
	copy(b[:], a.Bytes(kind))
	return time.Duration(binary.LittleEndian.Uint64(b[:])) * UserTick
}

// Flag reports whether the attribute is a number other than zero.
func (a Attributes) Flag(kind uint16) bool { return a.Number(kind) != 0 }

// BigEndian reads up to 32 bits in network byte order.
func (a Attributes) BigEndian(kind uint16) (n uint32) {
	for _, b := range a.Bytes(kind) {
		n = n<<8 | uint32(b)
	}
	return n
}
