package bpf

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Mute blocks the interface's frames from this machine's own stack, for as long as the process lives.
// Packet sockets still see them. The link-local frames that decide.h leaves to the kernel still pass.
func (h *Hook) Mute() error {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name:         "snoopd_mute",
		Type:         ebpf.SchedCLS,
		Instructions: blockStackProgram(),
	})
	if err != nil {
		return err
	}
	defer program.Close()

	return h.attachIngressLink(program, link.Tail())
}

// blockStackProgram drops every frame but those to a reserved 802.1 address that are not IP, ARP or VLAN-tagged.
func blockStackProgram() asm.Instructions {
	const (
		tcxNext = -1
		tcxDrop = 2

		destinationHeadOffset = 0
		destinationTailOffset = 4
		etherTypeOffset       = 12

		// The reserved addresses are 01:80:c2:00:00:00 to 01:80:c2:00:00:0f.
		reservedHead     = 0x0180c200
		lastReservedTail = 0x000f
	)

	code := asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1), // where LoadAbs looks for the frame
		asm.LoadAbs(destinationHeadOffset, asm.Word),
		asm.JNE.Imm32(asm.R0, reservedHead, "drop"),
		asm.LoadAbs(destinationTailOffset, asm.Half),
		asm.JGT.Imm(asm.R0, lastReservedTail, "drop"),
		asm.LoadAbs(etherTypeOffset, asm.Half),
	}
	for _, etherType := range []int32{unix.ETH_P_IP, unix.ETH_P_IPV6, unix.ETH_P_ARP, unix.ETH_P_8021Q, unix.ETH_P_8021AD} {
		code = append(code, asm.JEq.Imm(asm.R0, etherType, "drop"))
	}

	return append(code,
		asm.Mov.Imm(asm.R0, tcxNext),
		asm.Return(),
		asm.Mov.Imm(asm.R0, tcxDrop).WithSymbol("drop"),
		asm.Return(),
	)
}
