package sim

import (
	"slices"

	"snoopd/snoop"
)

// limit names the case of docs/internals/recovery.md that a gap falls under, if any. In
// these snoopd can neither help nor know, so no warning is expected.
func (t trial) limit(g *Gap) string {
	router, byRouter := g.blocker.Node.device.(*Router)
	switch {
	case byRouter && g.Start == router.bridgeChecked+lastMemberTime:
		return "a Linux bridge checks a leave on one port, and a router there takes it for all"
	case g.helpless:
		return "another box is at fault, and no snoopd may ask"
	case slices.ContainsFunc(g.path, func(p *Port) bool { return p.unseen >= g.Start && (isHub(p) || !isSwitch(g.blocker)) }):
		return "a link comes up between other boxes"
	case t.lost != nil && slices.ContainsFunc(g.path, mayNotAsk):
		return "with querier = false the hosts are asked only once"
	case g.suppressed:
		return "a Linux bridge has let old hosts suppress each other"
	case !isSwitch(g.blocker) && g.hidden:
		return "a Linux bridge does not find a router that is not the querier"
	case byRouter && !slices.ContainsFunc(g.path, isSwitch) && g.Start == router.lastStart:
		return "a new router waits for the answers of hosts that are not behind snoopd"
	case t.lost != nil && g.v1:
		return "an IGMPv1 host answers two queries with one report"
	case t.lost != nil && g.lowered:
		return "another box ends a membership after one lost packet"
	}
	return ""
}

func isSwitch(p *Port) bool {
	_, is := p.Node.device.(*Switch)
	return is
}

// hidesRouter reports whether the flow's router is next to a Linux bridge, and sends nothing that marks its port there.
func (c *course) hidesRouter() bool {
	end, inner := c.from, slices.Clone(c.path[1:])
	if _, ok := c.to.device.(*Router); ok {
		end = c.to
		slices.Reverse(inner)
	}
	r, ok := end.device.(*Router)
	if !ok || r.Hellos && r.net.Family == snoop.IGMP {
		return false
	}
	for _, p := range inner {
		switch d := p.Node.device.(type) {
		case *Bridge:
			return d.elected.IsValid() && !d.elected.IsUnspecified() && d.elected.Less(r.Address) || r.silenced()
		case *Switch:
			if d.Protocol().Snooping {
				return false
			}
		}
	}
	return false
}

func mayNotAsk(p *Port) bool {
	s, ok := p.Node.device.(*Switch)
	return ok && s.forbidden
}

func isHub(p *Port) bool {
	_, is := p.Node.device.(*hub)
	return is
}

func isBox(p *Port) bool {
	_, isHost := p.Node.device.(*Host)
	return !isHost
}

// suppressedByBridge reports whether the bridge that holds a stream back at p has lately
// passed an old report that way, with no snoopd between it and the receiver to hold that back.
func (c *course) suppressedByBridge(p *Port) bool {
	b, ok := p.Node.device.(*Bridge)
	if !ok || slices.ContainsFunc(c.path[slices.Index(c.path, p):], isSwitch) {
		return false
	}
	last, ever := b.suppressed[bridgeKey{p, c.stream.group}]
	_, toHost := c.to.device.(*Host)
	return toHost && ever && b.net.now < last+membershipTime
}
