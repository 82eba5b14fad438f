package bpf

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Other releases look for snoopd's clsact filters under these numbers.
const (
	filterPriority = 0xc0de // after the filters that tc numbers by itself, from 49152 down
	filterHandle   = 1
)

// clsactMajor is the major number that the kernel gives the handle of a clsact qdisc.
const clsactMajor = 0xffff

func clsactQdisc(ifindex int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: ifindex,
		Handle:    netlink.MakeHandle(clsactMajor, 0),
		Parent:    netlink.HANDLE_CLSACT,
	}}
}

// noteOf returns the Note in a filter's name, and reports whether the filter is snoopd's.
func noteOf(filter netlink.Filter) (Note, bool) {
	bpfFilter, ok := filter.(*netlink.BpfFilter)
	if !ok || bpfFilter.Priority != filterPriority {
		return Note{}, false
	}
	return parseNote(bpfFilter.Name)
}

func isOurFilter(filter netlink.Filter) bool {
	_, ok := noteOf(filter)
	return ok
}

// findFilter looks for snoopd's ingress filter, and reads its Note.
func (h *Hook) findFilter() error {
	filters, err := netlink.FilterList(h.device(), netlink.HANDLE_MIN_INGRESS)
	for _, filter := range filters { // an interrupted listing has both filters and an error
		if note, ok := noteOf(filter); ok {
			h.Note = note
			h.hasFilter = true
			break
		}
	}
	return err
}

// filterMayExist reports false only if the kernel says that snoopd's ingress filter is gone.
func (h *Hook) filterMayExist() bool {
	current, err := Inspect(h.ifindex)
	return err != nil || current.hasFilter
}

// filterAttrs returns the place of snoopd's filter at the ingress or the egress.
func (h *Hook) filterAttrs(parent uint32) netlink.FilterAttrs {
	return netlink.FilterAttrs{
		LinkIndex: h.ifindex,
		Parent:    parent,
		Handle:    filterHandle,
		Priority:  filterPriority,
		Protocol:  unix.ETH_P_ALL,
	}
}

// replaceFilter adds snoopd's filter at the ingress or the egress, or changes its program and name in one step.
func (h *Hook) replaceFilter(parent uint32, program *ebpf.Program, name string) error {
	err := netlink.FilterReplace(&netlink.BpfFilter{
		FilterAttrs:  h.filterAttrs(parent),
		Fd:           program.FD(),
		Name:         name,
		DirectAction: true,
	})
	if err != nil {
		return fmt.Errorf("add the tc filter: %w", err)
	}
	return nil
}

// deleteFilter deletes a BPF filter together with its priority, which a handle of 0 stands for.
func deleteFilter(attrs netlink.FilterAttrs) error {
	attrs.Handle = 0
	return netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: attrs, FilterType: "bpf"})
}

// setFilter puts a program and the Note in snoopd's ingress filter.
func (h *Hook) setFilter(program *ebpf.Program) error {
	if !h.hasFilter {
		if err := h.addQdisc(); err != nil {
			return err
		}
	}
	if err := h.replaceFilter(netlink.HANDLE_MIN_INGRESS, program, h.Note.String()); err != nil {
		return err
	}

	h.filterProgram = program
	h.hasFilter = true
	return nil
}

// removeFilter removes snoopd's ingress filter, and the qdisc if that is snoopd's too.
func (h *Hook) removeFilter() error {
	if h.hasFilter {
		err := deleteFilter(h.filterAttrs(netlink.HANDLE_MIN_INGRESS))
		if err != nil && h.filterMayExist() { // another program may have removed it
			return fmt.Errorf("remove the tc filter: %w", err)
		}

		h.filterProgram = nil
		h.hasFilter = false
	}
	return h.removeQdisc()
}

// addQdisc adds the clsact qdisc unless there is one.
func (h *Hook) addQdisc() error {
	err := netlink.QdiscAdd(clsactQdisc(h.ifindex))
	if errors.Is(err, unix.EEXIST) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("add the clsact qdisc: %w", err)
	}

	h.Note.qdisc = true
	return nil
}

// removeQdisc removes the clsact qdisc if snoopd added it, and it has no filters.
func (h *Hook) removeQdisc() error {
	if !h.Note.qdisc {
		return nil
	}
	h.Note.qdisc = false

	for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		filters, err := netlink.FilterList(h.device(), parent)
		if err != nil || len(filters) > 0 {
			return err
		}
	}

	err := netlink.QdiscDel(clsactQdisc(h.ifindex))
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOENT) { // it is gone already
		return nil
	}
	return err
}
