package bpf

import (
	"cmp"
	"testing"

	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
)

// A kernel without BTF, as on a Raspberry Pi, cannot tell that an argument is the context, and has no kfuncs or CO-RE.
func TestProgramsNeedNoKernelBTF(t *testing.T) {
	spec, err := loadKernel()
	if err != nil {
		t.Fatal(err)
	}
	for name, program := range spec.Programs {
		for i := range program.Instructions {
			ins := &program.Instructions[i]
			if ins.IsKfuncCall() || btf.CORERelocationMetadata(ins) != nil {
				t.Errorf("%s: instruction %d needs the kernel's types", name, i)
			}
			if f := btf.FuncMetadata(ins); f != nil && i > 0 && f.Linkage == btf.GlobalFunc && takesContext(f) {
				t.Errorf("%s: %s takes the context, and so must be static", name, f.Name)
			}
		}
	}
}

func takesContext(f *btf.Func) bool {
	for _, param := range f.Type.(*btf.FuncProto).Params {
		if p, ok := param.Type.(*btf.Pointer); ok {
			if target := btf.UnderlyingType(p.Target).TypeName(); target == "__sk_buff" || target == "xdp_md" {
				return true
			}
		}
	}
	return false
}

// Linux 6.1 rounds each frame of a chain of calls up to 32 bytes, and allows 512 in all. Later kernels would not notice.
func TestStacksFitOldKernels(t *testing.T) {
	spec, err := loadKernel()
	if err != nil {
		t.Fatal(err)
	}
	for name, program := range spec.Programs {
		frames, calls := stackFrames(program.Instructions)
		var depth func(string) int64
		depth = func(function string) (deepest int64) {
			for _, callee := range calls[function] {
				deepest = max(deepest, depth(callee))
			}
			return deepest + (max(frames[function], 1)+31)/32*32
		}
		if got := depth(name); got > 512 {
			t.Errorf("%s needs %d bytes of stack: %v", name, got, frames)
		}
	}
}

// stackFrames returns the bytes of stack that each function uses, and whom it calls.
func stackFrames(program asm.Instructions) (frames map[string]int64, calls map[string][]string) {
	frames, calls = map[string]int64{}, map[string][]string{}
	var function string
	for i, ins := range program {
		function = cmp.Or(ins.Symbol(), function)
		switch {
		case ins.IsFunctionReference():
			calls[function] = append(calls[function], ins.Reference())
		case ins.Src == asm.RFP && ins.OpCode.ALUOp() == asm.Mov: // an address, whose offset is added next
			frames[function] = max(frames[function], -program[i+1].Constant)
		case ins.Src == asm.RFP || ins.Dst == asm.RFP:
			frames[function] = max(frames[function], -int64(ins.Offset))
		}
	}
	return frames, calls
}
