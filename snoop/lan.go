package snoop

import (
	"net/netip"
	"time"

	"snoopd/igmp"
)

// lan holds what is known about the network for one protocol on one VLAN, apart from the memberships.
// Its methods answer the questions that take more than one of its parts.
type lan struct {
	*deps
	domainKey
	cfg     Protocol
	started instant // when snooping was turned on
	timer   domainTimer

	election election
	routers  routerPorts
	resync   resync

	// groupChanged is called when some port's filter for a group has changed.
	groupChanged func(group netip.Addr)
	// uplink is uplinkByQuerier as of the last event.
	uplink *port
}

func newLAN(shared *deps, key domainKey) *lan {
	return &lan{
		deps:      shared,
		domainKey: key,
		timer:     domainTimer{key: key},
		election:  election{family: key.family},
		routers:   newRouterPorts(),
		resync:    newResync(),
	}
}

// vlanPorts yields the ports that are in the VLAN.
func (l *lan) vlanPorts(yield func(*port) bool) {
	for p := range l.ports.all {
		if p.cfg.Carries(l.vlan) && !yield(p) {
			return
		}
	}
}

// send queues a message for a port, unless its link is down or we must be quiet there. Every message comes this way.
func (l *lan) send(p *port, source netip.Addr, m igmp.Message) {
	fromProxy := m.Kind == igmp.Report || m.Kind == igmp.Leave
	if !p.up || (l.isQuiet(p) && !fromProxy) {
		return
	}

	if m.Kind == igmp.Advertisement || (m.Kind == igmp.Query && !m.Group.IsValid()) {
		p.announced[l.family] = l.now
	}
	l.out.Sends = append(l.out.Sends, Send{Port: p.id, VLAN: l.vlan, Source: source, Message: m})
}

func (l *lan) hasQuerier() bool { return l.election.winner.exists() }

// membershipExpiry returns the instant one Group Membership Interval from now.
func (l *lan) membershipExpiry(mode igmp.Version) instant {
	return l.now + l.election.membershipInterval(mode)
}

// proxies reports whether the hosts' reports stop at this switch. That takes an
// address, since routers ignore a report from 0.0.0.0.
func (l *lan) proxies() bool { return l.cfg.Proxy && l.cfg.Address.IsValid() }

// keeps reports whether a group gets memberships. Groups that always flood get none,
// except that a proxy must report IPv6 link-scope groups upstream.
func (l *lan) keeps(group netip.Addr) bool {
	switch {
	case !group.IsMulticast() || group.Is4In6() || FamilyOf(group) != l.family:
		return false
	case l.family == IGMP:
		return !group.IsLinkLocalMulticast()
	case scopeOf(group) != linkScope:
		return scopeOf(group) > linkScope
	}
	return (l.cfg.SnoopLinkScope || l.proxies()) && group != allHosts[MLD]
}

// filters reports whether the memberships of a group that is kept change what a port
// gets. fdb.Settings.AlwaysFloods has the same rule.
func (l *lan) filters(group netip.Addr) bool {
	if group.Is4() || !group.IsLinkLocalMulticast() {
		return true
	}
	return l.cfg.SnoopLinkScope && !isInfrastructure(group)
}

// leadsToRouter reports whether a router, or a querier with an address, is behind p.
func (l *lan) leadsToRouter(p *port) bool {
	return l.routers.leadsToRouter(l.now, p, l.election.winner.address)
}

// routerBeside reports whether a port other than p leads to a router. p may be nil.
func (l *lan) routerBeside(p *port) bool {
	return l.routers.routerBeside(l.now, p, l.election.winner.address)
}

// searchTime is how long a querier may take to be heard.
func (l *lan) searchTime() time.Duration { return l.election.membershipInterval(igmp.V3) }

// routersUnknownSince reports whether no router has been heard since a change, and one still could be.
func (l *lan) routersUnknownSince(changed instant) bool {
	changed = max(changed, l.started)
	return !l.routers.hasStatic() && changed > l.routers.lastHeard && l.now < changed+l.searchTime()
}

// mayHideRouter reports whether a router that we have yet to hear may be behind p.
func (l *lan) mayHideRouter(p *port) bool {
	return p.cfg.Router == RouterAuto && l.routersUnknownSince(p.changed)
}

// needsQuery reports whether a general query on p would tell anybody anything. The querier
// knows the listeners on its own side, unless the tree has changed. A second router may not.
func (l *lan) needsQuery(p *port) bool {
	return !l.election.querierIsBehind(p) || l.routerBeside(p) || l.topology.last > l.election.other().last
}

// mayQuery reports whether we may send a general query on p. We never risk silencing
// the querier: a Linux bridge would yield its role to a query from 0.0.0.0.
func (l *lan) mayQuery(p *port) bool {
	if !l.cfg.Querier || l.isQuiet(p) {
		return false
	}
	if !l.election.querierIsBehind(p) {
		return true
	}

	q := l.election.other()
	cannotSilence := l.cfg.Address.IsValid() || q.answersProbes
	return q.crossed || (cannotSilence && l.needsQuery(p))
}

func (l *lan) hasV1Hosts(p *port) bool {
	return l.election.version() == igmp.V1 || (l.family == IGMP && p.v1Until > l.now)
}

// resyncWait returns how long the hosts behind p take to answer a resync.
func (l *lan) resyncWait(p *port) time.Duration {
	if l.hasV1Hosts(p) {
		return v1ResyncTime
	}
	return resyncTime
}

// resyncMaxResponse returns the response time of a resync's queries.
func (l *lan) resyncMaxResponse() time.Duration {
	return min(resyncResponse, l.cfg.QueryResponseInterval)
}
