// Package wire holds the encodings that IGMP and MLD share, so that each is written once.
//
// The two protocols differ mainly in the length of an address, which the
// functions take as addrLen. A parser reports false if its input is cut short.
package wire

import (
	"encoding/binary"
	"math"
	"net/netip"

	"github.com/google/gopacket"
)

const (
	// ChecksumOffset is where the checksum lies in an IGMP, ICMPv6 or PIM message.
	ChecksumOffset = 2
	// HeaderLen covers the type, the code and the checksum, with which each of those messages begins.
	HeaderLen = 4
)

// Sum adds b to a running Internet checksum (RFC 1071).
func Sum(sum uint32, b []byte) uint32 {
	for ; len(b) >= 2; b = b[2:] {
		sum += uint32(binary.BigEndian.Uint16(b))
	}
	if len(b) == 1 {
		sum += uint32(b[0]) << 8
	}
	return sum
}

// Fold turns a running sum into the checksum. For data that holds its correct checksum, the result is 0.
func Fold(sum uint32) uint16 {
	for sum > math.MaxUint16 {
		sum = (sum >> 16) + (sum & math.MaxUint16)
	}
	return ^uint16(sum)
}

// Uint16 reads a 16-bit field in network byte order.
func Uint16(b []byte, offset int) int {
	return int(binary.BigEndian.Uint16(b[offset:]))
}

// AppendUint16 appends a 16-bit field in network byte order.
func AppendUint16(b []byte, value int) []byte {
	return binary.BigEndian.AppendUint16(b, uint16(value))
}

// Addr reads an address.
func Addr(b []byte, offset, addrLen int) netip.Addr {
	addr, _ := netip.AddrFromSlice(b[offset : offset+addrLen]) // addrLen is 4 or 16
	return addr
}

// AppendAddr appends an address, or zeros for the zero Addr.
func AppendAddr(b []byte, addr netip.Addr, addrLen int) []byte {
	full := addr.As16() // an IPv4 address is at the end
	return append(b, full[len(full)-addrLen:]...)
}

// parseSources reads a list of count addresses. An empty list is nil.
func parseSources(b []byte, count, addrLen int) ([]netip.Addr, bool) {
	if count == 0 {
		return nil, true
	}
	if count*addrLen > len(b) {
		return nil, false
	}

	sources := make([]netip.Addr, count)
	for i := range sources {
		sources[i] = Addr(b, i*addrLen, addrLen)
	}
	return sources, true
}

func appendSources(b []byte, sources []netip.Addr, addrLen int) []byte {
	for _, source := range sources {
		b = AppendAddr(b, source, addrLen)
	}
	return b
}

// Serialize joins the layers of a packet, and fills in their lengths and checksums.
func Serialize(layers ...gopacket.SerializableLayer) ([]byte, error) {
	buf := gopacket.NewSerializeBuffer()
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(buf, options, layers...); err != nil {
		return nil, err
	}
	return buf.Bytes(), nil
}
