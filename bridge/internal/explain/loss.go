package explain

import (
	"cmp"
	"fmt"
)

// Loss returns what keeps packets from a port that the forwarding table sends them to, or NoCause.
func Loss(p Packets, iface Interface, bridge Bridge) (Cause, string) {
	stopped := p.Stopped && bridge.Role != BridgeBypassed

	switch {
	case p.Smallest > iface.MTU:
		return TooBig, fmt.Sprintf("its packets of %d bytes are too big for the port's MTU of %d", p.Smallest, iface.MTU)
	case stopped && !bridge.Delivers:
		return BridgeWithholds, bridge.Reason
	case stopped:
		return BridgeFilter, cmp.Or(iface.Filter, "the bridge or the port's qdisc") + " drops its frames on the way"
	case p.Largest > iface.MTU:
		return SomeTooBig, fmt.Sprintf("its packets of up to %d bytes are too big for the port's MTU of %d", p.Largest, iface.MTU)
	case iface.Dropping:
		return TxDrops, "the interface drops frames on their way out (tx_error)"
	}
	return NoCause, ""
}

// Silence is what is known of a look at the traffic that saw no stream of the group.
type Silence struct {
	VLANDrops []VLANDrops
	Blindness string // why a stream may flow unseen, if one may
}

// VLANDrops counts the frames that a port dropped during the look, because it is not in their VLAN.
type VLANDrops struct {
	Port   string
	Frames uint64
}

// Notes says what may have kept a stream from being seen.
func Notes(s Silence) []string {
	var notes []string
	for _, drops := range s.VLANDrops {
		if drops.Frames > 0 {
			notes = append(notes, fmt.Sprintf("%s dropped %d frames meanwhile, of a VLAN that it is not in", drops.Port, drops.Frames))
		}
	}

	if s.Blindness != "" {
		notes = append(notes, s.Blindness)
	}
	return notes
}
