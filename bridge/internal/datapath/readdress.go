package datapath

import (
	"encoding/binary"
	"math"

	"snoopd/fdb"
)

// The IPv4 header, RFC 791 section 3.1.
const (
	ipLengthMask        = 0x0f // of the first byte
	ipLengthUnit        = 4
	ipChecksumOffset    = 10
	ipDestinationOffset = 16
)

var (
	allRoutersMAC = []byte{0x01, 0x00, 0x5e, 0, 0, 2}
	allRoutersIP  = []byte{224, 0, 0, 2}
)

// Readdress sends an untagged frame that holds a valid IPv4 packet to the all-routers group. It changes the frame in place.
func Readdress(frame []byte) {
	copy(frame, allRoutersMAC)

	packet := frame[fdb.HeaderLen:]
	header := packet[:int(packet[0]&ipLengthMask)*ipLengthUnit]
	copy(header[ipDestinationOffset:], allRoutersIP)

	binary.BigEndian.PutUint16(header[ipChecksumOffset:], 0)
	binary.BigEndian.PutUint16(header[ipChecksumOffset:], headerChecksum(header))
}

// headerChecksum follows RFC 1071. Of the two zeros it returns all ones, since 0 is taken for a checksum that is not filled in.
func headerChecksum(header []byte) uint16 {
	var sum uint32
	for at := 0; at < len(header); at += 2 {
		sum += uint32(binary.BigEndian.Uint16(header[at:]))
	}
	for sum > math.MaxUint16 {
		carry := sum >> 16
		sum = uint32(uint16(sum)) + carry
	}

	if sum == math.MaxUint16 {
		return math.MaxUint16
	}
	return ^uint16(sum)
}
