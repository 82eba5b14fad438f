package snoop

// Switches find each other by claims. A switch that asks a port cannot know that
// the switches behind it will pass the answers back: they send reports and streams
// only towards their router ports. So it first claims to be a router, with an
// RFC 4286 advertisement. Linux bridges honour that too, and unlike a query it
// takes no part in the election.
//
// A claim says either that a router or the querier is behind its sender, or only
// that the sender knows of none. The second kind is provisional. It ends once the
// querier is heard on another port, and its sender is then shown the way.

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
)

const (
	// claimPeriod makes a claim outlast two of the querier's queries.
	claimPeriod = 90 * time.Second
	maxSwitches = 256 // whose addresses are remembered on one VLAN

	// A claim has no query interval, and one of these as its robustness. A router gives both or neither.
	provisionalClaim = 1
	relayClaim       = 2
)

// claimKind tells a claim from a router's advertisement.
func claimKind(m *igmp.Message) (how learnedBy, isClaim bool) {
	switch {
	case m.Kind != igmp.Advertisement || m.Period != claimPeriod || m.Interval != 0:
		return 0, false
	case m.Robustness == provisionalClaim:
		return byClaim, true
	}
	return byRelay, m.Robustness == relayClaim
}

func (d *domain) claim(p *port) {
	m := igmp.Message{Kind: igmp.Advertisement, Period: claimPeriod, Robustness: provisionalClaim}
	switch {
	case d.routerBeside(p):
		m.Robustness = relayClaim
	case d.leadsToRouter(p) && !d.e.treeJustChanged():
		return // all that we have goes there anyway, and the switches there know their way
	}
	d.send(p, d.address(), m)
}

func (d *domain) heardClaim(p *port, how learnedBy, pkt *igmp.Packet) {
	d.noteSwitch(pkt.Source)
	if how == byClaim && (d.elected.self && d.hasAddressedQuerier() || d.leadsToRouter(p)) {
		return // the answer to its solicitation or its query shows it the way
	}
	newRouter := how == byRelay && !d.leadsToRouter(p)
	d.learnRouter(p, router{how: how, address: pkt.Source, expires: d.e.now + deadInterval(claimPeriod)})
	if newRouter {
		d.askFor(p)
	}
	if q := d.other(); how == byClaim && q != nil && q.answers && q.probed+askResponse <= d.e.now {
		q.probed = d.e.now
		d.probe(q.port) // so that the claim need not wait for its next query
	}
}

// heardSolicitation answers a switch for which something has changed. Answers
// never solicit, so switches cannot keep each other asking.
func (d *domain) heardSolicitation(p *port) {
	if d.elected.exists() {
		d.ask(p, needHosts, "a switch there asked for the way")
		d.update()
	}
}

// solicit asks routers and switches to announce themselves (RFC 4286 4.3).
func (d *domain) solicit(p *port) {
	if p.cfg.Router != RouterNever {
		d.send(p, d.address(), igmp.Message{Kind: igmp.Solicitation})
	}
}

func (d *domain) noteSwitch(address netip.Addr) {
	if len(d.switches) >= maxSwitches {
		maps.DeleteFunc(d.switches, func(_ netip.Addr, until instant) bool { return until <= d.e.now })
	}
	if _, known := d.switches[address]; known || len(d.switches) < maxSwitches {
		d.switches[address] = d.e.now + d.membershipInterval(igmp.V3) + deadInterval(claimPeriod)
	}
}

// yielding holds the default MLD addresses.
var yielding = netip.MustParsePrefix("fe80::ffff:ffff:0:0/96")

// isSwitch reports whether an address is known not to be a router's.
func (d *domain) isSwitch(address netip.Addr) bool {
	return address.IsUnspecified() || yielding.Contains(address) || d.switches[address] > d.e.now
}

// provisional reports whether r is only a switch that has not heard the querier.
func (d *domain) provisional(r router) bool {
	if r.how != byQuery {
		return r.how == byClaim
	}
	return d.isSwitch(r.address) && (r.address != d.elected.address || r.address.IsUnspecified())
}

// endProvisional is called when the querier, which has an address, has just been heard.
func (d *domain) endProvisional() {
	winner := d.other()
	d.queriers = slices.DeleteFunc(d.queriers, func(q *querier) bool { return q != winner && d.isSwitch(q.address) })
	for p := range d.ports {
		d.removeRouters(p, d.provisional, "the querier was heard elsewhere")
	}
}

// relay repeats our claims for a router that is not the querier. A Linux bridge
// on the way to it would learn of it from nothing else but IPv4's PIM hellos.
func (d *domain) relay() {
	if d.nextRelay == 0 || d.nextRelay > d.e.now {
		return
	}
	d.nextRelay = 0
	var behind []*port
	for p := range d.ports {
		if p.up && slices.ContainsFunc(d.routers[p], d.isOtherRouter) {
			behind, d.nextRelay = append(behind, p), d.e.now+claimPeriod
		}
	}
	for p := range d.ports {
		if p.up && d.isRouter(p) && slices.ContainsFunc(behind, func(q *port) bool { return q != p }) {
			d.claim(p)
		}
	}
}

// isOtherRouter reports whether r is a real router, and not the querier.
func (d *domain) isOtherRouter(r router) bool { return d.isReal(r) && r.address != d.elected.address }
