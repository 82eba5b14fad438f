package snoop

// This file holds the events that come from the caller: changes of settings, ports and links.

import "reflect"

const settingsChanged = "the settings changed"

// configure takes the domain's settings from the engine's.
func (c control) configure() {
	old := c.cfg
	c.cfg = c.config.protocol(c.domainKey)
	c.election.configure(c.cfg)

	switch {
	case !c.cfg.Snooping:
		for p := range c.vlanPorts {
			c.dropPort(p, "snooping is off", endedConfig)
		}
	case !old.Snooping:
		c.started = c.now
		c.resyncAll(needRouters, "snooping has just started")
	case !reflect.DeepEqual(old, c.cfg):
		c.reconfigure(&old)
	}
}

// reconfigure resyncs every port, since any setting can change what is refused or who must hear a report.
func (c control) reconfigure(old *Protocol) {
	c.elect()
	c.restartResyncs()

	if old.SnoopLinkScope != c.cfg.SnoopLinkScope {
		c.resyncAll(needFlood, settingsChanged)
	} else {
		c.resyncAll(needHosts, settingsChanged)
	}

	if old.Address != c.cfg.Address || old.Proxy != c.cfg.Proxy {
		c.proxy.stop() // its hosts start again, with the groups that they then have to report
	}
	c.election.restartTimers(c.now)
}

// portConfigured follows a change of a port's settings.
func (c control) portConfigured(p *port, old *PortConfig) {
	const reason = "its settings changed"

	switch {
	case !p.cfg.Carries(c.vlan):
		c.dropPort(p, "port left the VLAN", endedConfig)
	case !old.Carries(c.vlan):
		c.linkCameUp(p, reason)
	case old.VLAN != p.cfg.VLAN || old.Router != p.cfg.Router || old.Uplink != p.cfg.Uplink || old.NoMLDCause != p.cfg.NoMLDCause:
		if p.cfg.Router == RouterNever {
			c.dropRouters(p, "router is set to never")
		}
		c.assignRoles() // they decide where the resyncs may query
		c.linkCameUp(p, reason)
	case old.MaxGroups != p.cfg.MaxGroups || !sameLists(old, &p.cfg):
		c.resyncPort(p, needHosts, reason) // a flood would deliver denied groups
		c.solicitQuerier()
	}
}

// dropPort forgets all that was learned on a port.
func (c control) dropPort(p *port, cause string, end ending) {
	c.dropRouters(p, cause)
	c.table.discard(p, c.domainKey, end)
	c.resync.cancel(p)
}

// linkCameUp finds out what is behind a port. A router there must hear of the other ports' listeners.
func (c control) linkCameUp(p *port, reason string) {
	if !p.up || !p.cfg.Carries(c.vlan) {
		return
	}

	c.resyncPort(p, needRouters, reason)
	if c.routers.has(p) {
		c.resyncForRouter(p)
	}
	c.solicitQuerier()
}

// linkWentDown ends a port's memberships. Its routers and queriers are remembered.
func (c control) linkWentDown(p *port) {
	c.resync.cancel(p)
	delete(c.routers.relayed, p)
	p.answers[c.family] = false
	p.seeds[c.family] = nil

	if c.proxies() && !c.cfg.Querier {
		// No sweep: if the proxy left these groups, it could not query for them when the link returns.
		c.table.list(p, c.domainKey).markStale(endedLinkDown)
		return
	}
	c.table.discard(p, c.domainKey, endedLinkDown)
}

// flush marks a port's records stale and resyncs the port. It returns how many were fresh.
func (c control) flush(p *port) (flushed int) {
	list := c.table.list(p, c.domainKey)
	flushed = list.markStale(endedFlush)

	c.resyncPort(p, needFlood, "its groups were flushed")
	c.solicitQuerier()
	if !p.up { // no answer will come
		c.table.startSweep(list)
	}
	return flushed
}

// stationMoved resyncs a port to which a host may have brought its memberships.
func (c control) stationMoved(p *port) {
	const reason = "a MAC address moved there"

	notBefore := c.resync.earliestForMove(c.now, p)
	if c.cfg.Querier {
		c.resyncPort(p, needHosts, reason)
	} else {
		c.resyncPort(p, needFlood, reason)
		c.solicitQuerier()
	}
	c.resync.delayForMove(p, notBefore)
}
