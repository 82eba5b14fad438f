package payload

import (
	"encoding/binary"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// The offsets in the headers of RFC 791, RFC 8200 and RFC 768.
const (
	ipv4FragmentAt   = 6
	ipv4ProtocolAt   = 9
	ipv6NextHeaderAt = 6

	udpDestinationAt = 2
	udpLengthAt      = 4
	udpHeaderLen     = 8

	ipv4OffsetMask    = 0x1fff
	ipv6OffsetMask    = 0xfff8
	ipv6ExtensionUnit = 8
)

// udpOf returns a packet from its UDP header on, or nil if it has none. Of fragments, only the first has one.
func udpOf(ip []byte) []byte {
	switch {
	case len(ip) >= ipv4.HeaderLen && ip[0]>>4 == ipv4.Version:
		headerLen := 4 * int(ip[0]&0xf)
		isLaterFragment := binary.BigEndian.Uint16(ip[ipv4FragmentAt:])&ipv4OffsetMask != 0
		if ip[ipv4ProtocolAt] == unix.IPPROTO_UDP && !isLaterFragment && headerLen <= len(ip) {
			return ip[headerLen:]
		}

	case len(ip) >= ipv6.HeaderLen && ip[0]>>4 == ipv6.Version:
		return udpAfter(ip[ipv6NextHeaderAt], ip[ipv6.HeaderLen:])
	}
	return nil
}

// udpAfter skips IPv6's extension headers. next is the type of the first header in rest.
func udpAfter(next byte, rest []byte) []byte {
	for next != unix.IPPROTO_UDP {
		if len(rest) < ipv6ExtensionUnit {
			return nil
		}

		length := ipv6ExtensionUnit
		switch {
		case next == unix.IPPROTO_HOPOPTS, next == unix.IPPROTO_DSTOPTS:
			length += ipv6ExtensionUnit * int(rest[1])
		case next != unix.IPPROTO_FRAGMENT, binary.BigEndian.Uint16(rest[2:])&ipv6OffsetMask != 0:
			return nil
		}

		next = rest[0]
		rest = rest[min(length, len(rest)):]
	}
	return rest
}
