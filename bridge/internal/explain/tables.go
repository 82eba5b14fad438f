package explain

import (
	"fmt"

	"snoopd/igmp"
)

// FromTables is the first step of Why: the answer from the tables and the settings, whatever the traffic.
func FromTables(l Lookup, iface Interface) Answer {
	cause, sentence := portCause(l)
	if cause == NoCause {
		cause, sentence = groupCause(l)
	}

	a := Answer{
		Cause:     cause,
		Sentence:  sentence,
		VLAN:      l.VLAN,
		Forwarded: l.Routed && !dependsOnIngress(cause),
	}
	if l.Bridge.Role == BridgeAlone {
		a.Forwarded = cause == BridgeDecides && l.Bridge.Delivers
	}
	if a.Forwarded && l.Egress.Isolated && l.Ingress.Name == "" {
		a.Sentence += "; the port is isolated, so not from other isolated ports"
	}
	if iface.Refusal != "" {
		a.Sentence += ": " + iface.Refusal
	}

	if a.Forwarded && l.Bridge.Role == BridgeCarries && !l.Bridge.Delivers {
		return a.withheld(l.Bridge)
	}
	return a
}

// withheld turns the answer for a stream that snoopd lets pass, and that a Linux bridge does not send.
func (a Answer) withheld(bridge Bridge) Answer {
	sentence := bridge.Reason
	if a.Cause == Joined || a.Cause == Unfiltered {
		sentence += "; " + a.Sentence
		if bridge.Cure != "" {
			sentence += "; " + bridge.Cure
		}
	}
	return Answer{Cause: BridgeWithholds, Sentence: sentence, VLAN: a.VLAN}
}

// dependsOnIngress reports whether a cause is one that Lookup.Routed leaves aside.
func dependsOnIngress(c Cause) bool {
	return c == IngressNotInVLAN || c == IngressBlocked || c == IsIngress || c == Isolated
}

// portCause returns what keeps every stream of the VLAN from the egress port, or NoCause.
func portCause(l Lookup) (Cause, string) {
	in := l.Ingress
	out := l.Egress

	switch {
	case in.Name != "" && !in.InVLAN:
		return IngressNotInVLAN, fmt.Sprintf("dropped on arrival: %s is not in VLAN %d", in.Name, l.VLAN)
	case in.Blocked != "":
		return IngressBlocked, fmt.Sprintf("dropped on arrival, since %s is blocked: %s", in.Name, in.Blocked)
	case in.Name == out.Name && !out.Hairpin:
		return IsIngress, "the stream comes in on this port, and nothing returns to its ingress port"
	case !out.Present:
		return InterfaceMissing, "the interface is missing"
	case out.Blocked != "":
		return Blocked, "blocked: " + out.Blocked
	case !out.Up:
		return LinkDown, "the link is down"
	case !out.InVLAN:
		return NotInVLAN, fmt.Sprintf("the port is not in VLAN %d", l.VLAN)
	case in.Isolated && out.Isolated:
		return Isolated, fmt.Sprintf("this port and %s are both isolated", in.Name)
	}
	return NoCause, ""
}

// groupCause returns why the forwarding table sends the stream to a working port, or does not.
// The verdict is the table's. The engine supplies only words.
func groupCause(l Lookup) (Cause, string) {
	engine := l.Engine

	switch {
	case l.Bridge.Role == BridgeAlone && engine.Wanted:
		return BridgeDecides, l.Bridge.Reason + "; " + engine.Member
	case l.Bridge.Role == BridgeAlone:
		return BridgeDecides, l.Bridge.Reason
	case l.LinkLocal:
		return LinkLocal, "flooded: link-local groups are never filtered"
	case engine.Wanted && engine.Always != "":
		return Joined, engine.Member + "; also " + engine.Always
	case engine.Wanted && l.Bridge.Untrimmed != "":
		return Joined, engine.Member + "; also " + l.Bridge.Untrimmed
	case engine.Wanted:
		return Joined, engine.Member
	case !l.Routed:
		return NotJoined, engine.Member + invalidMessages(l.Invalid)
	case engine.Always != "":
		return Unfiltered, engine.Always
	case l.Bridge.Untrimmed != "":
		return Untrimmed, "snoopd trims nothing there, since " + l.Bridge.Untrimmed
	case l.MapFull:
		return MapFull, "flooded: the kernel's group map is at its limit"
	}
	return Unregistered, "flood_unregistered is set, and no port has joined the group"
}

// invalidMessages returns a clause on a port's invalid control messages, which may be why it has no membership.
func invalidMessages(counts [igmp.NumErrors]uint64) string {
	for reason, n := range counts {
		if n > 0 {
			return fmt.Sprintf("; %d control messages from there were dropped as %s", n, igmp.Error(reason).Name())
		}
	}
	return ""
}
