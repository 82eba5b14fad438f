package snoop

import (
	"net/netip"
	"time"
)

const (
	// historyLen bounds each port's history, so that a noisy port cannot push out another's entries.
	historyLen = 512
	// warnFor is how long a fault stays among the warnings after it last occurred.
	warnFor = 10 * time.Minute
)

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
	endedSeed
)

// endingText holds each ending's cause for an event, and its sentence for Explain.
// The sentence is a format that takes the host and how long ago the membership ended.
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
	endedSeed:     {"no host reported it", "the entry that the bridge had at the start ended %[2]s ago, since no host reported it"},
}

func (end ending) event() EventKind {
	if end == endedUnanswered || end == endedSilent || end == endedSeed {
		return EventExpiry
	}
	return EventLeave
}

// historyEntry is a membership that ended or, with refusal set, a join that was refused.
type historyEntry struct {
	groupKey
	at      instant
	host    netip.Addr
	ending  ending
	refusal Refusal
}

// history is a ring of a port's latest entries.
type history struct {
	ring []historyEntry
	next int
}

func (h *history) add(entry historyEntry) {
	if len(h.ring) < historyLen {
		h.ring = append(h.ring, entry)
	} else {
		h.ring[h.next] = entry
	}
	h.next = (h.next + 1) % historyLen
}

// latest returns the newest entry for a group.
func (h *history) latest(key groupKey) (historyEntry, bool) {
	for age := range h.ring {
		entry := h.ring[(h.next-1-age+historyLen)%historyLen]
		if entry.groupKey == key {
			return entry, true
		}
	}
	return historyEntry{}, false
}

// faultKind is something that can go wrong on a port. Its number is part of a Warning's key.
type faultKind uint8

const (
	faultGroupLimit faultKind = iota
	faultRecordLimit
	faultSourceLimit
	faultHostLimit
	faultSilentHost
	faultRouterGuard
	numFaults
)

// fault is the latest occurrence of one kind of fault on a port.
type fault struct {
	groupKey
	at    instant
	host  netip.Addr
	count uint64 // of all occurrences
}

func (f *fault) note(now instant, key groupKey, host netip.Addr) {
	*f = fault{groupKey: key, at: now, host: host, count: f.count + 1}
}

func (f *fault) recent(now instant) bool { return f.count > 0 && now-f.at < warnFor }
