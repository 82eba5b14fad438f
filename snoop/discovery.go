package snoop

import (
	"cmp"
	"slices"
	"time"

	"snoopd/igmp"
)

// holdForever is the hold time of a PIM hello that never runs out (RFC 7761 4.9.2).
const holdForever = 0xffff * time.Second

// discovery takes the messages by which queriers, routers and other switches are found.
type discovery struct{ control }

// heardGeneralQuery takes a query that the hosts of the given ports will hear.
func (d discovery) heardGeneralQuery(p *port, in *Input, to []Port) {
	query := &in.Packet
	if d.routers.isSwitch(d.now, query.Source) && d.election.winner.beats(query.Source) && !p.isNamedUplink() {
		d.heardLosingSwitch(p, query)
	} else {
		d.heardQuerier(p, query)
	}

	for _, id := range to {
		d.hostsWereQueried(d.ports[id], query.MaxResponse)
	}
	for other := range d.vlanPorts {
		keptFromIt := d.isQuiet(other) && d.isFromSwitch(query) // so no query is to be waited for there
		if keptFromIt || (other == p && d.routers.has(p)) {
			d.hostsWereQueried(other, query.MaxResponse)
		}
	}

	if d.election.querierIsBehind(p) {
		d.resyncUnreached(p, in)
	}
}

// heardLosingSwitch takes the query of a switch that has not heard the querier, and so keeps its
// reports and streams to itself. The advertisement of a resync tells it where the querier is.
func (d discovery) heardLosingSwitch(p *port, query *igmp.Packet) {
	switch {
	case d.routers.has(p):
	case !d.election.winner.self && d.mayHideRouter(p):
		d.heardSwitch(p, byProvisionalAdvertisement, query) // our own idea of the querier may be out of date
	case !d.resync.querying(p):
		d.resyncPort(p, needReports, "")
	}
}

// heardQuerier takes a general query that counts in the election.
func (d discovery) heardQuerier(p *port, query *igmp.Packet) {
	hadQuerier := d.hasQuerier()
	oldInterval := d.election.membershipInterval(igmp.V3)

	q, isNew := d.election.heardQuery(d.now, p, query, queryFacts{
		senderIsRouter: d.routers.find(p, byReport, query.Source) != nil,
		oursInFlight:   d.resync.queryInFlight(d.now, p),
	})
	d.learnRouter(p, routerEntry{how: byQuery, address: q.address, expires: q.expires})
	isSwitch := d.routers.isSwitch(d.now, q.address)
	if isSwitch {
		d.routers.noteSwitch(d.now, q.address, d.election.membershipInterval(igmp.V3))
	}

	d.elect()
	if d.election.membershipInterval(igmp.V3) > oldInterval {
		d.election.holdMemberships(d.now, query.MaxResponse)
	}
	if !hadQuerier {
		d.resyncAll(needFlood, "the querier has just appeared")
	}
	if q.address.IsUnspecified() {
		return
	}

	d.routers.noteRouterHeard(d.now)
	if q == d.election.other() {
		d.querierConfirmed()
	}

	// A router that has just started or come into reach need not wait for slow answers.
	if isNew && !isSwitch && query.MaxResponse > resyncTime {
		d.resyncForRouter(p)
	}
}

// hostsWereQueried tells a port's resync of another querier's general query.
func (d discovery) hostsWereQueried(p *port, response time.Duration) {
	if !d.resync.recent(p) {
		return
	}
	if d.hasV1Hosts(p) {
		response = max(response, v1Response)
	}

	d.resync.heardOtherQuery(d.now, p, response)
	if d.family == MLD && d.mayQuery(p) {
		d.resync.answersPostponed(d.now, p, response)
	}
}

// resyncUnreached queries the hosts that the querier's query has not reached, as those that are isolated from its port.
func (d discovery) resyncUnreached(querierPort *port, in *Input) {
	for p := range d.vlanPorts {
		isolated := querierPort.cfg.Isolated && p.cfg.Isolated
		if p != querierPort && (isolated || in.misses(p)) && !d.resync.querying(p) {
			d.resyncPort(p, needReports, "")
		}
	}
}

// heardAnnouncement takes a PIM hello, or an advertisement or termination of RFC 4286.
func (d discovery) heardAnnouncement(p *port, pkt *igmp.Packet) {
	entry := routerEntry{address: pkt.Source}

	switch pkt.Kind {
	case igmp.Hello:
		entry.how = byHello
		entry.expires = d.now + pkt.Period
		if pkt.Period == holdForever {
			entry.expires = never
		}
	case igmp.Advertisement:
		entry.how = advertisementKind(&pkt.Message)
		entry.expires = d.now + deadInterval(cmp.Or(pkt.Period, defaultAdvertisementPeriod))
	default:
		if d.routers.terminate(d.now, p, pkt.Source) {
			d.sender.solicit(p)
		}
		return
	}

	if entry.how.fromSwitch() {
		d.heardSwitch(p, entry.how, pkt)
	} else if isNew := d.heardRouter(p, entry); isNew {
		d.resyncForRouter(p)
	}
}

// heardRouter takes a sign of a router other than a query, and reports whether the router is new on the port.
func (d discovery) heardRouter(p *port, entry routerEntry) (isNew bool) {
	isNew = d.learnRouter(p, entry)
	if entry.expires <= d.now {
		return false // a hello with a hold time of 0: the router is going down
	}

	d.routers.noteRouterHeard(d.now)
	if isQuerier := d.election.heardRouter(p, entry.address, entry.how == byReport); isQuerier {
		d.querierConfirmed()
	}
	return isNew
}

// heardRoutersReport takes a report of routersGroup, which counts until expires.
// A router's kernel sends one when it is queried, long before the router's own next query.
func (d discovery) heardRoutersReport(p *port, in *Input, typ igmp.RecordType, expires instant) {
	// Old reports suppress each other, so routers that share a port come and go by chance.
	isOld := in.Version != igmp.V3
	isReal := func(entry routerEntry) bool { return d.routers.isReal(d.now, entry) }
	byChance := isOld && slices.ContainsFunc(d.routers.entries(p), isReal)

	isNew := d.heardRouter(p, routerEntry{how: byReport, address: in.Source, expires: expires})
	restarted := typ == igmp.ToExclude
	if restarted || (isNew && !byChance) {
		d.resyncForRouter(p)
	}

	if isOld && in.Source != d.election.winner.address {
		d.routers.advertiseNow(d.now) // in place of this report, which must not reach other routers
	}
}

// heardSwitch takes another snoopd's proxy or provisional advertisement.
func (d discovery) heardSwitch(p *port, how learnedBy, pkt *igmp.Packet) {
	d.routers.noteSwitch(d.now, pkt.Source, d.election.membershipInterval(igmp.V3))

	provisional := how == byProvisionalAdvertisement
	if !provisional {
		d.routers.relayed[p] = true
	}

	weAreQuerier := d.election.winner.self && d.election.winner.hasAddress()
	hadRouter := d.leadsToRouter(p)
	if provisional && (weAreQuerier || hadRouter) {
		return // the answer to the switch's solicitation or query tells it where the querier is
	}

	d.learnRouter(p, routerEntry{how: how, address: pkt.Source, expires: d.now + deadInterval(advertisementPeriod)})

	switch {
	case provisional:
		// The querier's answer ends the provisional entry sooner than its next query would.
		if querierPort := d.election.takeProbe(d.now, resyncResponse); querierPort != nil {
			d.sender.probe(querierPort)
		}
	case !hadRouter:
		d.resyncForRouter(p)
	}
}

// heardSolicitation answers a switch for which something has changed. The answer
// has no solicitation of its own, so switches cannot keep each other in resync.
func (d discovery) heardSolicitation(p *port) {
	d.resyncPort(p, needHosts, "a switch there asked for the way")
}

// bridgeStarted takes the start of a Linux bridge behind a port as if the port's link had come up.
func (d discovery) bridgeStarted(p *port) {
	d.portChanged(p)
	d.linkCameUp(p, "a bridge there has started")

	// If the bridge is a querier, we must hear that before a query of ours silences it.
	d.resync.delay(p, d.now+2*inFlight)
}
