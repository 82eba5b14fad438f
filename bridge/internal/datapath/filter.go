package datapath

import (
	cbpf "golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// controlFilter passes the frames that may be of class fdb.Control or fdb.Notice.
var controlFilter = []cbpf.Instruction{
	/* 0 */ cbpf.LoadAbsolute{Off: 12, Size: 2},
	/* 1 */ cbpf.JumpIf{Val: unix.ETH_P_IP, SkipFalse: 3},
	/* 2 */ cbpf.LoadAbsolute{Off: 23, Size: 1},
	/* 3 */ cbpf.JumpIf{Val: unix.IPPROTO_IGMP, SkipTrue: 11},
	/* 4 */ cbpf.JumpIf{Val: unix.IPPROTO_PIM, SkipTrue: 10, SkipFalse: 8},
	/* 5 */ cbpf.JumpIf{Val: unix.ETH_P_IPV6, SkipFalse: 7},
	/* 6 */ cbpf.LoadAbsolute{Off: 20, Size: 1},
	/* 7 */ cbpf.JumpIf{Val: unix.IPPROTO_HOPOPTS, SkipTrue: 7},
	/* 8 */ cbpf.JumpIf{Val: unix.IPPROTO_PIM, SkipTrue: 6},
	/* 9 */ cbpf.JumpIf{Val: unix.IPPROTO_ICMPV6, SkipFalse: 3},
	/* 10 */ cbpf.LoadAbsolute{Off: 54, Size: 1},
	/* 11 */ cbpf.JumpIf{Cond: cbpf.JumpLessThan, Val: 130, SkipTrue: 1},
	/* 12 */ cbpf.JumpIf{Cond: cbpf.JumpLessOrEqual, Val: 153, SkipTrue: 2},
	/* 13 */ cbpf.LoadAbsolute{Off: 0, Size: 4},
	/* 14 */ cbpf.JumpIf{Val: 0x0180c200, SkipFalse: 1},
	/* 15 */ cbpf.RetConstant{Val: 1 << 20},
	/* 16 */ cbpf.RetConstant{Val: 0},
}
