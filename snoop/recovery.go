package snoop

import (
	"fmt"
	"net/netip"
	"slices"
)

// recovery finds the cases in which the protocols leave no way to be sure
// that every stream flows. docs/internals/recovery.md lists them.
type recovery struct{ *lan }

// warnings returns the recovery warnings of one protocol on one VLAN. Their keys and texts do not name the VLAN.
func (r recovery) warnings() (out []Warning) {
	warn := func(key, text string) { out = append(out, Warning{Key: key, Text: text}) }
	protocol := r.family.name()

	var unqueried []string
	searching := false
	for p := range r.vlanPorts {
		name := p.cfg.Name
		switch {
		case !r.resync.unqueried(p):
		case r.isUplink(p):
			warn("recovery/uplink/"+name, fmt.Sprintf("%s: snoopd may not ask the %s hosts beyond an uplink, so routers and other "+
				"switches may not know of their groups until the querier's next query is answered; "+
				"if that network is yours to query, set uplink = false", name, protocol))
		default:
			unqueried = append(unqueried, name)
		}
		if p.up && r.mayHideRouter(p) {
			searching = true
		}

		if router, hidden := r.hiddenRouter(p); hidden {
			warn("recovery/bridge/"+name, fmt.Sprintf("%s: a Linux bridge there may not know of %s router %v, "+
				"which has sent nothing that marks a router port on it; streams to and from that router may stop at the bridge. "+
				"Set `mcast_router 2` on the bridge's port towards it", name, protocol, router))
		}
		if behind := r.routerUnknownBeyond(p); behind != nil {
			warn("recovery/uplink-router/"+name, fmt.Sprintf("%s: snoopd may not tell a switch beyond an uplink of the %s router "+
				"behind %s, so streams from there may not reach that router; make this way a router port on that switch, "+
				"or set uplink = false", name, protocol, behind.cfg.Name))
		}
		if r.hiddenQuerier(p) {
			warn("recovery/bridges/"+name, fmt.Sprintf("%s: if there are Linux bridges in a row, those past the first may not know "+
				"the way to the MLD querier until its next query", name))
		}
	}

	if len(unqueried) > 0 {
		cure := "set querier = true"
		if r.cfg.Querier {
			cure = "set a querier_address above the querier's"
		}
		warn("recovery/unqueried", fmt.Sprintf("snoopd may not ask the %s hosts behind %s, so routers and other switches "+
			"may not know of their groups until the querier's next query is answered; to end such waits, %s",
			protocol, someOf(unqueried), cure))
	}

	if r.proxies() && searching && !r.routerBeside(nil) {
		warn("recovery/proxy", fmt.Sprintf("the %s proxy has found no router to report to, and waits for one's query; "+
			"name its port with --uplink", protocol))
	}
	return out
}

// bridgeBehind reports whether a Linux bridge has been heard on p lately.
func (r recovery) bridgeBehind(p *port) bool {
	heard := p.bridgeHeard[r.family]
	return p.up && heard != 0 && r.now < heard+r.searchTime()
}

// lastChange returns when what we knew of the devices behind p last became out of date.
func (r recovery) lastChange(p *port) instant { return max(p.changed, r.started) }

// hiddenQuerier reports whether Linux bridges behind p may not know where the MLD querier is. Our
// MLD queries lose the election there, and one bridge passes no IPv6 advertisement to the next.
func (r recovery) hiddenQuerier(p *port) bool {
	q := r.election.other()
	if r.family != MLD || q == nil || !r.bridgeBehind(p) {
		return false
	}

	changed := r.lastChange(p)
	if q.port == p && changed != r.topology.last {
		return false // on the querier's own side, only a change of the tree can hide it
	}

	firstQuerySince := q.last-q.gap < changed
	beingAnswered := firstQuerySince && r.now < q.last+q.maxResponse
	return q.last < changed || beingAnswered
}

// hiddenRouter returns a router behind p that a Linux bridge there may not have found.
func (r recovery) hiddenRouter(p *port) (address netip.Addr, hidden bool) {
	if !r.bridgeBehind(p) {
		return netip.Addr{}, false
	}

	entries := r.routers.entries(p)
	for _, router := range entries {
		seenByBridge := func(sign routerEntry) bool {
			return sign.address == router.address && sign.heard >= r.lastChange(p) && r.bridgeLearnsFrom(sign)
		}
		if r.routers.isReal(r.now, router) && !slices.ContainsFunc(entries, seenByBridge) {
			return router.address, true
		}
	}
	return netip.Addr{}, false
}

// routerUnknownBeyond returns a port with a router of which only our advertisements could tell the switches beyond an uplink.
func (r recovery) routerUnknownBeyond(uplink *port) *port {
	if !uplink.up || !r.isUplink(uplink) {
		return nil
	}

	isSeen := func(sign routerEntry) bool { return sign.heard >= r.lastChange(uplink) && r.bridgeLearnsFrom(sign) }
	for p := range r.vlanPorts {
		hasRouter := p.up && !r.isUplink(p) && r.leadsToRouter(p)
		if hasRouter && p.cfg.Router == RouterAuto && !slices.ContainsFunc(r.routers.entries(p), isSeen) {
			return p
		}
	}
	return nil
}

// bridgeLearnsFrom reports whether a sign of a router makes a router port on a Linux bridge.
func (r recovery) bridgeLearnsFrom(sign routerEntry) bool {
	switch sign.how {
	case byAdvertisement:
		return true
	case byHello:
		return r.family == IGMP
	case byQuery:
		return sign.address == r.election.winner.address
	}
	return false
}
