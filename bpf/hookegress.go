package bpf

import (
	"errors"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

// HasEgress reports whether this process's egress program is attached.
func (h *Hook) HasEgress() bool { return h.egressLink != nil || h.hasEgressFilter }

// AttachEgress attaches the egress program of a Datapath from LoadBridged, ahead of other programs where
// the kernel has TCX. It must follow AttachTC or AttachAhead.
func (h *Hook) AttachEgress(d *Datapath) (err error) {
	if h.egressLink != nil {
		return nil
	}

	h.egressID, err = programID(d.egress)
	if err != nil {
		return err
	}

	h.egressLink, err = link.AttachTCX(link.TCXOptions{
		Interface: h.ifindex,
		Program:   d.egress,
		Attach:    ebpf.AttachTCXEgress,
		Anchor:    link.Head(),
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

	// An `ingress` qdisc would accept the filter, but run it at the ingress.
	if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" }) {
		return errors.New("before Linux 6.6 its `ingress` qdisc leaves no place for an egress filter; use `clsact` there")
	}

	if err := h.replaceFilter(netlink.HANDLE_MIN_EGRESS, program, notePrefix); err != nil {
		return err
	}
	h.hasEgressFilter = true
	return nil
}

// DetachEgress removes the egress program, or the inert filter that a killed process has left.
func (h *Hook) DetachEgress() error {
	h.hasEgressFilter = false
	if h.egressLink != nil {
		return closeLink(&h.egressLink)
	}

	filters, err := netlink.FilterList(h.device(), netlink.HANDLE_MIN_EGRESS)
	if i := slices.IndexFunc(filters, isOurEgressFilter); i >= 0 {
		return deleteFilter(*filters[i].Attrs())
	}
	return err
}

// isOurEgressFilter also requires a name with no further words, since an `ingress` qdisc lists its filters for either side.
func isOurEgressFilter(filter netlink.Filter) bool {
	bpfFilter, ok := filter.(*netlink.BpfFilter)
	return ok && isOurFilter(filter) && bpfFilter.Name == notePrefix && bpfFilter.Parent == netlink.HANDLE_MIN_EGRESS
}
