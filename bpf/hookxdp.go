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

// HasXDP reports whether this process or a previous run has attached an XDP program.
func (h *Hook) HasXDP() bool { return h.xdpLink != nil || len(h.Note.xdp) > 0 }

// OwnsXDP reports whether the interface's XDP program, which has this ID, is snoopd's.
func (h *Hook) OwnsXDP(id uint32) bool { return h.xdpLink != nil || slices.Contains(h.Note.xdp, id) }

// AttachXDP puts d's native XDP program in front of its tc program.
func (h *Hook) AttachXDP(d *Datapath) (err error) {
	if d.outlivesProcess() {
		program, err := d.loadXDPFor(h.ifindex)
		if err != nil {
			return err
		}
		defer program.Close() // the interface holds it

		return h.attachXDPOverNetlink(program)
	}
	if h.xdpLink != nil {
		return nil
	}

	program := d.objects.Programs[kernelProgSnoopdXdp]
	h.xdpLink, err = link.AttachXDP(link.XDPOptions{Interface: h.ifindex, Program: program, Flags: link.XDPDriverMode})
	return err
}

// attachXDPOverNetlink replaces a previous run's XDP program, but no other, and lists the new one in the Note.
func (h *Hook) attachXDPOverNetlink(program *ebpf.Program) error {
	id, err := programID(program)
	if err != nil {
		return err
	}

	flags := unix.XDP_FLAGS_DRV_MODE
	if !h.noteListsAttachedXDP() {
		flags |= unix.XDP_FLAGS_UPDATE_IF_NOEXIST
	}

	// The Note lists both programs during the swap, so that a kill here leaves neither unknown.
	previous := h.Note.xdp
	if err := h.saveXDPPrograms(append(slices.Clone(previous), uint32(id))); err != nil {
		return errors.Join(err, h.saveXDPPrograms(previous))
	}

	if err := netlink.LinkSetXdpFdWithFlags(h.device(), program.FD(), flags); err != nil {
		return errors.Join(err, h.saveXDPPrograms(previous))
	}
	return h.saveXDPPrograms([]uint32{uint32(id)})
}

// DetachXDP removes snoopd's XDP program, and no other.
func (h *Hook) DetachXDP() error {
	if h.xdpLink != nil {
		return closeLink(&h.xdpLink)
	}
	if len(h.Note.xdp) == 0 {
		return nil
	}

	device, err := netlink.LinkByIndex(h.ifindex)
	if err != nil {
		return err
	}

	if xdp := device.Attrs().Xdp; xdp != nil && h.OwnsXDP(xdp.ProgId) {
		if err := netlink.LinkSetXdpFdWithFlags(device, noProgram, unix.XDP_FLAGS_DRV_MODE); err != nil {
			return fmt.Errorf("detach the XDP program: %w", err)
		}
	}
	return h.saveXDPPrograms(nil)
}

func (h *Hook) noteListsAttachedXDP() bool {
	device, err := netlink.LinkByIndex(h.ifindex)
	if err != nil {
		return false
	}

	xdp := device.Attrs().Xdp
	return xdp != nil && slices.Contains(h.Note.xdp, xdp.ProgId)
}

func (h *Hook) saveXDPPrograms(ids []uint32) error {
	h.Note.xdp = ids
	return h.SaveNote()
}
