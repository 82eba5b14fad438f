package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

// HasEgress reports whether this process's egress program is attached.
func (h *Hook) HasEgress() bool { return h.tcxOut != nil || h.filterOut }

// AttachEgress attaches the egress program of a Datapath from LoadBridged, ahead of others where
// the kernel has TCX. It must follow AttachTC or AttachAhead.
func (h *Hook) AttachEgress(d *Datapath) error {
	if h.tcxOut != nil {
		return nil
	}
	info, err := d.egress.Info()
	if err != nil {
		return err
	}
	h.tcxOutProgram, _ = info.ID() // every kernel with TCX has IDs
	h.tcxOut, err = link.AttachTCX(link.TCXOptions{
		Interface: h.ifindex, Program: d.egress, Attach: ebpf.AttachTCXEgress, Anchor: link.Head(),
	})
	if errors.Is(err, ebpf.ErrNotSupported) {
		return h.setEgressFilter(d.objects.Programs[kernelProgSnoopdGateOut])
	}
	return err
}

func (h *Hook) setEgressFilter(program *ebpf.Program) error {
	qdiscs, err := netlink.QdiscList(h.device())
	if err != nil {
		return err
	}
	// That would take the filter too, but for its ingress.
	if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" }) {
		return errors.New("before Linux 6.6 its `ingress` qdisc leaves no place for an egress filter; use `clsact` there")
	}
	filter := h.bpfFilter(program.FD())
	filter.Parent, filter.Name = netlink.HANDLE_MIN_EGRESS, notePrefix
	if err := netlink.FilterReplace(filter); err != nil {
		return fmt.Errorf("add the tc filter: %w", err)
	}
	h.filterOut = true
	return nil
}

// DetachEgress removes the egress program, or the inert filter that a killed process has left.
func (h *Hook) DetachEgress() error {
	h.filterOut = false
	if l := h.tcxOut; l != nil {
		h.tcxOut = nil
		return l.Close()
	}
	filters, err := netlink.FilterList(h.device(), netlink.HANDLE_MIN_EGRESS)
	if i := slices.IndexFunc(filters, isEgressOfOurs); i >= 0 {
		all := *filters[i].Attrs()
		all.Handle = 0
		return netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: all, FilterType: "bpf"})
	}
	return err
}

// isEgressOfOurs goes by the bare name too: an `ingress` qdisc lists its filters for either side.
func isEgressOfOurs(f netlink.Filter) bool {
	return isOurs(f) && f.(*netlink.BpfFilter).Name == notePrefix && f.Attrs().Parent == netlink.HANDLE_MIN_EGRESS
}
