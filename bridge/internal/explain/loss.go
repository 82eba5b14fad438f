package explain

import (
	"cmp"
	"fmt"

	"snoopd/fdb"
	"snoopd/snoop"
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
	case iface.isTooBigForFarEnd(p.Smallest):
		return TooBig, fmt.Sprintf("its packets of %d bytes are too big for the MTU of %d at the veth's far end",
			p.Smallest, iface.FarMTU)
	case iface.isTooBigForFarEnd(p.Largest):
		return SomeTooBig, fmt.Sprintf("its packets of up to %d bytes are too big for the MTU of %d at the veth's far end",
			p.Largest, iface.FarMTU)
	case iface.Dropping:
		return TxDrops, "the interface drops frames on their way out (tx_error)"
	}
	return NoCause, ""
}

// isTooBigForFarEnd allows for a VLAN tag, as the kernel does whether or not the frame has one.
func (iface Interface) isTooBigForFarEnd(size int) bool {
	return iface.FarMTU != 0 && size > iface.FarMTU+fdb.TagLen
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

// PastObstacle corrects what is said of a router whose reports must pass something that may drop them. obstacle may be "".
func PastObstacle(router snoop.Upstream, obstacle string) snoop.Upstream {
	if router.Told && obstacle != "" {
		router.Told = false
		router.Unsure = true
		router.Reason += ", unless " + obstacle + " drops them"
	}
	return router
}
