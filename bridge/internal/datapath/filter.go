package datapath

import (
	cbpf "golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"snoopd/fdb"
)

// A socket filter returns how many bytes of the frame the socket gets.
const (
	acceptFrame = 1 << 20
	rejectFrame = 0
)

// Where a socket filter finds a field. The kernel has taken the frame's VLAN tag out by then.
const (
	destinationOffset = 0
	etherTypeOffset   = 12
	protocolOffset    = fdb.HeaderLen + 9  // in the IPv4 header
	nextHeaderOffset  = fdb.HeaderLen + 6  // in the IPv6 header
	icmpTypeOffset    = fdb.HeaderLen + 40 // right after the IPv6 header

)

const (
	// MLD and multicast router discovery have ICMPv6 types in this range.
	firstControlType = 130 // Multicast Listener Query, RFC 2710
	lastControlType  = 153 // Multicast Router Termination, RFC 4286

	reservedPrefix = 0x0180c200 // the first four bytes of IEEE 802.1's reserved addresses, where BPDUs go
)

// controlFilter passes the frames that may be of class fdb.Control or fdb.Notice.
var controlFilter = []cbpf.Instruction{
	/* 0 */ cbpf.LoadAbsolute{Off: etherTypeOffset, Size: 2},

	// IPv4: IGMP and PIM are accepted.
	/* 1 */ cbpf.JumpIf{Val: unix.ETH_P_IP, SkipFalse: 3},
	/* 2 */ cbpf.LoadAbsolute{Off: protocolOffset, Size: 1},
	/* 3 */ cbpf.JumpIf{Val: unix.IPPROTO_IGMP, SkipTrue: 11},
	/* 4 */ cbpf.JumpIf{Val: unix.IPPROTO_PIM, SkipTrue: 10, SkipFalse: 8},

	// IPv6: hop-by-hop options, PIM and the range of ICMPv6 types are accepted.
	/* 5 */ cbpf.JumpIf{Val: unix.ETH_P_IPV6, SkipFalse: 7},
	/* 6 */ cbpf.LoadAbsolute{Off: nextHeaderOffset, Size: 1},
	/* 7 */ cbpf.JumpIf{Val: unix.IPPROTO_HOPOPTS, SkipTrue: 7},
	/* 8 */ cbpf.JumpIf{Val: unix.IPPROTO_PIM, SkipTrue: 6},
	/* 9 */ cbpf.JumpIf{Val: unix.IPPROTO_ICMPV6, SkipFalse: 3},
	/* 10 */ cbpf.LoadAbsolute{Off: icmpTypeOffset, Size: 1},
	/* 11 */ cbpf.JumpIf{Cond: cbpf.JumpLessThan, Val: firstControlType, SkipTrue: 1},
	/* 12 */ cbpf.JumpIf{Cond: cbpf.JumpLessOrEqual, Val: lastControlType, SkipTrue: 2},

	// Any other frame is accepted if it goes to a reserved address.
	/* 13 */ cbpf.LoadAbsolute{Off: destinationOffset, Size: 4},
	/* 14 */ cbpf.JumpIf{Val: reservedPrefix, SkipFalse: 1},
	/* 15 */ cbpf.RetConstant{Val: acceptFrame},
	/* 16 */ cbpf.RetConstant{Val: rejectFrame},
}
