package receiver

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// socket is a UDP socket.
type socket struct {
	inode  uint64
	local  netip.AddrPort
	peer   netip.Addr // unspecified unless it is connected
	device int        // the index of the interface that it is bound to, or 0
	v6Only bool

	queued uint32 // bytes
	buffer uint32
	drops  uint32
}

// From linux/inet_diag.h. vishvananda/netlink does not read a socket's drops, or whether it is for IPv6 alone.
const (
	diagMemory = 7  // INET_DIAG_SKMEMINFO
	diagV6Only = 11 // INET_DIAG_SKV6ONLY
)

// diagID is struct inet_diag_sockid.
type diagID struct {
	LocalPort, PeerPort [2]byte
	Local, Peer         [16]byte
	Device              uint32
	Cookie              [2]uint32
}

// diagRequest is struct inet_diag_req_v2.
type diagRequest struct {
	Family, Protocol, Extensions, _ uint8
	States                          uint32
	ID                              diagID
}

// diagReply is struct inet_diag_msg.
type diagReply struct {
	Family uint8
	_      [3]uint8
	ID     diagID
	_      [4]uint32
	Inode  uint32
}

// readSockets lists the UDP sockets of the calling thread's namespace, as `ss` does.
func readSockets() (sockets []socket, _ error) {
	conn, err := netlink.Dial(unix.NETLINK_SOCK_DIAG, nil)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()

	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		request := diagRequest{Family: family, Protocol: unix.IPPROTO_UDP, Extensions: 1 << (diagMemory - 1), States: ^uint32(0)}
		data, _ := binary.Append(nil, binary.NativeEndian, request) // its size is fixed

		header := netlink.Header{Type: unix.SOCK_DIAG_BY_FAMILY, Flags: netlink.Request | netlink.Dump}
		replies, err := conn.Execute(netlink.Message{Header: header, Data: data})
		if err != nil {
			return nil, err
		}

		for _, reply := range replies {
			s, err := parseSocket(reply.Data)
			if err != nil {
				return nil, err
			}
			sockets = append(sockets, s)
		}
	}
	return sockets, nil
}

func parseSocket(data []byte) (socket, error) {
	var reply diagReply
	length, err := binary.Decode(data, binary.NativeEndian, &reply)
	if err != nil {
		return socket{}, err
	}

	address := func(b [16]byte) netip.Addr {
		if reply.Family == unix.AF_INET {
			return netip.AddrFrom4([4]byte(b[:]))
		}
		return netip.AddrFrom16(b).Unmap()
	}
	s := socket{
		inode:  uint64(reply.Inode),
		local:  netip.AddrPortFrom(address(reply.ID.Local), binary.BigEndian.Uint16(reply.ID.LocalPort[:])),
		peer:   address(reply.ID.Peer),
		device: int(reply.ID.Device),
	}

	attributes, err := netlink.UnmarshalAttributes(data[length:])
	for _, a := range attributes {
		switch a.Type {
		case diagV6Only:
			s.v6Only = len(a.Data) > 0 && a.Data[0] != 0
		case diagMemory:
			var memory [unix.SK_MEMINFO_DROPS + 1]uint32
			_, short := binary.Decode(a.Data, binary.NativeEndian, &memory)
			err = errors.Join(err, short)
			s.queued = memory[unix.SK_MEMINFO_RMEM_ALLOC]
			s.buffer = memory[unix.SK_MEMINFO_RCVBUF]
			s.drops = memory[unix.SK_MEMINFO_DROPS]
		}
	}
	return s, err
}
