package snoop

import (
	"slices"

	"snoopd/igmp"
)

// forwarder decides which ports get a control message, and which get every stream.
type forwarder struct {
	*lan
	table     *table
	proxy     *proxy
	published *Forwarding
}

// publish puts out the VLAN's Forwarding if it has changed.
func (f *forwarder) publish() {
	next := &Forwarding{Family: f.family, Snooping: f.cfg.Snooping, FloodAll: !f.hasQuerier()}
	for p := range f.ports.all {
		switch {
		case !p.cfg.Carries(f.vlan):
			next.Outside = append(next.Outside, p.id)
		case f.routers.has(p):
			next.Always = append(next.Always, p.id)
			next.Routers = append(next.Routers, p.id)
		case f.resync.floods(p) || f.floodsUnqueried(p):
			next.Always = append(next.Always, p.id)
		}

		if f.isQuiet(p) {
			next.Quiet = append(next.Quiet, p.id)
		}
	}

	if f.published == nil || !f.published.equal(next) {
		f.published = next
		f.out.Changes = append(f.out.Changes, Change{VLAN: f.vlan, Forwarding: next})
	}
}

// selectPorts returns the ports that a message can reach and for which keep holds.
func (f *forwarder) selectPorts(from *port, keep func(*port) bool) []Port {
	to := f.forwardTo[:0]
	for p := range f.vlanPorts {
		if from.reaches(p) && keep(p) {
			to = append(to, p.id)
		}
	}

	f.forwardTo = to
	return to
}

// toAll returns every port that a message can reach.
func (f *forwarder) toAll(from *port) []Port {
	return f.selectPorts(from, func(*port) bool { return true })
}

// announcementPorts returns where a hello or a message of RFC 4286 goes.
func (f *forwarder) announcementPorts(from *port, in *Input) []Port {
	fromSwitch := f.isFromSwitch(&in.Packet)
	return f.selectPorts(from, func(p *port) bool { return !fromSwitch || !f.isQuiet(p) })
}

// toRouters returns the router ports that a message can reach.
// It runs for every report, so it does not look at every port.
func (f *forwarder) toRouters(from *port) []Port {
	to := f.forwardTo[:0]
	for _, id := range f.published.Routers {
		if p := f.ports[id]; from.reaches(p) && f.routers.has(p) {
			to = append(to, id)
		}
	}

	f.forwardTo = to
	return to
}

// queryPorts returns where another system's query goes. One from 0.0.0.0 could silence the
// querier, and is kept from its port. A specific one does go to a querier that is a snoopd:
// it is safe there, and its sender would drop the listeners there if they did not hear it.
func (f *forwarder) queryPorts(from *port, in *Input) []Port {
	fromSwitch := f.isFromSwitch(&in.Packet)

	return f.selectPorts(from, func(p *port) bool {
		if in.misses(p) || (fromSwitch && f.isQuiet(p)) {
			return false
		}
		if !in.Source.IsUnspecified() || !f.election.querierIsBehind(p) {
			return true
		}
		return in.Group.IsValid() && f.routers.isSwitch(f.now, f.election.other().address)
	})
}

// reportPorts returns where a report or a leave goes: to the routers (RFC 4541 2.1.1) and, while their
// place is unknown, to wherever they may be. pastProxy says that the next switch needs it even from a proxy.
func (f *forwarder) reportPorts(from *port, in *Input, pastProxy bool) []Port {
	stopsAtProxy := f.proxies() && !pastProxy

	switch {
	case in.Version != igmp.V3 && in.Group == routersGroup[f.family]:
		// It would suppress another router's report. The switches on the way to that router get our advertisements.
		isReport := func(entry routerEntry) bool { return entry.how == byReport }
		return f.selectPorts(from, func(p *port) bool {
			return f.routers.has(p) && !slices.ContainsFunc(f.routers.entries(p), isReport)
		})

	case !f.hasQuerier() && !f.routers.hasStatic():
		// Every stream floods, so a host whose report is suppressed loses nothing.
		return f.selectPorts(from, func(p *port) bool {
			proxied := stopsAtProxy && f.proxy.reportsTo(p)
			return p.cfg.Router != RouterNever && !proxied
		})

	case stopsAtProxy:
		return nil

	case f.proxies() || !f.routersUnknownSince(f.lastPortChange):
		return f.toRouters(from)
	}

	return f.selectPorts(from, func(p *port) bool {
		return f.routers.has(p) || (f.mayHideRouter(p) && !f.maySuppress(p, in))
	})
}

// maySuppress reports whether a report could suppress that of a listener behind p, or an answer that is due (RFC 2236 3).
func (f *forwarder) maySuppress(p *port, in *Input) bool {
	if !in.isOldReport() {
		return false
	}
	if !f.keeps(in.Group) || f.table.find(p, groupKey{in.Group, f.vlan}) != nil || f.resync.incomplete(p) {
		return true
	}

	// An IGMPv1 host that is still unknown takes 10 s to answer.
	v1AnswersDue := f.family == IGMP && f.now < p.resyncBegan+v1ResyncTime
	hasV1Hosts := func(other *port) bool { return other != nil && other.v1Until > f.now }
	return v1AnswersDue && slices.ContainsFunc(f.ports, hasV1Hosts)
}

// readdressedPorts returns those of a report's ports that filter streams, and where it could cancel a join that
// we have yet to hear: Linux holds back its first IGMPv1 or IGMPv2 report for some milliseconds. Routers take
// such a report at any of their addresses (RFC 3376 4.2.14).
func (f *forwarder) readdressedPorts(in *Input, to []Port) []Port {
	if f.family != IGMP || !in.isOldReport() || !f.hasQuerier() {
		return nil
	}

	f.readdressed = f.readdressed[:0]
	for _, id := range to {
		if !f.routers.has(f.ports[id]) {
			f.readdressed = append(f.readdressed, id)
		}
	}
	return f.readdressed
}
