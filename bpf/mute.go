package bpf

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Mute keeps the interface's frames from the box's own stack, for as long as the process
// lives. Packet sockets still see them. Link-local frames go up, as for_box in decide.h says.
func (h *Hook) Mute() error {
	const tcxNext, tcxDrop = -1, 2
	code := asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1), // where LoadAbs looks for the frame
		asm.LoadAbs(0, asm.Word),
		asm.JNE.Imm32(asm.R0, 0x0180c200, "drop"),
		asm.LoadAbs(4, asm.Half),
		asm.JGT.Imm(asm.R0, 0xf, "drop"),
		asm.LoadAbs(12, asm.Half),
	}
	for _, etherType := range []int32{unix.ETH_P_IP, unix.ETH_P_IPV6, unix.ETH_P_ARP, unix.ETH_P_8021Q, unix.ETH_P_8021AD} {
		code = append(code, asm.JEq.Imm(asm.R0, etherType, "drop"))
	}
	code = append(code, asm.Mov.Imm(asm.R0, tcxNext), asm.Return(), asm.Mov.Imm(asm.R0, tcxDrop).WithSymbol("drop"), asm.Return())
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "snoopd_mute", Type: ebpf.SchedCLS, Instructions: code})
	if err != nil {
		return err
	}
	defer program.Close()
	return h.attachTCX(program, link.Tail())
}
