package receiver

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"snoopd/bridge"
)

// The causes that the switch gives a port which a look past it can add to.
const (
	delivered = "delivered"
	noStream  = "no_stream"
	notJoined = "not_joined"
)

// The causes that lie past the port.
const (
	joinedElsewhere = "joined_elsewhere"
	joinUnheard     = "join_unheard"
	sourceFilter    = "source_filter"
	rpFilter        = "rp_filter"
	noSocket        = "no_socket"
	socketOverflow  = "socket_overflow"
	droppedInside   = "dropped_inside"
)

// facts is what is known of one stream in the namespace behind one port.
type facts struct {
	question Question
	fate     bridge.Fate
	stream   bridge.Arrival // blank unless one goes to the port

	index         int    // of the interface that the port leads to
	tag           uint16 // the VLAN tag with which the stream arrives there, or 0
	before, after *reading

	owner   func(socket) string
	refuses func(index int, source netip.Addr) bool // by rp_filter
}

// verdict changes the switch's answer for a port. The zero verdict changes nothing.
type verdict struct {
	cause  string
	reason string
	loses  share
}

// share is how much of a stream does not get from the port to a socket that wants it.
type share int

const (
	nothing share = iota
	some
	all
)

func (v verdict) apply(fate *bridge.Fate) {
	fate.Cause = cmp.Or(v.cause, fate.Cause)
	fate.Reason = cmp.Or(v.reason, fate.Reason)
	fate.Receives = fate.Receives && v.loses != all
	fate.Lossy = fate.Receives && v.loses == some
}

// sightEnds adds to a yes how far it holds.
func sightEnds(fate bridge.Fate, why string) verdict {
	if !fate.Receives {
		return verdict{}
	}
	return verdict{reason: fate.Reason + "; " + why}
}

// judge goes the way of a packet through the kernel: the interface's joins, the source's route, the sockets.
func judge(f facts) verdict {
	entry := f.after.links[f.index]
	if entry.master != 0 {
		return sightEnds(f.fate, "snoopd sees no further than "+f.after.links[entry.master].name+", which it goes on to")
	}

	indexes := f.receivingInterfaces()
	switch {
	case len(indexes) == 0:
		return sightEnds(f.fate, "no interface there takes the VLAN, and snoopd sees no further")
	case slices.ContainsFunc(indexes, func(i int) bool { return f.after.links[i].routes }):
		return sightEnds(f.fate, "a multicast router there takes it, and snoopd sees no further")
	}

	i := slices.IndexFunc(indexes, f.after.hasJoined)
	if i < 0 {
		return f.withoutJoin(indexes[0])
	}
	index := indexes[i]

	switch {
	case !f.before.hasJoined(index): // too new to judge
		return verdict{}
	case f.fate.Cause == notJoined:
		return verdict{cause: joinUnheard, reason: fmt.Sprintf("it has joined on %s, but its reports do not get here; "+
			"a firewall may drop them, or the queries; %s", f.after.links[index].name, f.fate.Reason)}
	case f.fate.Cause == noStream && f.fate.Membership == "none":
		return verdict{reason: "it has joined; " + f.fate.Reason}
	case !f.stream.Source.IsValid():
		return verdict{}
	case !f.after.joins[index].Wants(f.stream.Source):
		return f.forOtherSources()
	case f.refuses(index, f.stream.Source):
		name := f.after.links[index].name
		return verdict{cause: rpFilter, loses: all, reason: fmt.Sprintf("it has joined, but rp_filter drops the stream, "+
			"since no route to %v leads out of %s; add one there, or set rp_filter to 0 for all and %[2]s", f.stream.Source, name)}
	case len(f.stream.UDPPorts) == 0:
		return sightEnds(f.fate, "no UDP header was seen, so snoopd follows it no further")
	}
	return f.atSockets(index)
}

func (r *reading) hasJoined(index int) bool {
	_, joined := r.joins[index]
	return joined
}

// receivingInterfaces returns the interface that the stream comes in on, and then those stacked on it that get it too.
func (f facts) receivingInterfaces() (indexes []int) {
	if _, exists := f.after.links[f.index]; exists && f.tag == 0 {
		indexes = append(indexes, f.index)
	}

	for _, index := range slices.Sorted(maps.Keys(f.after.links)) {
		if l := f.after.links[index]; l.lower == f.index && l.vlan == f.tag {
			indexes = append(indexes, index)
		}
	}
	return indexes
}

// withoutJoin judges a namespace that has not joined the group on the interface that the stream would come in on.
func (f facts) withoutJoin(index int) verdict {
	name := f.after.links[index].name

	var others []string
	for _, other := range slices.Sorted(maps.Keys(f.after.joins)) {
		others = append(others, f.after.links[other].name)
	}
	listeners := f.listeners(index)

	switch {
	case f.fate.Membership != "none": // by a static entry, or a program that sends its own reports
		return sightEnds(f.fate, "no socket there has joined, so snoopd sees no further")
	case len(others) > 0:
		return verdict{cause: joinedElsewhere, loses: all, reason: fmt.Sprintf(
			"it has joined on %s, but this port leads to %s; name that interface in the program, or route the group to it",
			strings.Join(others, " and "), name)}
	case f.fate.Cause == noStream:
		return verdict{reason: f.fate.Reason + "; nothing there has joined"}
	case !f.fate.Receives:
		return verdict{}
	case len(listeners) > 0:
		return verdict{cause: notJoined, loses: all, reason: fmt.Sprintf("%s is on UDP port %d, but has not joined; %s",
			f.owner(listeners[0]), listeners[0].local.Port(), f.fate.Reason)}
	}
	return verdict{cause: notJoined, reason: f.fate.Reason + "; nothing there has joined"}
}

// forOtherSources judges a stream that the namespace's own source filter keeps from its sockets.
func (f facts) forOtherSources() verdict {
	v := verdict{cause: sourceFilter, reason: "its sockets have joined for other sources; " + f.fate.Reason}
	if f.fate.Membership != "joined" { // an older protocol cannot say so, and the port is then right to get it
		v.loses = all
	}
	return v
}

// otherUDPPorts has a note if no stream goes to the UDP port that the user has named.
func otherUDPPorts(q Question, streams []bridge.Arrival) []string {
	var seen []uint16
	for _, s := range streams {
		seen = append(seen, s.UDPPorts...)
	}

	if q.UDPPort == 0 || len(seen) == 0 || slices.Contains(seen, q.UDPPort) {
		return nil
	}
	return []string{fmt.Sprintf("nothing arrives for UDP port %d; the stream goes to port %d", q.UDPPort, seen[0])}
}
