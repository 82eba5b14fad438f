package snoop

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
)

const (
	maxRouters  = 8                    // remembered on one port
	holdForever = 0xffff * time.Second // RFC 7761 4.9.2
	// RFC 4286 section 6
	defaultAdvertisement = 20 * time.Second
	maxResponseDelay     = 2 * time.Second
)

// learnedBy is a sign of a router, in the order of how much it tells.
type learnedBy uint8

const (
	byQuery learnedBy = iota
	byHello
	byAdvertisement
	byReport // its kernel is a member of the group that reports go to
	byRelay  // a switch claims to have one behind it
	byClaim  // a switch knows of none, and wants to be treated as one
)

var learnedText = [...]struct{ name, text string }{
	{"query", "a general query"},
	{"pim", "a PIM hello"},
	{"advertisement", "a router advertisement"},
	{"report", "a router's own report"},
	{"relay", "a switch's word of a router behind it"},
	{"claim", "the claim of a switch that has not heard the querier"},
}

// The groups that give routers and Linux bridges away, by Family.
var (
	routersGroup = [...]netip.Addr{netip.MustParseAddr("224.0.0.22"), netip.MustParseAddr("ff02::16")}
	bridgesGroup = [...]netip.Addr{netip.MustParseAddr("224.0.0.106"), netip.MustParseAddr("ff02::6a")}
)

// router is one reason for a port to be a router port.
type router struct {
	how            learnedBy
	address        netip.Addr
	heard, expires instant
	probed         bool // its time was up, and it has a last chance
}

// deadInterval is the NeighborDeadInterval of RFC 4286 3.1.5.
func deadInterval(period time.Duration) time.Duration { return 3 * (period + period/40) }

func (d *domain) isRouter(p *port) bool {
	return p.cfg.Router == RouterAlways || len(d.routers[p]) > 0
}

// isReal reports whether r may be a router itself, and is no switch.
func (d *domain) isReal(r router) bool {
	return r.how < byRelay && (r.how != byQuery || !d.isSwitch(r.address))
}

// leadsToRouter reports whether a router, or a querier with an address, is behind p.
func (d *domain) leadsToRouter(p *port) bool {
	return p.cfg.Router == RouterAlways || slices.ContainsFunc(d.routers[p], func(r router) bool { return !d.provisional(r) })
}

// routerBeside reports whether another port than p leads to a router.
func (d *domain) routerBeside(p *port) bool {
	leads := func(q *port) bool { return q != p && q.up && d.leadsToRouter(q) }
	for q := range d.routers {
		if leads(q) {
			return true
		}
	}
	return slices.ContainsFunc(d.fixedRouters, leads)
}

// findRouter finds an entry. The claims of all switches behind a port share one of each kind.
func (d *domain) findRouter(p *port, how learnedBy, address netip.Addr) int {
	return slices.IndexFunc(d.routers[p], func(r router) bool { return r.how == how && (r.address == address || how >= byRelay) })
}

// learnRouter reports whether r is news. A router's report is none if it is known
// already, but its first hello is: Linux bridges have only now found it.
func (d *domain) learnRouter(p *port, r router) (isNew bool) {
	routers := d.routers[p]
	isNew = !slices.ContainsFunc(routers, func(o router) bool {
		return o.address == r.address && (o.how == r.how || r.how == byReport && o.how < byRelay)
	})
	r.heard = d.e.now
	switch i := d.findRouter(p, r.how, r.address); {
	case i >= 0:
		routers[i] = r
	case r.expires <= d.e.now:
		return false
	case len(routers) == maxRouters:
		// Only the latest expiry matters to the port.
		if last := &routers[maxRouters-1]; r.expires > last.expires {
			*last = r
		}
		return false
	default:
		if !d.isRouter(p) {
			d.routerEvent(p, r.address, "learned from "+learnedText[r.how].text)
		}
		d.routers[p] = append(routers, r)
	}
	if d.nextRelay == 0 && d.isReal(r) {
		d.nextRelay = d.e.now + claimPeriod
	}
	return isNew
}

// foundRouter takes a sign of a router other than a query, and reports whether it is news.
func (d *domain) foundRouter(p *port, r router) (isNew bool) {
	isNew = d.learnRouter(p, r)
	if r.expires <= d.e.now {
		return false // a goodbye
	}
	d.routerHeard = d.e.now
	if q := d.other(); q != nil && q.address == r.address && !r.address.IsUnspecified() {
		q.port, q.answers = p, q.answers || r.how == byReport
		d.endProvisional()
	}
	return isNew
}

// askFor has the hosts of all other ports, or the proxy, report to a router behind p.
func (d *domain) askFor(p *port) {
	for other := range d.ports {
		if other != p || d.cfg.Proxy {
			d.ask(other, needReports, "")
		}
	}
}

// heardRouter takes a PIM hello or an RFC 4286 message.
func (d *domain) heardRouter(p *port, pkt *igmp.Packet) {
	now, isNew := d.e.now, false
	switch how, isClaim := claimKind(&pkt.Message); {
	case isClaim:
		d.heardClaim(p, how, pkt)
	case pkt.Kind == igmp.Hello && pkt.Period == holdForever:
		isNew = d.foundRouter(p, router{how: byHello, address: pkt.Source, expires: never})
	case pkt.Kind == igmp.Hello:
		isNew = d.foundRouter(p, router{how: byHello, address: pkt.Source, expires: now + pkt.Period})
	case pkt.Kind == igmp.Advertisement:
		expires := now + deadInterval(cmp.Or(pkt.Period, defaultAdvertisement))
		isNew = d.foundRouter(p, router{how: byAdvertisement, address: pkt.Source, expires: expires})
	default:
		// A termination is checked with a solicitation (RFC 4286 5.4).
		end := now + maxResponseDelay + answerMargin
		if i := d.findRouter(p, byAdvertisement, pkt.Source); i >= 0 && d.routers[p][i].expires > end {
			d.routers[p][i].expires = end
			d.solicit(p)
		}
	}
	if isNew {
		d.askFor(p)
	}
	d.update()
}

// heardRoutersReport takes a report of the group that only routers join. Their
// kernels answer for it when asked, long before their own next query.
func (d *domain) heardRoutersReport(p *port, in *Input, rec igmp.Record) {
	expires := d.e.now + d.membershipInterval(in.Version)
	// Old reports suppress each other, so routers that share a port come and go by chance.
	byChance := in.Version != igmp.V3 && slices.ContainsFunc(d.routers[p], d.isReal)
	isNew := d.foundRouter(p, router{how: byReport, address: in.Source, expires: expires})
	if restarted := rec.Type == igmp.ToExclude; restarted || isNew && !byChance {
		d.askFor(p)
	}
	if in.Version != igmp.V3 && in.Source != d.elected.address {
		d.nextRelay = d.e.now // in place of this report, which must not reach other routers
	}
	d.update()
	if m := d.members[p]; m != nil {
		m.heardVersion(d.e.now, in.Version, expires)
	}
}

// probe asks only the routers behind p to report.
func (d *domain) probe(p *port) {
	if p.cfg.Router != RouterNever && d.version() != igmp.V1 {
		d.transmitQuery(p, d.querySource(), igmp.Message{Group: routersGroup[d.family], MaxResponse: d.askResponse()})
	}
}

func (d *domain) expireRouters() {
	for p := range d.ports {
		if routers := d.routers[p]; len(routers) > 0 {
			d.probeQuiet(p)
			expired := func(r router) bool { return r.expires <= d.e.now }
			d.removeRouters(p, expired, learnedText[routers[0].how].text+" was not repeated")
		}
	}
}

// probeQuiet gives a last chance to routers whose reports have stopped. Before
// version 3, each router's report suppresses the others'.
func (d *domain) probeQuiet(p *port) {
	if d.towardsQuerier(p) && !d.other().answers {
		return
	}
	for i := range d.routers[p] {
		if r := &d.routers[p][i]; r.how == byReport && r.expires <= d.e.now && !r.probed {
			r.expires, r.probed = d.e.now+settleTime, true
			d.probe(p)
		}
	}
}

// removeRouters asks a port that is a router port no more. Reports from there
// had no reason to come this way, or were suppressed by those that we sent there.
func (d *domain) removeRouters(p *port, match func(router) bool, cause string) {
	routers := d.routers[p]
	if len(routers) == 0 {
		return
	}
	address := routers[0].address
	d.routers[p] = slices.DeleteFunc(routers, match)
	if len(d.routers[p]) > 0 {
		return
	}
	delete(d.routers, p)
	if !d.isRouter(p) {
		d.routerEvent(p, address, "no longer a router port: "+cause)
		d.ask(p, needFlood, "it is no longer a router port")
	}
}

// dropRouters forgets the routers and queriers behind p.
func (d *domain) dropRouters(p *port, cause string) {
	if len(d.routers[p]) > 0 {
		d.routerEvent(p, netip.Addr{}, "no longer a router port: "+cause)
	}
	delete(d.routers, p)
	d.queriers = slices.DeleteFunc(d.queriers, func(q *querier) bool { return q.port == p })
}

func (d *domain) routerEvent(p *port, address netip.Addr, cause string) {
	d.e.emit(Event{Kind: EventRouter, VLAN: d.vlan, Port: p.cfg.Name, Host: address, Cause: cause + " (" + d.protocol() + ")"})
}

// plainest returns the entry to show for a port: a router's own word before
// others, and of those the one that lasts longest.
func plainest(routers []router) router {
	return slices.MinFunc(routers, func(a, b router) int {
		return cmp.Or(cmp.Compare(max(a.how, byAdvertisement), max(b.how, byAdvertisement)), cmp.Compare(b.expires, a.expires))
	})
}
