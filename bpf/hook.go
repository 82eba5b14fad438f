package bpf

import (
	"errors"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

// Hook is what snoopd has attached to one interface.
//
// Programs that must end with the process are attached by BPF links. Those that must outlive it are attached
// over netlink, which needs no BPF file system and lets the next process replace them in one step.
type Hook struct {
	// Note is stored on the interface, in the name of snoopd's clsact filter.
	Note Note

	ifindex int
	xdpLink link.Link

	// At tc ingress there is a TCX link or a clsact filter.
	ingressLink   link.Link
	ingressID     ebpf.ProgramID // of the program in ingressLink
	runsFirst     bool           // the program was attached by AttachAhead
	hasFilter     bool           // the filter exists, as this process's or as a previous run's
	filterProgram *ebpf.Program  // in the filter, if this process put it there

	// So there is at tc egress, on a Linux bridge.
	egressLink      link.Link
	egressID        ebpf.ProgramID // of the program in egressLink
	hasEgressFilter bool           // this process has added one
}

// Inspect returns the hook of an interface, with whatever a previous run has left there.
func Inspect(ifindex int) (*Hook, error) {
	h := &Hook{ifindex: ifindex}
	return h, h.findFilter()
}

// Inherited reports whether a previous run's program is still on the interface.
func (h *Hook) Inherited() bool { return h.hasFilter && h.filterProgram == nil }

// AttachTC makes d switch the interface's frames, in place of a previous run's program.
func (h *Hook) AttachTC(d *Datapath) error {
	h.Note.Owner = d.owner
	if d.outlivesProcess() {
		return h.setFilter(d.ingress)
	}

	if err := h.DetachXDP(); err != nil {
		return err
	}

	// A TCX program would run before the tc filters of others, and keep frames from them.
	if h.hasOtherIngressFilters() && h.MoveBehind(d) == nil {
		return nil
	}
	return h.attachUntilExit(d, link.Tail())
}

// AttachAhead is AttachTC for a Linux bridge and its members. Another filter, such as a shaper's, could take
// the hosts' reports away. So the program goes first, where the kernel has TCX. It passes all frames on to the others.
func (h *Hook) AttachAhead(d *Datapath) error {
	h.Note.Owner = d.owner
	h.runsFirst = true
	return h.attachUntilExit(d, link.Head())
}

// AttachListener attaches a Datapath from LoadBridged by TCX alone, and so leaves no trace: at the ingress and,
// for a bridge device, at the egress too. Before Linux 6.6 it returns ebpf.ErrNotSupported.
func (h *Hook) AttachListener(d *Datapath, isBridgeDevice bool) error {
	h.runsFirst = true
	if err := h.attachIngressLink(d.ingress, link.Head()); err != nil || !isBridgeDevice {
		return err
	}
	return h.AttachEgress(d)
}

// MoveBehind puts d's program in a clsact filter, or puts it there again. That filter runs after every
// TCX program, and after the filters that tc numbers by itself. No frame is lost.
func (h *Hook) MoveBehind(d *Datapath) error {
	program := d.objects.Programs[kernelProgSnoopdGate]
	if d.outlivesProcess() {
		program = d.ingress
	}

	h.hasFilter = h.hasFilter && h.filterMayExist()
	if err := h.setFilter(program); err != nil {
		return err
	}
	return closeLink(&h.ingressLink)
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
func (h *Hook) Close() error {
	return errors.Join(closeLink(&h.xdpLink), closeLink(&h.ingressLink), closeLink(&h.egressLink))
}

// attachUntilExit attaches d's ingress program so that it ends with the process: by TCX, or before Linux 6.6 behind a gate.
func (h *Hook) attachUntilExit(d *Datapath, place link.Anchor) error {
	err := h.attachIngressLink(d.ingress, place)
	if errors.Is(err, ebpf.ErrNotSupported) {
		return h.setFilter(d.objects.Programs[kernelProgSnoopdGate])
	}
	if err != nil {
		return err
	}

	return h.removeFilter()
}

func (h *Hook) attachIngressLink(program *ebpf.Program, place link.Anchor) (err error) {
	h.ingressID, err = programID(program)
	if err != nil {
		return err
	}

	h.ingressLink, err = link.AttachTCX(link.TCXOptions{
		Interface: h.ifindex,
		Program:   program,
		Attach:    ebpf.AttachTCXIngress,
		Anchor:    place,
	})
	return err
}

// device returns the interface as package netlink takes it.
func (h *Hook) device() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: h.ifindex}}
}

func programID(program *ebpf.Program) (ebpf.ProgramID, error) {
	info, err := program.Info()
	if err != nil {
		return 0, err
	}

	id, _ := info.ID() // every kernel that loads the programs has IDs
	return id, nil
}

// closeLink closes a link if there is one, and sets it to nil.
func closeLink(l *link.Link) error {
	if *l == nil {
		return nil
	}

	err := (*l).Close()
	*l = nil
	return err
}
