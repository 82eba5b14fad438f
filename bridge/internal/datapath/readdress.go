package datapath

import (
	"cmp"
	"encoding/binary"

	"snoopd/fdb"
)

// Readdress turns an untagged frame that holds a sound IPv4 packet into one for all routers, in place.
func Readdress(frame []byte) {
	const checksumAt, destinationAt = 10, 16
	copy(frame, []byte{0x01, 0x00, 0x5e, 0, 0, 2})
	ip := frame[fdb.HeaderLen:]
	copy(ip[destinationAt:], []byte{224, 0, 0, 2})
	binary.BigEndian.PutUint16(ip[checksumAt:], 0)
	var sum uint32 // RFC 1071
	for at := 0; at < int(ip[0]&0xf)*4; at += 2 {
		sum += uint32(binary.BigEndian.Uint16(ip[at:]))
	}
	sum = sum&0xffff + sum>>16
	checksum := ^uint16(sum + sum>>16)
	binary.BigEndian.PutUint16(ip[checksumAt:], cmp.Or(checksum, 0xffff)) // the other zero, since 0 is taken for unfilled
}
