package bpf

import (
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

// Survey is what others have attached to an interface at tc, and done to snoopd's filter.
type Survey struct {
	// Ingress has, after AttachAhead, only those that may keep frames from snoopd's program.
	Ingress []Filter
	Egress  bool // there is some
	// Displaced says that snoopd's filter has been removed, or that its TCX program keeps frames from others.
	Displaced bool
	// EgressRemoved says so of its egress filter.
	EgressRemoved bool
}

// Filter is a tc filter or a TCX program of somebody else's.
type Filter struct {
	Name string // as in "tc filter u32 at pref 10"
	// Bypassed says that it comes after snoopd's program, and MayAccept that it may keep frames from what follows.
	Bypassed, MayAccept bool
}

// Survey looks at the interface's hooks.
func (h *Hook) Survey() (s Survey, _ error) {
	behind := false
	for _, id := range h.tcxPrograms(ebpf.AttachTCXIngress) {
		if h.tcx != nil && id == h.tcxProgram {
			behind = true
		} else if !h.leads || !behind {
			s.Ingress = append(s.Ingress, Filter{Name: fmt.Sprint("TCX program ", id), Bypassed: behind, MayAccept: true})
		}
	}
	filters, err := netlink.FilterList(h.device(), netlink.HANDLE_MIN_INGRESS)
	if err != nil {
		return s, err
	}
	found := false
	for _, f := range filters {
		attrs := f.Attrs()
		other := Filter{
			Name:     fmt.Sprintf("tc filter %s at pref %d", f.Type(), attrs.Priority),
			Bypassed: behind || attrs.Priority > filterPriority, MayAccept: mayAccept(f),
		}
		switch {
		case attrs.Chain != nil && *attrs.Chain != 0: // reached only through another filter
		case isOurs(f):
			found = true
		case h.leads && (other.Bypassed || !mayEnd(f)): // it cannot take a frame before snoopd has it
		case !slices.Contains(s.Ingress, other):
			s.Ingress = append(s.Ingress, other)
		}
	}
	s.Displaced = h.filter != nil && !found || h.tcx != nil && !h.leads && len(s.Ingress) > 0
	egress, err := netlink.FilterList(h.device(), netlink.HANDLE_MIN_EGRESS)
	s.Egress = slices.ContainsFunc(egress, func(f netlink.Filter) bool { return !isOurs(f) }) ||
		slices.ContainsFunc(h.tcxPrograms(ebpf.AttachTCXEgress), func(id ebpf.ProgramID) bool { return id != h.tcxOutProgram })
	s.EgressRemoved = h.filterOut && !slices.ContainsFunc(egress, isEgressOfOurs)
	return s, err
}

func isOurs(f netlink.Filter) bool {
	program, ok := f.(*netlink.BpfFilter)
	if ok && program.Priority == filterPriority {
		_, ok = parseNote(program.Name)
		return ok
	}
	return false
}

// TCXPrograms lists the IDs of the interface's TCX programs. The kernel announces no change of them.
func (h *Hook) TCXPrograms() []ebpf.ProgramID {
	return append(h.tcxPrograms(ebpf.AttachTCXIngress), h.tcxPrograms(ebpf.AttachTCXEgress)...)
}

func (h *Hook) tcxPrograms(side ebpf.AttachType) (ids []ebpf.ProgramID) {
	result, err := link.QueryPrograms(link.QueryOptions{Target: h.ifindex, Attach: side})
	if err != nil { // before Linux 6.6, or without CAP_NET_ADMIN
		return nil
	}
	for _, p := range result.Programs {
		ids = append(ids, p.ID)
	}
	return ids
}

// mayAccept reports whether a filter may end classification and let the frame go up. It does so
// unless its actions end in `continue`, or take the frame away as their owner intends.
func mayAccept(f netlink.Filter) bool { return mayEnd(f, netlink.TC_ACT_SHOT, netlink.TC_ACT_STOLEN) }

// mayEnd reports whether a filter may end classification, with a verdict that is none of these.
func mayEnd(f netlink.Filter, except ...netlink.TcAct) bool {
	var actions []netlink.Action
	switch f := f.(type) {
	case *netlink.U32:
		actions = f.Actions
	case *netlink.MatchAll:
		actions = f.Actions
	case *netlink.Flower:
		actions = f.Actions
	case *netlink.FwFilter:
		actions = f.Actions
	}
	for _, action := range actions {
		goesOn := false
		for _, verdict := range verdicts(action) {
			if verdict == netlink.TC_ACT_PIPE {
				goesOn = true
			} else if verdict != netlink.TC_ACT_UNSPEC && !slices.Contains(except, verdict) {
				return true
			}
		}
		if !goesOn {
			return false
		}
	}
	return true
}

func verdicts(action netlink.Action) []netlink.TcAct {
	switch action := action.(type) {
	case nil, *netlink.BpfAction: // unknown
		return []netlink.TcAct{netlink.TC_ACT_OK}
	case *netlink.PoliceAction:
		return []netlink.TcAct{netlink.TcAct(action.NotExceedAction), netlink.TcAct(action.ExceedAction)}
	}
	return []netlink.TcAct{action.Attrs().Action}
}
