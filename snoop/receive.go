package snoop

import (
	"time"

	"snoopd/igmp"
)

// Receive takes a message and says where to forward it (RFC 4541 2.1.1).
func (e *Engine) Receive(now time.Time, in *Input) Verdict {
	e.setTime(now)
	p := e.ports.get(in.Port)
	if p == nil || !p.cfg.Carries(in.VLAN) {
		return Verdict{}
	}

	return e.domain(in.VLAN, FamilyOf(in.Source)).receive(p, in)
}

func (d *domain) receive(p *port, in *Input) (v Verdict) {
	if !d.cfg.Snooping {
		return Verdict{To: d.forwarder.toAll(p)}
	}

	if why := screen(&d.cfg, p, &in.Packet); why != Accepted {
		v.Refused[why]++
		d.reports.refuseMessage(p, in, why)
		return v
	}

	switch in.Kind {
	case igmp.Query:
		return d.receiveQuery(p, in)
	case igmp.Report, igmp.Leave:
		return d.receiveReport(p, in)
	case igmp.Hello, igmp.Advertisement, igmp.Termination:
		d.handle(func(c control) { discovery{c}.heardAnnouncement(p, &in.Packet) })
	case igmp.Solicitation:
		if d.hasQuerier() {
			d.handle(func(c control) { discovery{c}.heardSolicitation(p) })
		}
	}
	return Verdict{To: d.forwarder.announcementPorts(p, in)}
}

func (d *domain) receiveQuery(p *port, in *Input) Verdict {
	const ignored = "query: not every host will answer it, so it was passed on and changed nothing"

	to := d.forwarder.queryPorts(p, in)
	switch query := &in.Packet; {
	case !validForHosts(query):
		d.reports.emitRefusal(p, query.Group, query.Source, ignored)
	case query.Group.IsValid():
		d.specific.heardOther(query, to)
	default:
		d.handle(func(c control) { discovery{c}.heardGeneralQuery(p, in, to) })
	}

	d.proxy.heardQuery(p, &in.Message)
	for _, id := range to {
		d.proxy.heardQuery(d.ports[id], &in.Message)
	}
	return Verdict{To: to}
}

func (d *domain) receiveReport(p *port, in *Input) (v Verdict) {
	pastProxy := d.findNeighbours(p, in)
	d.silence.heardReport(p, in)

	if pass := d.reports.heard(p, in, &v); pass {
		v.To = d.forwarder.reportPorts(p, in, pastProxy)
		v.Readdressed = d.forwarder.readdressedPorts(in, v.To)
	}
	return v
}

// findNeighbours looks in a report for the groups that only routers and Linux bridges join.
// It reports whether the next switch needs that report itself, even from a proxy.
func (d *domain) findNeighbours(p *port, in *Input) (pastProxy bool) {
	mayBeRouterPort := p.cfg.Router != RouterNever

	var buffer [1]igmp.Record
	for _, rec := range in.records(&buffer) {
		switch {
		case !anySource(rec.Type):

		case rec.Group == routersGroup[d.family] && mayBeRouterPort:
			expires := d.membershipExpiry(in.Version)
			d.handle(func(c control) { discovery{c}.heardRoutersReport(p, in, rec.Type, expires) })
			d.proxy.heardRouterVersion(p, in.Version, expires)
			pastProxy = true

		case rec.Group == bridgesGroup[d.family] && !p.cfg.BridgeDevice:
			p.bridgeHeard[d.family] = d.now
			if justJoined := rec.Type == igmp.ToExclude; justJoined && mayBeRouterPort {
				d.handle(func(c control) { discovery{c}.bridgeStarted(p) })
			}
			// A bridge upstream passes IPv6 advertisements only to this group's listeners.
			pastProxy = pastProxy || d.family == MLD
		}
	}
	return pastProxy
}
