// Package explain says why a port gets a multicast stream, or does not. The answers of
// `snoopd why` and the losses in `snoopd top` come from here.
//
// Its functions are pure: the caller gathers the facts. Why starts from the tables and
// the settings (tables.go), and corrects that by what became of the traffic (loss.go).
package explain

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Answer says whether a port gets a group's streams, and why.
type Answer struct {
	Cause    Cause
	Sentence string // the cause in words, with any lesser reasons
	VLAN     uint16 // that the answer is about

	Forwarded bool // the tables send the stream there, and no Linux bridge stops it
	Receives  bool // frames of a stream that was seen go there
	Lossy     bool // some of those frames do not

	// Only Why fills in these.
	Keyword    string
	Membership Membership
	Source     netip.Addr // of the stream that the answer is about, if one was seen
}

// Why answers for the stream that fares best at the port, or from the tables if none arrived.
func Why(f Facts) Answer {
	a := answer(f)
	a.Keyword = a.keyword(f)
	return a
}

func answer(f Facts) Answer {
	if slices.ContainsFunc(f.Streams, func(s Stream) bool { return s.Packets.Passed }) {
		f.Asked.Bridge = f.Asked.Bridge.seenToDeliver()
	}

	asked := FromTables(f.Asked, f.Interface)
	if len(f.Streams) == 0 {
		asked.Sentence += hint(f, asked.Forwarded)
		asked.Membership = membershipOf(f.Asked)
		return asked
	}

	best := bestFate(f.Streams, f.Interface)
	a := Answer{
		Cause:     best.cause,
		Sentence:  best.sentence,
		VLAN:      asked.VLAN,
		Forwarded: asked.Forwarded && !best.droppedByBridge(),
		Receives:  best.outcome >= partlyLost,
		Lossy:     best.outcome == partlyLost,

		Membership: membershipOf(best.stream.Lookup),
		Source:     best.stream.Source,
	}

	switch best.outcome {
	case allLost, partlyLost, received:
		a.VLAN = best.stream.VLAN
	case comesIn, inOtherVLAN:
		if asked.Forwarded { // say why the port would get another stream of the group
			a.Sentence += "; " + asked.Sentence
		}
	}
	return a
}

// seenToDeliver lets what was seen overrule the bridge's table. The kernel does not tell all that it goes by.
func (b Bridge) seenToDeliver() Bridge {
	if !b.Delivers {
		b.Delivers = true
		b.Reason = "the bridge is seen to send it there, as it does for a while after a first query"
	}
	return b
}

// hint returns a clause for the tables' answer about a stream that was not seen.
func hint(f Facts, forwarded bool) string {
	switch {
	case !forwarded && !f.VLANGiven && joinedOnlyOutside(f.Asked.VLAN, f.Asked.JoinedVLANs):
		return "; but it wants the group in " + vlanList(f.Asked.JoinedVLANs...) + ", which --vlan asks about"
	case forwarded && f.Looked && f.Interface.Filter != "" && f.Asked.Bridge.Role != BridgeBypassed:
		return "; unless " + f.Interface.Filter + " drops it, which only a running stream shows"
	}
	return ""
}

// outcome ranks how a stream fares at a port, from the least informative to the best.
type outcome uint8

const (
	comesIn outcome = iota + 1
	inOtherVLAN
	notForwarded
	allLost
	partlyLost
	received
)

// fate is what becomes of one stream at one port.
type fate struct {
	outcome  outcome
	cause    Cause
	sentence string
	stream   Stream
}

func (f fate) droppedByBridge() bool { return f.outcome == allLost && f.cause.inLinuxBridge() }

// bestFate returns the fate with the best outcome. Of equal ones it takes the first, which is the busiest stream's.
func bestFate(streams []Stream, iface Interface) fate {
	var best fate
	for _, s := range streams {
		if f := fateOf(s, iface); f.outcome > best.outcome {
			best = f
		}
	}
	return best
}

func fateOf(s Stream, iface Interface) fate {
	if s.Packets.Passed {
		s.Lookup.Bridge = s.Lookup.Bridge.seenToDeliver()
	}

	tables := FromTables(s.Lookup, iface)
	f := fate{cause: tables.Cause, sentence: tables.Sentence, stream: s}

	switch {
	case tables.Forwarded:
		return f.afterLoss(Loss(s.Packets, iface, s.Lookup.Bridge))
	case tables.Cause == BridgeWithholds:
		f.outcome = allLost
	case s.Lookup.Ingress.Name == s.Lookup.Egress.Name:
		f.outcome = comesIn
	case joinedOnlyOutside(s.VLAN, s.Lookup.JoinedVLANs):
		f.outcome = inOtherVLAN
		f.cause = OtherVLAN
		f.sentence = fmt.Sprintf("the stream is in %s and the port wants it in %s; only a router carries it across",
			vlanList(s.VLAN), vlanList(s.Lookup.JoinedVLANs...))
	default:
		f.outcome = notForwarded
	}
	return f
}

// afterLoss completes the fate of a forwarded stream. A loss leads the sentence.
func (f fate) afterLoss(cause Cause, sentence string) fate {
	if cause == NoCause {
		f.outcome = received
		return f
	}

	f.outcome = partlyLost
	if cause.LosesAll() {
		f.outcome = allLost
	}
	f.cause = cause
	f.sentence = sentence + "; " + f.sentence
	return f
}

// joinedOnlyOutside reports whether a port has joined the group in some VLANs, but not in this one.
func joinedOnlyOutside(vlan uint16, joined []uint16) bool {
	return len(joined) > 0 && !slices.Contains(joined, vlan)
}

func vlanList(ids ...uint16) string {
	var words []string
	for _, id := range ids {
		if id == 0 {
			words = append(words, "the untagged VLAN")
		} else {
			words = append(words, fmt.Sprint("VLAN ", id))
		}
	}
	return strings.Join(words, " and ")
}
