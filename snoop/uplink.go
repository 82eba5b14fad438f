package snoop

// An uplink leads to a network that is not snoopd's. It is a router port on which snoopd is silent: a query there
// could take the querier's role or start a switch's pruning, and an advertisement draws every stream.

import "snoopd/igmp"

// uplinkKind says why a port is an uplink.
type uplinkKind uint8

const (
	notUplink       uplinkKind = iota
	namedUplink                // by its settings
	namedRouterPort            // with the querier off
	querierPort                // another device is the querier there
	igmpQuerierPort            // for MLD: another device is the IGMP querier there
)

// uplinkKind says whether a port is an uplink, and why.
func (l *lan) uplinkKind(p *port) uplinkKind {
	switch {
	case p.isNamedUplink():
		return namedUplink
	case p.cfg.Uplink == UplinkNever || p.cfg.Router == RouterNever || p.cfg.BridgeDevice:
		return notUplink
	case p.cfg.Router == RouterAlways && p.cfg.RouterCause == "" && !l.cfg.Querier:
		return namedRouterPort
	case p == l.foreignQuerierPort():
		return querierPort
	case p == l.routers.igmpUplink:
		return igmpQuerierPort
	}
	return notUplink
}

func (l *lan) isUplink(p *port) bool { return l.uplinkKind(p) != notUplink }

// foreignQuerierPort returns the port of the elected querier, unless that is known to be in snoopd's own network.
func (l *lan) foreignQuerierPort() *port {
	q := l.election.other()
	if q == nil || !l.cfg.Snooping || l.routers.isSwitch(l.now, q.address) || l.routers.relayed[q.port] {
		return nil
	}
	return q.port
}

// uplinkByQuerier returns the port that is an uplink because of the querier alone, or nil.
func (l *lan) uplinkByQuerier() *port {
	if p := l.foreignQuerierPort(); p != nil && l.isUplink(p) {
		return p
	}
	return nil
}

// hidesBridge reports whether a Linux bridge behind a port must not be made to filter this protocol.
func (l *lan) hidesBridge(p *port) bool { return l.family == MLD && p.cfg.NoMLDCause != "" }

// floodsUnqueried reports whether a port gets every stream because its hosts are never queried. Its lists rank above that.
func (l *lan) floodsUnqueried(p *port) bool {
	return l.hidesBridge(p) && len(p.cfg.Allow) == 0 && len(p.cfg.Deny) == 0
}

// isQuiet reports whether we send nothing of our own on a port, a proxy's reports aside.
func (l *lan) isQuiet(p *port) bool { return l.isUplink(p) || l.hidesBridge(p) }

// isFromSwitch reports whether a message is one that a snoopd must not send on a quiet port, and so we do not pass on.
func (l *lan) isFromSwitch(pkt *igmp.Packet) bool {
	switch pkt.Kind {
	case igmp.Advertisement:
		return advertisementKind(&pkt.Message).fromSwitch()
	case igmp.Query, igmp.Solicitation:
		return l.routers.isSwitch(l.now, pkt.Source)
	}
	return false
}
