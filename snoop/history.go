package snoop

import "net/netip"

const historyLen = 512 // for each port, so that a noisy one cannot push out another's

// ending is why a membership, or a source of one, ended.
type ending uint8

const (
	endedLeave ending = iota
	endedFastLeave
	endedUnanswered
	endedSilent
	endedLinkDown
	endedFlush
	endedConfig
	endedRemoved
	endedStatic
)

// sentence takes the host and how long ago.
var endingText = [...]struct{ cause, sentence string }{
	endedLeave: {
		"left, and no other host answered the queries",
		"%[1]s left %[2]s ago, and no other host answered the queries",
	},
	endedFastLeave:  {"fast leave: the last known host left", "%[1]s left %[2]s ago, and fast leave stopped the stream at once"},
	endedUnanswered: {"queries went unanswered", "the membership of %[1]s expired %[2]s ago: queries went unanswered"},
	endedSilent: {
		"the host never answered a query",
		"the membership of %[1]s expired %[2]s ago: it joined but left every query unanswered; " +
			"check its firewall and rp_filter, or set a querier address",
	},
	endedLinkDown: {"link went down", "the membership of %[1]s ended %[2]s ago when the link went down, and was not reported again"},
	endedFlush:    {"flushed", "the membership of %[1]s was flushed %[2]s ago, and was not reported again"},
	endedConfig:   {"the settings no longer permit it", "the membership of %[1]s ended %[2]s ago when the settings changed"},
	endedRemoved:  {"port removed", "the membership of %[1]s ended %[2]s ago when the port was removed"},
	endedStatic:   {"static entry removed", "its static entry was removed %[2]s ago"},
}

func (end ending) event() EventKind {
	if end == endedUnanswered || end == endedSilent {
		return EventExpiry
	}
	return EventLeave
}

// past is a membership that ended or, with refusal set, a join that was refused.
type past struct {
	groupKey
	at      instant
	host    netip.Addr
	ending  ending
	refusal Refusal
}

type history struct {
	ring []past
	next int
}

func (h *history) add(p past) {
	if len(h.ring) < historyLen {
		h.ring = append(h.ring, p)
	} else {
		h.ring[h.next] = p
	}
	h.next = (h.next + 1) % historyLen
}

// latest returns the newest entry for a group.
func (h *history) latest(key groupKey) (past, bool) {
	for i := range h.ring {
		if p := h.ring[(h.next-1-i+historyLen)%historyLen]; p.groupKey == key {
			return p, true
		}
	}
	return past{}, false
}
