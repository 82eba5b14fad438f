package linuxbridge

import (
	"encoding/binary"
	"fmt"
	"io"

	rawnetlink "github.com/mdlayher/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// neighbourStateOffset is that of ndm_state in struct ndmsg.
const neighbourStateOffset = 8

// onlyLearning is a socket filter that leaves out ARP's events, and the entries that end.
var onlyLearning = []bpf.Instruction{
	bpf.LoadAbsolute{Off: 4, Size: 1}, // the low byte of nlmsg_type
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.RTM_NEWNEIGH, SkipTrue: 3},
	bpf.LoadAbsolute{Off: unix.SizeofNlMsghdr, Size: 1}, // ndm_family
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.AF_BRIDGE, SkipTrue: 1},
	bpf.RetConstant{Val: 1 << 16},
	bpf.RetConstant{Val: 0},
}

// FollowStations calls learned whenever some bridge learns a station, or finds it on another member, until it is closed.
func FollowStations(learned func(bridge int, st Station)) (io.Closer, error) {
	conn, err := rawnetlink.Dial(unix.NETLINK_ROUTE, &rawnetlink.Config{Groups: unix.RTMGRP_NEIGH})
	if err != nil {
		return nil, fmt.Errorf("subscribe to the bridge's MAC table: %w", err)
	}

	filter, _ := bpf.Assemble(onlyLearning) // its instructions are valid
	_ = conn.SetBPF(filter)                 // it only saves work

	go nlmsg.Listen(conn, func(messages []rawnetlink.Message, _ bool) {
		for _, m := range messages {
			if m.Header.Type != unix.RTM_NEWNEIGH || len(m.Data) < unix.SizeofNdMsg || m.Data[0] != unix.AF_BRIDGE {
				continue
			}
			if isOwnAddress := binary.NativeEndian.Uint16(m.Data[neighbourStateOffset:])&unix.NUD_PERMANENT != 0; isOwnAddress {
				continue
			}

			attrs := nlmsg.Parse(m.Data[unix.SizeofNdMsg:])
			st := Station{Port: nlmsg.IndexIn(m.Data), VLAN: uint16(attrs.Number(unix.NDA_VLAN)), MAC: attrs.Bytes(unix.NDA_LLADDR)}
			learned(int(attrs.Number(unix.NDA_MASTER)), st)
		}
	})
	return conn, nil
}
