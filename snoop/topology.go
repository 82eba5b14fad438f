package snoop

import (
	"time"

	"snoopd/igmp"
)

const (
	// BPDUs this soon after a topology change announce the same one.
	topologySame = time.Second
	// Changes of the tree, and moves of stations to one port, are acted on at most this often.
	changeGap = 2 * time.Second
)

type topologyState struct {
	last, deferred instant
	port, cause    string
}

// TopologyChange says that a spanning tree changed, so hosts and routers may now
// be behind other ports (RFC 4541 2.1.1). Every port is asked and flooded, at a
// bounded rate; an EventTopology marks each time.
func (e *Engine) TopologyChange(now time.Time, id Port) {
	e.clock(now)
	p, t := e.port(id), &e.topology
	if p == nil {
		return
	}
	p.bridgeHeard = [2]instant{e.now, e.now}
	if t.last == 0 || e.now >= t.last+topologySame {
		e.relearnSoon(p, "a BPDU announced a topology change")
	}
}

// TreeChanged is TopologyChange for a port that the switch's own spanning tree has blocked or unblocked.
func (e *Engine) TreeChanged(now time.Time, id Port) {
	e.clock(now)
	if p := e.port(id); p != nil {
		e.relearnSoon(p, "the spanning tree changed the port's state")
	}
}

func (e *Engine) relearnSoon(p *port, cause string) {
	t := &e.topology
	t.port, t.cause = p.cfg.Name, cause
	if t.last != 0 && e.now < t.last+changeGap {
		t.deferred = t.last + changeGap
		return
	}
	e.relearn()
}

func (e *Engine) relearn() {
	e.topology.last, e.topology.deferred = e.now, 0
	e.emit(Event{Kind: EventTopology, Port: e.topology.port, Cause: e.topology.cause})
	e.doubtAll("the spanning tree changed")
}

// Bypassed says that control messages have been flooded for a while, and so joins may have gone unheard
// or been suppressed. Every port is asked and flooded.
func (e *Engine) Bypassed(now time.Time) {
	e.clock(now)
	e.doubtAll("snoopd was paused")
}

func (e *Engine) doubtAll(reason string) {
	for p := range e.allPorts {
		e.portChanged(p)
	}
	for _, d := range e.sortedDomains() {
		d.askAll(needRouters, reason)
		d.update()
	}
}

func (e *Engine) treeJustChanged() bool {
	return e.topology.last != 0 && e.now < e.topology.last+changeGap
}

// portChanged puts in doubt what is behind p.
func (e *Engine) portChanged(p *port) { p.changed, e.lastChange = e.now, e.now }

// heardBridge takes a report of the group that Linux bridges join. One that
// joins it anew has just started, which is as good as a link coming up.
func (d *domain) heardBridge(p *port, rec igmp.Record) {
	p.bridgeHeard[d.family] = d.e.now
	if rec.Type == igmp.ToExclude && p.cfg.Router != RouterNever {
		d.e.portChanged(p)
		d.linkCameUp(p, "a bridge there has started")
		if s := d.settling[p]; s != nil {
			s.delay(d.e.now + 2*inFlight) // if it is a querier, hear that before a query of ours silences it
		}
		d.update()
	}
}

// StationMoved says that a MAC address has come to a port from another. Its host
// may have brought memberships along, so the port is asked, at a bounded rate.
func (e *Engine) StationMoved(now time.Time, id Port, vlan uint16) {
	e.clock(now)
	p := e.port(id)
	if p == nil {
		return
	}
	for _, family := range []Family{IGMP, MLD} {
		if d := e.domains[domainKey{vlan, family}]; d != nil {
			d.stationMoved(p)
		}
	}
}

func (d *domain) stationMoved(p *port) {
	const reason = "a MAC address moved there"
	old := d.settling[p]
	if old.asking() && old.unsure() {
		return // it is about to be asked
	}
	notBefore := d.e.now
	if old != nil && old.moved != 0 && !old.asking() {
		notBefore = max(notBefore, old.moved+changeGap)
	}
	if d.cfg.Querier {
		d.ask(p, needHosts, reason)
	} else {
		d.ask(p, needFlood, reason)
		d.urgeQuerier()
	}
	if s := d.settling[p]; s != nil {
		s.delay(notBefore)
		s.moved = s.askAt
	}
	d.update()
}

// urgeQuerier solicits the querier's port when we may not ask. If snoopd is
// there it asks in our place, and other queriers do not mind.
func (d *domain) urgeQuerier() {
	if q := d.other(); q != nil && !d.cfg.Querier {
		d.ask(q.port, needReports, "")
		if s := d.settling[q.port]; s != nil {
			s.solicits = askRounds
		}
	}
}
