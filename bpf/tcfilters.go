package bpf

import (
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

// Survey is an interface's tc filter list: what others have attached there, and what they have done to snoopd's filters.
type Survey struct {
	// Ingress lists the ingress filters of others. After AttachAhead it has only those that may keep frames from snoopd.
	Ingress []Filter
	// AnyIngress says, after AttachAhead, that others have an ingress filter at all. Ingress leaves out those behind snoopd's.
	AnyIngress bool
	// Egress says that others have an egress filter, and EgressAhead that one may keep frames from snoopd's.
	Egress      bool
	EgressAhead bool
	// Clsact says that snoopd has added the interface's clsact qdisc.
	Clsact bool
	// Displaced says that snoopd's ingress filter has been removed, or that its TCX program keeps frames from others.
	Displaced bool
	// EgressRemoved says that snoopd's egress filter has been removed.
	EgressRemoved bool
}

// Filter is a tc filter or a TCX program that is not snoopd's.
type Filter struct {
	Name      string // as in "tc filter u32 at pref 10"
	Bypassed  bool   // it comes after snoopd's program
	MayAccept bool   // it may accept a frame, which the filters after it then do not see

	InSharedBlock bool // other interfaces have it too
	RedirectsTo   int  // the index of the interface that it sends frames out of, if any
}

// sharedBlockIndex is TCM_IFINDEX_MAGIC_BLOCK, as package netlink reads it.
const sharedBlockIndex = -1

// Survey lists the interface's tc filters and TCX programs.
func (h *Hook) Survey() (s Survey, _ error) {
	var afterOurTCX bool
	s.Ingress, afterOurTCX = h.otherTCXIngress()

	ingress, err := netlink.FilterList(h.device(), netlink.HANDLE_MIN_INGRESS)
	if err != nil {
		return s, err
	}
	ingress = slices.DeleteFunc(ingress, isInOtherChain)
	s.Ingress = append(s.Ingress, h.otherFilters(ingress, afterOurTCX)...)

	s.AnyIngress = h.runsFirst && h.hasOthers(ebpf.AttachTCXIngress, h.ingressID, ingress)
	s.Clsact = h.Note.qdisc

	filterRemoved := h.filterProgram != nil && !slices.ContainsFunc(ingress, isOurFilter)
	canMoveBehind := !slices.ContainsFunc(s.Ingress, func(f Filter) bool { return f.InSharedBlock })
	bypassesOthers := h.ingressLink != nil && !h.runsFirst && len(s.Ingress) > 0 && canMoveBehind
	s.Displaced = filterRemoved || bypassesOthers

	egress, err := netlink.FilterList(h.device(), netlink.HANDLE_MIN_EGRESS)
	s.Egress = h.hasOthers(ebpf.AttachTCXEgress, h.egressID, egress)
	s.EgressAhead = s.Egress && !h.egressRunsFirst()
	s.EgressRemoved = h.hasEgressFilter && !slices.ContainsFunc(egress, isOurEgressFilter)
	return s, err
}

// TCXPrograms lists the IDs of the interface's TCX programs. The kernel announces no change of them.
func (h *Hook) TCXPrograms() []ebpf.ProgramID {
	return append(h.tcxPrograms(ebpf.AttachTCXIngress), h.tcxPrograms(ebpf.AttachTCXEgress)...)
}

// tcxPrograms lists the TCX programs of one side, in the order in which they run.
func (h *Hook) tcxPrograms(side ebpf.AttachType) (ids []ebpf.ProgramID) {
	result, err := link.QueryPrograms(link.QueryOptions{Target: h.ifindex, Attach: side})
	if err != nil { // before Linux 6.6, or without CAP_NET_ADMIN
		return nil
	}

	for _, program := range result.Programs {
		ids = append(ids, program.ID)
	}
	return ids
}

// otherTCXIngress returns the TCX programs that belong in Survey.Ingress, and reports whether snoopd has one there too.
func (h *Hook) otherTCXIngress() (others []Filter, foundOurs bool) {
	for _, id := range h.tcxPrograms(ebpf.AttachTCXIngress) {
		if h.ingressLink != nil && id == h.ingressID {
			foundOurs = true
			continue
		}
		if h.runsFirst && foundOurs {
			continue
		}

		others = append(others, Filter{Name: fmt.Sprint("TCX program ", id), Bypassed: foundOurs, MayAccept: true})
	}
	return others, foundOurs
}

// otherFilters returns those of the ingress filters that belong in Survey.Ingress, without repeats.
func (h *Hook) otherFilters(filters []netlink.Filter, afterOurTCX bool) (others []Filter) {
	for _, filter := range filters {
		if isOurFilter(filter) {
			continue
		}

		priority := filter.Attrs().Priority
		other := Filter{
			Name:      fmt.Sprintf("tc filter %s at pref %d", filter.Type(), priority),
			Bypassed:  afterOurTCX || priority > filterPriority,
			MayAccept: mayAccept(filter),

			InSharedBlock: filter.Attrs().LinkIndex == sharedBlockIndex,
			RedirectsTo:   redirectTarget(filter),
		}

		mayTakeFramesFirst := !other.Bypassed && mayEndClassification(filter)
		if h.runsFirst && !mayTakeFramesFirst {
			continue
		}
		if !slices.Contains(others, other) {
			others = append(others, other)
		}
	}
	return others
}

func (h *Hook) hasOtherIngressFilters() bool {
	s, err := h.Survey()
	return err == nil && len(s.Ingress) > 0
}

// hasOthers reports whether one of a side's filters or TCX programs is not snoopd's.
func (h *Hook) hasOthers(side ebpf.AttachType, ours ebpf.ProgramID, filters []netlink.Filter) bool {
	if slices.ContainsFunc(filters, func(f netlink.Filter) bool { return !isOurFilter(f) }) {
		return true
	}
	return slices.ContainsFunc(h.tcxPrograms(side), func(id ebpf.ProgramID) bool { return id != ours })
}

func (h *Hook) egressRunsFirst() bool {
	programs := h.tcxPrograms(ebpf.AttachTCXEgress)
	return len(programs) > 0 && programs[0] == h.egressID
}

// isInOtherChain reports whether a frame reaches a filter only by way of another filter.
func isInOtherChain(filter netlink.Filter) bool {
	chain := filter.Attrs().Chain
	return chain != nil && *chain != 0
}

// mayAccept reports whether a filter may end classification and let the frame go up the stack. It does so
// unless its actions end in `continue`, or take the frame away as their owner intends.
func mayAccept(filter netlink.Filter) bool {
	return mayEndClassification(filter, netlink.TC_ACT_SHOT, netlink.TC_ACT_STOLEN)
}

// mayEndClassification reports whether a filter may be the last that a frame meets, other than by one of the given verdicts.
func mayEndClassification(filter netlink.Filter, except ...netlink.TcAct) bool {
	for _, action := range actionsOf(filter) {
		reachesNextAction := false
		for _, verdict := range verdictsOf(action) {
			switch {
			case verdict == netlink.TC_ACT_PIPE:
				reachesNextAction = true
			case verdict != netlink.TC_ACT_UNSPEC && !slices.Contains(except, verdict):
				return true
			}
		}

		if !reachesNextAction {
			return false
		}
	}
	return true // a frame that gets past the last action is accepted
}

// redirectTarget returns the index of the interface that a filter sends frames out of, or 0.
func redirectTarget(filter netlink.Filter) int {
	for _, action := range actionsOf(filter) {
		if mirred, ok := action.(*netlink.MirredAction); ok && mirred.MirredAction == netlink.TCA_EGRESS_REDIR {
			return mirred.Ifindex
		}
	}
	return 0
}

// actionsOf returns no actions for a kind of filter that it does not know.
func actionsOf(filter netlink.Filter) []netlink.Action {
	switch filter := filter.(type) {
	case *netlink.U32:
		return filter.Actions
	case *netlink.MatchAll:
		return filter.Actions
	case *netlink.Flower:
		return filter.Actions
	case *netlink.FwFilter:
		return filter.Actions
	}
	return nil
}

// verdictsOf returns the verdicts that an action may give. An action that it cannot read is taken to accept the frame.
func verdictsOf(action netlink.Action) []netlink.TcAct {
	switch action := action.(type) {
	case nil, *netlink.BpfAction:
		return []netlink.TcAct{netlink.TC_ACT_OK}
	case *netlink.PoliceAction:
		return []netlink.TcAct{netlink.TcAct(action.NotExceedAction), netlink.TcAct(action.ExceedAction)}
	}
	return []netlink.TcAct{action.Attrs().Action}
}
