package snoop

import (
	"net/netip"
	"slices"
	"time"
)

// A port with more than wideTrunk tagged VLANs lets them all through, and says nothing of which are in use.
// Starting them all would send thousands of queries.
const wideTrunk = 256

// SetPort adds a port, with its link down, or changes its settings.
func (e *Engine) SetPort(now time.Time, id Port, cfg PortConfig) {
	e.setTime(now)
	for int(id) >= len(e.ports) {
		e.ports = append(e.ports, nil)
	}

	p := e.ports[id]
	if p == nil {
		p = &port{id: id, mtu: defaultMTU}
		e.table.addPort(p)
		e.ports[id] = p
	}

	old := p.cfg
	p.cfg = cfg
	if !sameLists(&old, &cfg) {
		e.table.forgetRefused(p)
	}
	if old.VLAN != cfg.VLAN || !slices.Equal(old.Tagged, cfg.Tagged) || old.Router != cfg.Router || old.Uplink != cfg.Uplink {
		e.portChanged(p)
	}

	e.handleEverywhere(func(c control) { c.portConfigured(p, &old) })
	e.table.sweep(sweepAtOnce)

	if hasUntagged := cfg.VLAN != 0 || len(cfg.Tagged) == 0; hasUntagged {
		e.startVLAN(cfg.VLAN)
	}
	if len(cfg.Tagged) <= wideTrunk {
		for _, vlan := range cfg.Tagged {
			e.startVLAN(vlan)
		}
	}
}

// RemovePort takes a port away, with all that was learned on it.
func (e *Engine) RemovePort(now time.Time, id Port) {
	e.setTime(now)
	p := e.ports.get(id)
	if p == nil {
		return
	}

	e.table.forgetStatic(p)
	e.ports[id] = nil
	e.handleEverywhere(func(c control) { c.dropPort(p, "port removed", endedRemoved) })

	e.table.removePort(p)
	e.table.sweep(sweepAtOnce)
}

// SetLink gives the state of a port's link. Router ports and the querier are
// remembered across a flap; memberships are queried anew.
func (e *Engine) SetLink(now time.Time, id Port, up bool, mtu int) {
	e.setTime(now)
	p := e.ports.get(id)
	if p == nil {
		return
	}

	p.mtu = mtu
	if p.up == up {
		return
	}

	p.up = up
	if up {
		e.portChanged(p)
		e.handleEverywhere(func(c control) { c.linkCameUp(p, "its link came up") })
	} else {
		e.handleEverywhere(func(c control) { c.linkWentDown(p) })
	}
	e.table.sweep(sweepAtOnce)
}

// Reconnected says that other devices may now be reached through a port whose link has stayed up, as after
// a bond's failover. Its hosts are queried and flooded, and a router there hears of the other ports' listeners again.
func (e *Engine) Reconnected(now time.Time, id Port, reason string) {
	e.setTime(now)
	if p := e.ports.get(id); p != nil && p.up {
		e.portChanged(p)
		e.handleEverywhere(func(c control) { c.linkCameUp(p, reason) })
	}
}

// SetStatic makes a port want a group whatever its hosts say. The zero Filter
// ends that.
func (e *Engine) SetStatic(now time.Time, id Port, vlan uint16, group netip.Addr, f Filter) {
	e.setTime(now)
	if p := e.ports.get(id); p != nil {
		e.table.setStatic(e.domain(vlan, FamilyOf(group)).lan, p, group, f)
	}
}

// Flush forgets the learned memberships for which match holds. Their ports are
// queried again and flooded meanwhile, so nobody loses a stream.
func (e *Engine) Flush(now time.Time, match func(id Port, vlan uint16) bool) (forgotten int) {
	e.setTime(now)

	var lists []*recordList // that may be swept before their hosts have answered
	stale := 0
	e.handleEverywhere(func(c control) {
		for p := range c.vlanPorts {
			if !match(p.id, c.vlan) {
				continue
			}

			forgotten += c.flush(p)
			if list := e.table.list(p, c.domainKey); list != nil && p.up && !c.proxies() {
				lists = append(lists, list)
				stale += list.stale
			}
		}
	})

	// A large table, or a proxy's, is swept after the resync, of the records that no answer has refreshed.
	if stale <= sweepAtOnce {
		for _, list := range lists {
			e.table.startSweep(list)
		}
	}
	e.table.sweep(sweepAtOnce)
	return forgotten
}

// TopologyChange says that a spanning tree changed, so hosts and routers may
// be behind other ports (RFC 4541 2.1.1). Every port is queried and flooded, at a
// bounded rate; an EventTopology marks each time.
func (e *Engine) TopologyChange(now time.Time, id Port) {
	e.setTime(now)
	p := e.ports.get(id)
	if p == nil {
		return
	}

	p.bridgeHeard = [numFamilies]instant{IGMP: e.now, MLD: e.now}
	if e.topology.isRepeat(e.now) {
		return
	}

	if e.topology.change(e.now, p.cfg.Name, "a BPDU announced a topology change") {
		e.actOnTopologyChange()
	}
}

// TreeChanged is TopologyChange for a port that the switch's own spanning tree has blocked or unblocked.
func (e *Engine) TreeChanged(now time.Time, id Port) {
	e.setTime(now)
	p := e.ports.get(id)
	if p == nil {
		return
	}

	if e.topology.change(e.now, p.cfg.Name, "the spanning tree changed the port's state") {
		e.actOnTopologyChange()
	}
}

// Bypassed says that control messages have been flooded for a while, and so joins may have gone unheard
// or been suppressed. Every port is queried and flooded.
func (e *Engine) Bypassed(now time.Time) {
	e.setTime(now)
	e.resyncEverything("snoopd was paused")
}

// Unheard says that a port's joins may have gone unheard until now. The port is queried and flooded.
func (e *Engine) Unheard(now time.Time, id Port, family Family) {
	e.setTime(now)
	p := e.ports.get(id)

	e.handleEverywhere(func(c control) {
		if p != nil && c.family == family {
			c.resyncPort(p, needFlood, "its joins may have gone unheard")
		}
	})
}

// StationMoved says that a MAC address has come to a port from another. Its host
// may have brought memberships along, so the port is queried, at a bounded rate. vlan may be AnyVLAN.
func (e *Engine) StationMoved(now time.Time, id Port, vlan uint16) {
	e.setTime(now)
	p := e.ports.get(id)
	if p == nil {
		return
	}

	for _, d := range e.domainsOf(vlan) {
		if aboutToBeQueried := d.resync.querying(p) && d.resync.incomplete(p); !aboutToBeQueried {
			d.handle(func(c control) { c.stationMoved(p) })
		}
	}
}
