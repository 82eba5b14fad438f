package snoop

import (
	"fmt"
	"net/netip"
	"slices"
)

// recovery finds the cases in which the protocols leave no way to be sure
// that every stream flows. docs/recovery.md lists them.
type recovery struct{ *lan }

// warnings returns the recovery warnings of one protocol on one VLAN. Their keys and texts do not name the VLAN.
func (r recovery) warnings() (out []Warning) {
	warn := func(key, text string) { out = append(out, Warning{Key: key, Text: text}) }
	protocol := r.family.name()

	var unqueried []string
	searching := false
	for p := range r.vlanPorts {
		name := p.cfg.Name
		if r.resync.unqueried(p) {
			unqueried = append(unqueried, name)
		}
		if p.up && r.mayHideRouter(p) {
			searching = true
		}

		if router, hidden := r.hiddenRouter(p); hidden {
			warn("doubt/bridge/"+name, fmt.Sprintf("%s: a Linux bridge there may not know of %s router %v, "+
				"which has sent nothing that marks a router port on it; streams to and from that router may stop at the bridge. "+
				"Set `mcast_router 2` on the bridge's port towards it", name, protocol, router))
		}
		if r.hiddenQuerier(p) {
			warn("doubt/bridges/"+name, fmt.Sprintf("%s: if there are Linux bridges in a row, those past the first may not know "+
				"the way to the MLD querier until its next query", name))
		}
	}

	if len(unqueried) > 0 {
		cure := "set querier = true"
		if r.cfg.Querier {
			cure = "set a querier_address above the querier's"
		}
		warn("doubt/unasked", fmt.Sprintf("snoopd may not ask the %s hosts behind %s, so routers and other switches may not know of "+
			"their groups until the querier's next query is answered; to end such waits, %s", protocol, someOf(unqueried), cure))
	}

	if r.proxies() && searching && !r.routerBeside(nil) {
		warn("doubt/proxy", fmt.Sprintf("the %s proxy has found no router to report to, and waits for one's query; "+
			"name the uplink with --router-port", protocol))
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
