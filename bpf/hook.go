package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Hook is what snoopd has attached to one interface.
//
// Programs that must end with the process are attached by BPF links. Those that
// must outlive it are attached over netlink, which needs no BPF file system and
// lets the next process replace them in one step.
type Hook struct {
	// Note is stored on the interface along with a clsact filter.
	Note Note

	ifindex  int
	filter   *ebpf.Program // in the clsact filter, if this process put it there
	inFilter bool          // a clsact filter of ours or of an earlier process exists
	tcx, xdp link.Link
	leads    bool // it was attached by AttachAhead

	tcxOut    link.Link
	filterOut bool // this process has an egress filter

	tcxProgram, tcxOutProgram ebpf.ProgramID
}

// Inspect returns the hook of an interface, with whatever an earlier process left there.
func Inspect(ifindex int) (*Hook, error) {
	h := &Hook{ifindex: ifindex}
	return h, h.findFilter()
}

// Inherited reports whether an earlier process's program is still on the interface.
func (h *Hook) Inherited() bool { return h.inFilter && h.filter == nil }

// HasXDP reports whether this process or an earlier one attached an XDP program.
func (h *Hook) HasXDP() bool { return h.xdp != nil || len(h.Note.xdp) > 0 }

// OwnsXDP reports whether the XDP program with this ID is snoopd's.
func (h *Hook) OwnsXDP(id uint32) bool { return h.xdp != nil || slices.Contains(h.Note.xdp, id) }

// AttachTC makes d switch the interface's frames, replacing an earlier process's program.
func (h *Hook) AttachTC(d *Datapath) error {
	h.Note.Owner = d.owner
	if d.owner != "" {
		return h.setFilter(d.ingress)
	}
	if err := h.DetachXDP(); err != nil {
		return err
	}
	if others, err := h.Survey(); err == nil && len(others.Ingress) > 0 && h.MoveBehind(d) == nil {
		return nil
	}
	return h.attachUntilExit(d, link.Tail())
}

// AttachAhead is AttachTC for a bridge device. The members' control frames come up there, and another's
// filter, such as a shaper's, would take them away. So it goes first, where the kernel has TCX. It passes on all else.
func (h *Hook) AttachAhead(d *Datapath) error {
	h.Note.Owner, h.leads = d.owner, true
	return h.attachUntilExit(d, link.Head())
}

func (h *Hook) attachUntilExit(d *Datapath, place link.Anchor) error {
	err := h.attachTCX(d.ingress, place)
	if errors.Is(err, ebpf.ErrNotSupported) {
		return h.setFilter(d.objects.Programs[kernelProgSnoopdGate])
	}
	if err != nil {
		return err
	}
	return h.removeFilter()
}

// MoveBehind puts d's program in a clsact filter, or puts it there again. That runs after
// every TCX program, and after the filters that tc numbers by itself. No frame is lost.
func (h *Hook) MoveBehind(d *Datapath) error {
	program := d.objects.Programs[kernelProgSnoopdGate]
	if d.owner != "" {
		program = d.ingress
	}
	h.inFilter = h.inFilter && h.hasFilter()
	if err := h.setFilter(program); err != nil {
		return err
	}
	return h.closeTCX()
}

func (h *Hook) attachTCX(program *ebpf.Program, place link.Anchor) error {
	info, err := program.Info()
	if err != nil {
		return err
	}
	h.tcxProgram, _ = info.ID() // every kernel with TCX has IDs
	h.tcx, err = link.AttachTCX(link.TCXOptions{
		Interface: h.ifindex, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: place,
	})
	return err
}

func (h *Hook) closeTCX() error {
	l := h.tcx
	if l == nil {
		return nil
	}
	h.tcx = nil
	return l.Close()
}

// AttachXDP puts d's native XDP program in front of its tc program.
func (h *Hook) AttachXDP(d *Datapath) (err error) {
	program := d.objects.Programs[kernelProgSnoopdXdp]
	if d.owner == "" {
		if h.xdp == nil {
			h.xdp, err = link.AttachXDP(link.XDPOptions{Interface: h.ifindex, Program: program, Flags: link.XDPDriverMode})
		}
		return err
	}
	info, err := program.Info()
	if err != nil {
		return err
	}
	id, _ := info.ID()
	flags, before := unix.XDP_FLAGS_DRV_MODE, h.Note.xdp
	if !h.xdpIsOurs() {
		flags |= unix.XDP_FLAGS_UPDATE_IF_NOEXIST
	}
	// Name both programs meanwhile, so that a kill here leaves neither unknown.
	h.Note.xdp = append(slices.Clone(before), uint32(id))
	err = h.SaveNote()
	if err == nil {
		err = netlink.LinkSetXdpFdWithFlags(h.device(), program.FD(), flags)
	}
	h.Note.xdp = before
	if err == nil {
		h.Note.xdp = []uint32{uint32(id)}
	}
	return errors.Join(err, h.SaveNote())
}

// xdpIsOurs reports whether the Note names the XDP program that is attached now.
func (h *Hook) xdpIsOurs() bool {
	l, err := netlink.LinkByIndex(h.ifindex)
	return err == nil && l.Attrs().Xdp != nil && slices.Contains(h.Note.xdp, l.Attrs().Xdp.ProgId)
}

// DetachXDP removes snoopd's XDP program, and no other.
func (h *Hook) DetachXDP() error {
	if l := h.xdp; l != nil {
		h.xdp = nil
		return l.Close()
	}
	if len(h.Note.xdp) == 0 {
		return nil
	}
	l, err := netlink.LinkByIndex(h.ifindex)
	if err != nil {
		return err
	}
	if xdp := l.Attrs().Xdp; xdp != nil && h.OwnsXDP(xdp.ProgId) {
		if err := netlink.LinkSetXdpFdWithFlags(l, -1, unix.XDP_FLAGS_DRV_MODE); err != nil {
			return fmt.Errorf("detach the XDP program: %w", err)
		}
	}
	h.Note.xdp = nil
	return h.SaveNote()
}

// Remove takes every program of snoopd's off the interface.
func (h *Hook) Remove() error {
	err := h.DetachXDP()
	if h.Note.Bridge != "" {
		err = errors.Join(err, h.DetachEgress())
	}
	return errors.Join(err, h.removeFilter(), h.Close())
}

// Close removes only what would end with the process anyway.
func (h *Hook) Close() (err error) {
	for _, l := range []link.Link{h.xdp, h.tcx, h.tcxOut} {
		if l != nil {
			err = errors.Join(err, l.Close())
		}
	}
	h.xdp, h.tcx, h.tcxOut = nil, nil, nil
	return err
}

func (h *Hook) device() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: h.ifindex}}
}
