package main

import (
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"snoopd/test/lab"
)

// marker is the source MAC of the sender, the first host, as a little-endian word from byte 8.
const marker = 0x0b000000

// sinks count and drop the sender's frames at the far ends of a switch's ports, and pass all others.
// The counters are mapped into memory, so that reading them between two turns takes no time to speak of.
type sinks struct {
	hosts    int
	counters []atomic.Uint64 // a row of the hosts for each CPU
}

func newSinks(hosts []*lab.Host, atXDP bool) *sinks {
	const counterSize = 8
	l := hosts[0].Lab
	entries := ebpf.MustPossibleCPU() * len(hosts)
	counters, err := ebpf.NewMap(&ebpf.MapSpec{
		Type:       ebpf.Array,
		KeySize:    4,
		ValueSize:  counterSize,
		MaxEntries: uint32(entries),
		Flags:      unix.BPF_F_MMAPABLE,
	})
	l.Check(err)
	defer counters.Close()

	// It is never unmapped, since an interrupt closes the labs while the counters are being read.
	memory, err := unix.Mmap(counters.FD(), 0, entries*counterSize, unix.PROT_READ, unix.MAP_SHARED)
	l.Check(err)
	s := &sinks{hosts: len(hosts), counters: unsafe.Slice((*atomic.Uint64)(unsafe.Pointer(&memory[0])), entries)}

	for i, h := range hosts {
		attachSink(h, s.program(counters, i, atXDP))
	}
	return s
}

// program returns the program for one host.
func (s *sinks) program(counters *ebpf.Map, host int, atXDP bool) *ebpf.ProgramSpec {
	// Offsets of data and data_end in the context, and the verdicts.
	kind, data, pass, drop := ebpf.SchedCLS, int16(76), int32(0), int32(2)
	if atXDP {
		kind, data, pass, drop = ebpf.XDP, 0, 2, 1
	}
	return &ebpf.ProgramSpec{Type: kind, Instructions: asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, data, asm.Word),
		asm.LoadMem(asm.R3, asm.R1, data+4, asm.Word),
		asm.Mov.Reg(asm.R4, asm.R2),
		asm.Add.Imm(asm.R4, 14),
		asm.JGT.Reg(asm.R4, asm.R3, "pass"),
		asm.LoadMem(asm.R4, asm.R2, 8, asm.Word),
		asm.JNE.Imm(asm.R4, marker, "pass"),
		asm.LoadMem(asm.R4, asm.R2, 3, asm.Byte), // of the destination MAC
		asm.JNE.Imm(asm.R4, loadMark, "pass"),

		asm.FnGetSmpProcessorId.Call(),
		asm.Mul.Imm(asm.R0, int32(s.hosts)),
		asm.Add.Imm(asm.R0, int32(host)),
		asm.StoreMem(asm.RFP, -4, asm.R0, asm.Word),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, -4),
		asm.LoadMapPtr(asm.R1, counters.FD()),
		asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, "pass"),

		asm.LoadMem(asm.R1, asm.R0, 0, asm.DWord),
		asm.Add.Imm(asm.R1, 1),
		asm.StoreMem(asm.R0, 0, asm.R1, asm.DWord),
		asm.Mov.Imm(asm.R0, drop),
		asm.Return(),
		asm.Mov.Imm(asm.R0, pass).WithSymbol("pass"),
		asm.Return(),
	}}
}

func attachSink(h *lab.Host, spec *ebpf.ProgramSpec) {
	program, err := ebpf.NewProgram(spec)
	h.Check(err)
	defer program.Close()

	var attached link.Link
	index := h.Interface().Index
	h.Do(func() (err error) {
		if spec.Type == ebpf.XDP {
			attached, err = link.AttachXDP(link.XDPOptions{Interface: index, Program: program, Flags: link.XDPDriverMode})
		} else {
			attached, err = link.AttachTCX(link.TCXOptions{Interface: index, Program: program, Attach: ebpf.AttachTCXIngress})
		}
		return err
	})
	h.Defer(func() { _ = attached.Close() })
}

// counts returns how many frames each host has got.
func (s *sinks) counts() []uint64 {
	counts := make([]uint64, s.hosts)
	for i := range s.counters {
		counts[i%s.hosts] += s.counters[i].Load()
	}
	return counts
}

// since returns how many frames each host has got since an earlier call of counts.
func (s *sinks) since(before []uint64) []uint64 {
	counts := s.counts()
	for i := range counts {
		counts[i] -= before[i]
	}
	return counts
}
