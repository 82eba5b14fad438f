package snoop

import (
	"slices"
	"time"

	"snoopd/igmp"
)

// reaches reports whether a message from p can be passed on to another port.
func (p *port) reaches(to *port) bool {
	return to != p && to.up && (!p.cfg.Isolated || !to.cfg.Isolated)
}

func (d *domain) selectPorts(from *port, keep func(*port) bool) []Port {
	to := d.e.forward[:0]
	for p := range d.ports {
		if from.reaches(p) && (keep == nil || keep(p)) {
			to = append(to, p.id)
		}
	}
	d.e.forward = to
	return to
}

// routerPorts does not look at every port, since it runs for every report.
func (d *domain) routerPorts(from *port) []Port {
	to := d.e.forward[:0]
	for _, id := range d.published.Routers {
		if p := d.e.ports[id]; from.reaches(p) && d.isRouter(p) {
			to = append(to, id)
		}
	}
	d.e.forward = to
	return to
}

// reportPorts returns where a report or a leave goes: to the routers (RFC 4541
// 2.1.1) and, while their place is unknown, to wherever they may be.
func (d *domain) reportPorts(from *port, in *Input, ofNeighbour bool) []Port {
	switch {
	case in.Version != igmp.V3 && in.Group == routersGroup[d.family]:
		// It would suppress another router's. The switches on the way to that one get our claims.
		return d.selectPorts(from, func(p *port) bool {
			return d.isRouter(p) && !slices.ContainsFunc(d.routers[p], func(r router) bool { return r.how == byReport })
		})
	case !d.elected.exists() && len(d.fixedRouters) == 0:
		// Everything floods, so nobody is worse off for being suppressed.
		return d.selectPorts(from, func(p *port) bool {
			return p.cfg.Router != RouterNever && (!d.proxies() || d.members[p] == nil || ofNeighbour)
		})
	case d.proxies() && !ofNeighbour:
		return nil
	case d.proxies() || !d.doubtsSince(d.e.lastChange):
		return d.routerPorts(from)
	}
	return d.selectPorts(from, func(p *port) bool {
		return d.isRouter(p) || d.mayHideRouter(p) && !d.maySuppress(p, in)
	})
}

// readdressedPorts returns those of a report's ports that filter streams, and where it could cancel a join that
// we have yet to hear: Linux holds back its first IGMPv1 or IGMPv2 report for some milliseconds. Routers take
// such a report at any of their addresses (RFC 3376 4.2.14).
func (d *domain) readdressedPorts(in *Input, to []Port) []Port {
	if d.family != IGMP || in.Kind != igmp.Report || in.Version == igmp.V3 || !d.elected.exists() {
		return nil
	}
	d.e.readdressed = d.e.readdressed[:0]
	for _, id := range to {
		if !d.isRouter(d.e.ports[id]) {
			d.e.readdressed = append(d.e.readdressed, id)
		}
	}
	return d.e.readdressed
}

// searchTime is how long a querier may take to be heard.
func (d *domain) searchTime() time.Duration { return d.membershipInterval(igmp.V3) }

// doubtsSince reports whether no router has been heard since a change, and one still could be.
func (d *domain) doubtsSince(changed instant) bool {
	changed = max(changed, d.started)
	return len(d.fixedRouters) == 0 && changed > d.routerHeard && d.e.now < changed+d.searchTime()
}

func (d *domain) mayHideRouter(p *port) bool {
	return p.cfg.Router == RouterAuto && d.doubtsSince(p.changed)
}

// maySuppress reports whether a report could silence a member behind p, or an answer that is due (RFC 2236 3).
func (d *domain) maySuppress(p *port, in *Input) bool {
	if in.Kind != igmp.Report || in.Version == igmp.V3 {
		return false
	}
	if !d.keeps(in.Group) || p.groups[groupKey{in.Group, d.vlan}] != nil || d.settling[p].unsure() {
		return true
	}
	// A version 1 host that is still unknown takes 10 s to answer.
	early := d.e.now < p.unknown+askGap+v1Response+answerMargin
	return early && d.family == IGMP && slices.ContainsFunc(d.e.ports, func(q *port) bool { return q != nil && q.v1Until > d.e.now })
}
