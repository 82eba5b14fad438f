package bpf

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	filterPriority = 0xc0de
	filterHandle   = 1
	notePrefix     = "snoopd"
)

// Note says what must be put back on an interface. It is kept in the name of the
// clsact filter, so it lasts exactly as long as the changes do. Later releases
// must be able to read it: add words, and never change one.
type Note struct {
	Owner    string   // of a program that outlives its process
	Promisc  bool     // snoopd set the flag
	Up       bool     // snoopd brought the interface up
	Features []string // offloads that snoopd turned off
	Bridge   string   // names the switch that snoops on the interface's Linux bridge

	qdisc bool     // snoopd added the clsact qdisc
	xdp   []uint32 // its program, attached over netlink
}

func (n Note) String() string {
	words := []string{notePrefix}
	if n.Owner != "" {
		words = append(words, "owner="+n.Owner)
	}
	if n.Promisc {
		words = append(words, "promisc")
	}
	if n.Up {
		words = append(words, "up")
	}
	if n.Bridge != "" {
		words = append(words, "bridge="+n.Bridge)
	}
	if n.qdisc {
		words = append(words, "qdisc")
	}
	for _, id := range n.xdp {
		words = append(words, fmt.Sprint("xdp=", id))
	}
	for _, feature := range n.Features {
		words = append(words, "off="+feature)
	}
	return strings.Join(words, " ")
}

func parseNote(name string) (n Note, ok bool) {
	words := strings.Fields(name)
	if len(words) == 0 || words[0] != notePrefix {
		return n, false
	}
	for _, word := range words[1:] {
		switch key, value, _ := strings.Cut(word, "="); key {
		case "owner":
			n.Owner = value
		case "promisc":
			n.Promisc = true
		case "up":
			n.Up = true
		case "bridge":
			n.Bridge = value
		case "qdisc":
			n.qdisc = true
		case "off":
			n.Features = append(n.Features, value)
		case "xdp":
			if id, err := strconv.ParseUint(value, 10, 32); err == nil {
				n.xdp = append(n.xdp, uint32(id))
			}
		}
	}
	return n, true
}

func (h *Hook) findFilter() error {
	filters, err := netlink.FilterList(h.device(), netlink.HANDLE_MIN_INGRESS)
	for _, f := range filters {
		if f, ok := f.(*netlink.BpfFilter); ok && f.Priority == filterPriority && !h.inFilter {
			h.Note, h.inFilter = parseNote(f.Name)
		}
	}
	return err
}

func (h *Hook) hasFilter() bool {
	fresh, err := Inspect(h.ifindex)
	return err != nil || fresh.inFilter
}

// Recall takes a copy of an earlier process's Note, for an interface whose filter has been
// removed. It is believed only if the interface still shows the changes that it lists.
func (h *Hook) Recall(text string, xdpProgram uint32, promisc bool) {
	note, ok := parseNote(text)
	if ok && !h.inFilter && (slices.Contains(note.xdp, xdpProgram) || note.Promisc && promisc) {
		h.Note = note
	}
}

func (h *Hook) clsact() netlink.Qdisc {
	attrs := netlink.QdiscAttrs{LinkIndex: h.ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}
	return &netlink.Clsact{QdiscAttrs: attrs}
}

func (h *Hook) bpfFilter(fd int) *netlink.BpfFilter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: h.ifindex, Parent: netlink.HANDLE_MIN_INGRESS,
			Handle: filterHandle, Priority: filterPriority, Protocol: unix.ETH_P_ALL,
		},
		Fd: fd, Name: h.Note.String(), DirectAction: true,
	}
}

func (h *Hook) setFilter(program *ebpf.Program) error {
	if !h.inFilter {
		err := netlink.QdiscAdd(h.clsact())
		if err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("add the clsact qdisc: %w", err)
		}
		h.Note.qdisc = h.Note.qdisc || err == nil
	}
	if err := netlink.FilterReplace(h.bpfFilter(program.FD())); err != nil {
		return fmt.Errorf("add the tc filter: %w", err)
	}
	h.filter, h.inFilter = program, true
	return nil
}

// SaveNote stores Note, if this process has a filter to store it in.
func (h *Hook) SaveNote() error {
	if h.filter == nil {
		return nil
	}
	return h.setFilter(h.filter)
}

func (h *Hook) removeFilter() error {
	if h.inFilter {
		all := h.bpfFilter(-1).FilterAttrs
		all.Handle = 0
		err := netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: all, FilterType: "bpf"})
		if err != nil && h.hasFilter() { // another program may have removed it
			return fmt.Errorf("remove the tc filter: %w", err)
		}
		h.filter, h.inFilter = nil, false
	}
	if !h.Note.qdisc {
		return nil
	}
	h.Note.qdisc = false
	for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		if others, err := netlink.FilterList(h.device(), parent); err != nil || len(others) > 0 {
			return err
		}
	}
	err := netlink.QdiscDel(h.clsact())
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOENT) { // it is gone already
		return nil
	}
	return err
}
