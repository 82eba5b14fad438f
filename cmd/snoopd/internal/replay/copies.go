package replay

import (
	"encoding/binary"
	"hash/maphash"
	"slices"
	"time"

	"snoopd/fdb"
)

const (
	// copyWindow is how soon after a frame came in an identical frame counts as its copy.
	copyWindow = 100 * time.Millisecond
	// maxArrivals bounds the memory of a copyDetector.
	maxArrivals = 65536
)

// The IP headers (RFC 791 and RFC 8200). A name that ends in At is the offset of a field.
const (
	ipv4TotalLenAt    = 2
	ipv4ChecksumAt    = 10
	ipv4SourceAt      = 12
	ipv4DestinationAt = 16
	ipv4MinHeaderLen  = 20

	ipv6PayloadLenAt  = 4
	ipv6SourceAt      = 8
	ipv6DestinationAt = 24
	ipv6HeaderLen     = 40
)

// arrival is when and where a frame came in.
type arrival struct {
	time  time.Time
	iface string
}

// copyDetector recognises a frame that was captured more than once, as happens in a capture of several interfaces.
type copyDetector struct {
	seed     maphash.Seed
	arrivals map[uint64]arrival // by the hash of the frame's identity
}

func newCopyDetector() copyDetector {
	return copyDetector{seed: maphash.MakeSeed(), arrivals: map[uint64]arrival{}}
}

// observe takes a frame with a valid control message, and reports whether it is a copy of one that has come in.
//
// A copy is either forwarded, or seen again on a bridge or VLAN device above the port.
// A file that snoopd wrote has only ports, so it holds no copies of the second kind.
func (d *copyDetector) observe(f frame, now time.Time, bySnoopd bool) (isCopy bool) {
	hash := maphash.Bytes(d.seed, f.identity())
	if before, seen := d.arrivals[hash]; seen && now.Sub(before.time) < copyWindow {
		onUpperDevice := !bySnoopd && f.iface != before.iface
		if f.out || onUpperDevice {
			return true
		}
	}

	if len(d.arrivals) >= maxArrivals {
		clear(d.arrivals)
	}
	if !f.out {
		d.arrivals[hash] = arrival{time: now, iface: f.iface}
	}
	return false
}

// identity returns the bytes that all copies of a frame have in common. It leaves out Ethernet's padding.
func (f *frame) identity() []byte {
	ip := f.payload
	if f.etherType == fdb.TypeIPv6 {
		length := ipv6HeaderLen + int(binary.BigEndian.Uint16(ip[ipv6PayloadLenAt:]))
		return slices.Concat(f.sender[:], ip[:min(len(ip), length)])
	}

	// snoopd may forward an IGMP report to another address, so the destination and the checksum are left out too.
	length := int(binary.BigEndian.Uint16(ip[ipv4TotalLenAt:]))
	ip = ip[:min(len(ip), length)]
	return slices.Concat(f.sender[:], ip[:ipv4ChecksumAt], ip[ipv4SourceAt:ipv4DestinationAt], ip[ipv4MinHeaderLen:])
}
