package snoop

import (
	"net/netip"

	"snoopd/igmp"
)

// allHosts is where general queries go, by Family.
var allHosts = [...]netip.Addr{netip.MustParseAddr("224.0.0.1"), netip.IPv6LinkLocalAllNodes()}

// heeded reports whether all the hosts that a query is about will answer it.
// One that they do not must neither elect its sender nor end a membership.
func heeded(pkt *igmp.Packet) bool {
	from, to := pkt.Source, pkt.Destination
	martian := from.IsMulticast() || from.IsLoopback() || from == netip.AddrFrom4([4]byte{255, 255, 255, 255})
	return !pkt.Stray && !martian && (!to.IsValid() || to == allHosts[FamilyOf(from)] || to == pkt.Group)
}

// towardsQuerier reports whether a querier with an address is known behind p.
func (d *domain) towardsQuerier(p *port) bool {
	q := d.other()
	return q != nil && q.port == p && !q.address.IsUnspecified()
}

// maySilenceQuerier reports whether another's query must be kept from p. A specific one is safe
// with a snoopd, and its sender would give up the members there if they did not hear it.
func (d *domain) maySilenceQuerier(p *port, in *Input) bool {
	if !in.Source.IsUnspecified() || !d.towardsQuerier(p) {
		return false
	}
	return !in.Group.IsValid() || !d.isSwitch(d.other().address)
}

// needsQuery reports whether a general query on p would tell anybody anything. The
// querier knows its own side, unless the tree has changed; another router may not.
func (d *domain) needsQuery(p *port) bool {
	return !d.towardsQuerier(p) || d.routerBeside(p) || d.e.topology.last > d.other().last
}

// mayQuery reports whether we may send p a general query. We never risk silencing
// the querier: a Linux bridge would hand its role to a query from 0.0.0.0.
func (d *domain) mayQuery(p *port) bool {
	if !d.cfg.Querier || !d.towardsQuerier(p) {
		return d.cfg.Querier
	}
	q := d.other()
	return q.crossed || d.needsQuery(p) && (d.cfg.Address.IsValid() || q.answers)
}

// querySource claims our address only while we are the querier.
func (d *domain) querySource() netip.Addr {
	if d.elected.self {
		return d.address()
	}
	return d.anonymous()
}

// sendGeneralQuery sends the periodic query if it is due, except to ports that are being asked anyway.
func (d *domain) sendGeneralQuery() {
	if d.nextQuery == 0 || d.nextQuery > d.e.now {
		return
	}
	for p := range d.ports {
		if s := d.settling[p]; s == nil || !s.asking() && s.answersBy <= d.e.now {
			d.sendQuery(p, igmp.Message{MaxResponse: d.cfg.QueryResponseInterval})
		}
	}
	d.lastQuery, d.nextQuery = d.e.now, d.e.now+d.cfg.QueryInterval
	d.startup--
	if d.startup > 0 { // RFC 3376 8.6, 8.7
		d.nextQuery = d.e.now + d.cfg.QueryInterval/4
	}
}

// sendQuery sends a query. A specific one is left to the querier on its own side.
func (d *domain) sendQuery(p *port, m igmp.Message) {
	general := !m.Group.IsValid()
	switch {
	case general && (d.towardsQuerier(p) || d.mayHideRouter(p)):
		d.transmitQuery(p, d.address(), m) // it loses to the querier, which 0.0.0.0 might silence
	case !d.towardsQuerier(p):
		d.transmitQuery(p, d.querySource(), m)
	}
}

// transmitQuery completes a query, and splits it at the MTU (RFC 3376 4.1.8).
func (d *domain) transmitQuery(p *port, source netip.Addr, m igmp.Message) {
	m.Kind, m.Version = igmp.Query, d.version()
	m.Robustness, m.Interval = d.variables(d.other())
	d.proxyHeard(p, &m)
	room, addrLen := d.family.payload(p.mtu)
	fit := (room - 12) / addrLen
	if d.family == MLD {
		fit = (room - 28) / addrLen
	}
	for rest := m.Sources; ; {
		n := min(len(rest), fit)
		m.Sources, rest = rest[:n], rest[n:]
		d.send(p, source, m)
		if len(rest) == 0 {
			return
		}
	}
}

func (d *domain) send(p *port, source netip.Addr, m igmp.Message) {
	if p.up {
		d.e.out.Sends = append(d.e.out.Sends, Send{Port: p.id, VLAN: d.vlan, Source: source, Message: m})
	}
}
