package snoop

import (
	"fmt"
	"slices"
)

// warnOfDoubts names the cases in which the protocols leave no way to be sure
// that every stream flows. docs/recovery.md lists them.
func (d *domain) warnOfDoubts(warn func(key, text string)) {
	name := d.protocol()
	var unasked []string
	searching := false
	for p := range d.ports {
		if s := d.settling[p]; s != nil && s.unheard != 0 {
			unasked = append(unasked, p.cfg.Name)
		}
		if r, hidden := d.hiddenRouter(p); hidden {
			warn("doubt/bridge/"+p.cfg.Name, fmt.Sprintf("%s: a Linux bridge there may not know of %s router %v, "+
				"which has sent nothing that marks a router port on it; streams to and from that router may stop at the bridge. "+
				"Set `mcast_router 2` on the bridge's port towards it", p.cfg.Name, name, r.address))
		}
		if d.hiddenQuerier(p) {
			warn("doubt/bridges/"+p.cfg.Name, fmt.Sprintf("%s: if there are Linux bridges in a row, those past the first may not know "+
				"the way to the MLD querier until its next query", p.cfg.Name))
		}
		searching = searching || p.up && d.mayHideRouter(p)
	}
	if len(unasked) > 0 {
		cure := "set querier = true"
		if d.cfg.Querier {
			cure = "set a querier_address above the querier's"
		}
		warn("doubt/unasked", fmt.Sprintf("snoopd may not ask the %s hosts behind %s, so routers and other switches may not know of "+
			"their groups until the querier's next query is answered; to end such waits, %s", name, list(unasked), cure))
	}
	if d.proxies() && searching && !d.routerBeside(nil) {
		warn("doubt/proxy", fmt.Sprintf("the %s proxy has found no router to report to, and waits for one's query; "+
			"name the uplink with --router-port", name))
	}
}

// bridgeBehind reports whether a Linux bridge has been heard on p lately, and when p last changed.
func (d *domain) bridgeBehind(p *port) (changed instant, found bool) {
	changed, heard := max(p.changed, d.started), p.bridgeHeard[d.family]
	return changed, p.up && heard != 0 && d.e.now < heard+d.searchTime()
}

// hiddenQuerier reports whether Linux bridges behind p may have lost their way. Our
// MLD queries lose the election there, and one bridge passes no claim to the next.
func (d *domain) hiddenQuerier(p *port) bool {
	changed, found := d.bridgeBehind(p)
	q := d.other()
	if !found || d.family != MLD || q == nil || q.port == p && changed != d.e.topology.last {
		return false
	}
	beingAnswered := q.last-q.gap < changed && d.e.now < q.last+q.maxResponse
	return q.last < changed || beingAnswered
}

// hiddenRouter returns a router behind p that a Linux bridge there may not have
// found. It learns only from the querier's queries, advertisements and IPv4's hellos.
func (d *domain) hiddenRouter(p *port) (router, bool) {
	changed, found := d.bridgeBehind(p)
	if !found {
		return router{}, false
	}
	for _, r := range d.routers[p] {
		marks := func(o router) bool {
			loud := o.how == byAdvertisement || o.how == byHello && d.family == IGMP || o.how == byQuery && o.address == d.elected.address
			return o.address == r.address && o.heard >= changed && loud
		}
		if d.isReal(r) && !slices.ContainsFunc(d.routers[p], marks) {
			return r, true
		}
	}
	return router{}, false
}
