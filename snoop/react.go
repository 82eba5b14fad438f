package snoop

// control decides what follows when the election, the router ports or a resync change.
// Those three know nothing of each other, and every effect of one on another goes through this file.
type control struct {
	*lan
	table  *table
	proxy  *proxy
	sender sender
}

// elect holds the election, and acts on a change of the querier.
func (c control) elect() {
	result, previous := c.election.elect(c.now)
	ev := Event{Kind: EventQuerier, VLAN: c.vlan, Host: c.election.winner.address}

	switch protocol := c.family.name(); result {
	case sameQuerier:
		return
	case noQuerierLeft:
		ev.Cause = "no " + protocol + " querier is left, so multicast floods"
	case otherQuerierWon:
		ev.Port = c.election.other().port.cfg.Name
		ev.Cause = "its general query won the " + protocol + " election"
	case tookOver:
		ev.Cause = "snoopd took over " + protocol + " from " + previous.address.String()
		c.resyncAll(needReports, "")
	case startedQuerying:
		ev.Cause = "snoopd started querying " + protocol
		if !previous.exists() {
			c.resyncAll(needRouters, "snooping has just started")
		}
	}

	c.emit(ev)
}

// assignRoles brings the querier, the uplinks and the static router ports up to date.
func (c control) assignRoles() {
	c.elect()
	c.followQuerier()
	if c.family == MLD {
		c.followIGMPUplink()
	}
	c.routers.findStatic(c.now, c.ports, c.vlan)
}

// followQuerier acts on a change of the port that the querier makes an uplink.
func (c control) followQuerier() {
	previous := c.uplink
	c.uplink = c.uplinkByQuerier()
	if c.uplink == previous {
		return
	}

	if previous != nil && c.resync.unqueried(previous) {
		c.resyncPort(previous, needReports, "")
	}
	if c.family == IGMP {
		c.igmpUplinks[c.vlan] = c.uplink
		c.uplinkMoved(c.vlan)
	}
}

// followIGMPUplink makes the IGMP querier's uplink one for MLD too. Many networks route only IPv4 multicast.
func (c control) followIGMPUplink() {
	previous := c.routers.igmpUplink
	c.routers.igmpUplink = c.igmpUplinks[c.vlan]
	if c.routers.igmpUplink == previous {
		return
	}

	if previous != nil {
		c.resyncPort(previous, needFlood, "it is no longer an uplink")
	}
	if c.routers.igmpUplink != nil {
		c.routers.advertiseNow(c.now) // the switches on our side must send their streams this way
	}
}

// routerChanged acts on a change of a port's role.
func (c control) routerChanged(p *port, change routerChange) {
	var cause string
	switch change.kind {
	case sameRole:
		return
	case routerLearned:
		cause = "learned from " + change.cause
	case routerLost, routersDropped:
		cause = "no longer a router port: " + change.cause
	}

	cause += " (" + c.family.name() + ")"
	c.emit(Event{Kind: EventRouter, VLAN: c.vlan, Port: p.cfg.Name, Host: change.address, Cause: cause})

	// Reports from behind a router port had no reason to come this way, or were suppressed by those that we sent there.
	if change.kind == routerLost {
		c.resyncPort(p, needFlood, "it is no longer a router port")
	}
}

// learnRouter takes a sign of a router or a switch, and reports whether that one is new on the port.
func (c control) learnRouter(p *port, entry routerEntry) (isNew bool) {
	change, isNew := c.routers.learn(c.now, p, entry)
	c.routerChanged(p, change)
	return isNew
}

// dropRouters forgets the routers and queriers behind a port.
func (c control) dropRouters(p *port, cause string) {
	c.routerChanged(p, c.routers.drop(p, cause))
	c.election.forget(func(q *querier) bool { return q.port == p })
	delete(c.routers.relayed, p)
}

// querierConfirmed follows a sign of the elected querier, which has an address.
// The switches that had not heard it cease to count as queriers or routers.
func (c control) querierConfirmed() {
	winner := c.election.other()
	c.election.forget(func(q *querier) bool { return q != winner && c.routers.isSwitch(c.now, q.address) })

	for p := range c.vlanPorts {
		c.routerChanged(p, c.routers.endProvisional(c.now, p, c.election.winner.address))
	}
}

// resyncPort has the hosts behind a port queried. Where we may not query, it waits for the querier.
func (c control) resyncPort(p *port, n need, reason string) {
	if !c.cfg.Snooping || !p.up || !p.cfg.Carries(c.vlan) {
		return
	}

	req := resyncRequest{need: n, reason: reason, queryForbidden: c.needsQuery(p) && !c.mayQuery(p)}
	if c.isQuiet(p) && (c.election.other() == nil || c.hidesBridge(p)) { // no query is to be waited for
		req.queryForbidden = false
		c.resync.interrupt(p)
	}

	// The querier's port gets every stream anyway, so its resync need not wait for the querier.
	if c.cfg.Querier || c.election.querierIsBehind(p) || c.isUplink(p) {
		req.wait = c.resyncWait(p)
	}

	if listenersUnknown := c.resync.start(c.now, p, req); listenersUnknown {
		p.resyncBegan = c.now
		c.table.list(p, c.domainKey).pauseSweep()
	}
}

func (c control) resyncAll(n need, reason string) {
	for p := range c.vlanPorts {
		c.resyncPort(p, n, reason)
	}
}

// resyncForRouter has the hosts of all other ports, or the proxy, report to a router behind a port.
func (c control) resyncForRouter(routerPort *port) {
	for p := range c.vlanPorts {
		if p != routerPort || c.cfg.Proxy {
			c.resyncPort(p, needReports, "")
		}
	}
}

// restartResyncs starts the resyncs that are under way again, after a change of where we may query.
func (c control) restartResyncs() {
	for p := range c.vlanPorts {
		if n, reason, ok := c.resync.interrupt(p); ok {
			c.resyncPort(p, n, reason)
		}
	}
}

// solicitQuerier solicits the querier's port if we may not query. A snoopd
// there then queries in our place, and other queriers ignore the solicitation.
func (c control) solicitQuerier() {
	if q := c.election.other(); q != nil && !c.cfg.Querier {
		c.resyncPort(q.port, needReports, "")
		c.resync.addSolicitations(q.port)
	}
}
