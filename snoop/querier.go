package snoop

import (
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
)

const (
	maxQueriers = 8 // heard on one VLAN; only the lowest address matters
	v1Response  = 10 * time.Second
	jitter      = 2 * time.Second // of a querier that keeps to its interval
)

// querier is another system that sends general queries.
type querier struct {
	address     netip.Addr
	port        *port
	version     igmp.Version
	robustness  int           // 0 where the query did not say
	interval    time.Duration // likewise
	maxResponse time.Duration
	first, last instant
	gap         time.Duration // between its last two queries
	crossed     bool          // its last query met one of ours from 0.0.0.0: if it is a Linux bridge, each has yielded to the other
	erratic     bool          // the last was out of turn
	expires     instant

	answers bool    // it is a router whose kernel reports when it is probed
	probed  instant // when it last was
}

// identity says who won the election. The zero identity is nobody.
type identity struct {
	address netip.Addr
	self    bool
}

func (id identity) exists() bool { return id.address.IsValid() }

func (d *domain) rankQueriers() {
	slices.SortFunc(d.queriers, func(a, b *querier) int { return a.address.Compare(b.address) })
}

// other returns the elected querier unless that is us or nobody.
func (d *domain) other() *querier {
	if len(d.queriers) == 0 {
		return nil
	}
	best := d.queriers[0]
	if !d.cfg.Querier {
		return best
	}
	if best.address.IsUnspecified() || d.cfg.Address.IsValid() && !best.address.Less(d.cfg.Address) {
		return nil
	}
	return best
}

// elect applies RFC 3376 6.6.2.
func (d *domain) elect() {
	var winner identity
	switch other := d.other(); {
	case !d.cfg.Snooping:
	case other != nil:
		winner = identity{address: other.address}
	case d.cfg.Querier:
		winner = identity{d.address(), true}
	}
	old := d.elected
	if winner == old {
		return
	}
	d.elected, d.nextQuery = winner, 0
	ev := Event{Kind: EventQuerier, VLAN: d.vlan, Host: winner.address}
	switch {
	case !winner.exists():
		ev.Cause = "no " + d.protocol() + " querier is left, so multicast floods"
	case !winner.self:
		ev.Port, ev.Cause = d.other().port.cfg.Name, "its general query won the "+d.protocol()+" election"
	case old.exists() && !old.self:
		ev.Cause = "snoopd took over " + d.protocol() + " from " + old.address.String()
		d.nextQuery = d.e.now
		d.holdFor(d.responseInterval())
		d.askAll(needReports, "")
	default:
		ev.Cause = "snoopd started querying " + d.protocol()
		d.nextQuery, d.startup = d.e.now, d.cfg.Robustness
		if !old.exists() {
			d.askAll(needRouters, "snooping has just started")
		}
	}
	if old.exists() {
		d.changes = [3]instant{d.e.now, d.changes[0], d.changes[1]}
	}
	d.e.emit(ev)
}

// hasAddressedQuerier reports whether some querier, ours included, has a real address.
func (d *domain) hasAddressedQuerier() bool {
	return d.elected.exists() && !d.elected.address.IsUnspecified()
}

// heardGeneralQuery takes a query that the hosts of the given ports will hear.
func (d *domain) heardGeneralQuery(p *port, pkt *igmp.Packet, to []Port) {
	if d.isSwitch(pkt.Source) && d.loses(pkt.Source) {
		d.heardLosingSwitch(p, pkt)
	} else {
		d.heardQuerier(p, pkt)
	}
	for _, id := range to {
		d.queriedByOther(d.e.ports[id], pkt.MaxResponse)
	}
	if d.isRouter(p) {
		d.queriedByOther(p, pkt.MaxResponse)
	}
	d.askInItsPlace(p)
	d.update()
}

// askInItsPlace asks the hosts that are isolated from the querier, and so have not heard its query.
func (d *domain) askInItsPlace(p *port) {
	if !p.cfg.Isolated || !d.towardsQuerier(p) {
		return
	}
	for q := range d.ports {
		if q != p && q.cfg.Isolated && !d.settling[q].asking() {
			d.ask(q, needReports, "")
		}
	}
}

// loses reports whether the elected querier beats an address.
func (d *domain) loses(address netip.Addr) bool {
	return d.hasAddressedQuerier() && (address.IsUnspecified() || d.elected.address.Less(address))
}

// heardLosingSwitch takes the query of a switch that has not heard the querier,
// and so keeps its reports and streams to itself. Asking it shows it the way.
func (d *domain) heardLosingSwitch(p *port, pkt *igmp.Packet) {
	switch {
	case d.isRouter(p):
	case !d.elected.self && d.mayHideRouter(p):
		d.heardClaim(p, byClaim, pkt) // it may be we who are out of date
	case !d.settling[p].asking():
		d.ask(p, needReports, "")
	}
}

func (d *domain) heardQuerier(p *port, pkt *igmp.Packet) {
	hadQuerier, interval := d.elected.exists(), d.membershipInterval(igmp.V3)
	if !pkt.Source.IsUnspecified() {
		d.queriers = slices.DeleteFunc(d.queriers, func(q *querier) bool { return q.address.IsUnspecified() })
	}
	q, fresh := d.recordQuerier(p, pkt)
	d.learnRouter(p, router{how: byQuery, address: q.address, expires: q.expires})
	if d.isSwitch(q.address) {
		d.noteSwitch(q.address)
	}
	d.elect()
	if d.membershipInterval(igmp.V3) > interval {
		d.holdFor(pkt.MaxResponse)
	}
	if !hadQuerier {
		d.askAll(needFlood, "the querier has just appeared")
	}
	d.lastQuery = d.e.now
	if q.address.IsUnspecified() {
		return
	}
	d.routerHeard = d.e.now
	if q == d.other() {
		d.endProvisional()
	}
	// A router that has just started or come into reach need not wait for slow answers.
	if fresh && !d.isSwitch(q.address) && pkt.MaxResponse > settleTime {
		d.askFor(p)
	}
}

// recordQuerier reports whether the querier is new on p, or seems to have restarted.
func (d *domain) recordQuerier(p *port, pkt *igmp.Packet) (q *querier, fresh bool) {
	now := d.e.now
	i := slices.IndexFunc(d.queriers, func(q *querier) bool { return q.address == pkt.Source })
	if i < 0 {
		i = len(d.queriers)
		q = &querier{address: pkt.Source, first: now, last: now, answers: d.findRouter(p, byReport, pkt.Source) >= 0}
		d.queriers = append(d.queriers, q)
	}
	q = d.queriers[i]
	q.version, q.robustness, q.interval, q.maxResponse = pkt.Version, pkt.Robustness, pkt.Interval, pkt.MaxResponse
	robustness, interval := d.variables(q)
	gap := now - q.last
	expected := []time.Duration{q.gap, interval}
	if q.gap == 0 || q.erratic {
		expected = append(expected, interval/4) // RFC 3376 8.6
	}
	outOfTurn := !slices.ContainsFunc(expected, func(e time.Duration) bool { return (gap - e).Abs() < jitter })
	fresh = q.port != p || outOfTurn && !q.erratic
	q.erratic = outOfTurn
	q.port, q.last, q.gap = p, now, gap
	q.expires = now + time.Duration(robustness)*interval + d.cfg.QueryResponseInterval/2 // RFC 3376 8.5
	q.crossed = d.address().IsUnspecified() && !q.address.IsUnspecified() && d.settling[p].justAsked(now) && !q.answers
	if q.crossed {
		q.expires = min(q.expires, now+interval+jitter)
	}
	d.rankQueriers()
	d.queriers = d.queriers[:min(len(d.queriers), maxQueriers)]
	return q, fresh
}

func (d *domain) expireQueriers() {
	d.queriers = slices.DeleteFunc(d.queriers, func(q *querier) bool { return q.expires <= d.e.now })
}

// variables returns the Robustness Variable and Query Interval that q announced,
// or ours (RFC 3376 4.1.6, 4.1.7).
func (d *domain) variables(q *querier) (robustness int, interval time.Duration) {
	robustness, interval = d.cfg.Robustness, d.cfg.QueryInterval
	if q != nil && q.robustness != 0 {
		robustness = q.robustness
	}
	if q != nil && q.interval != 0 {
		interval = q.interval
	}
	return robustness, interval
}

func (d *domain) robustness() int {
	robustness, _ := d.variables(d.other())
	return robustness
}

// version returns the version that the network speaks (RFC 3376 7.3.1). A
// querier at 0.0.0.0 counts only when it is the only one: two switches would
// otherwise hold each other at an old version for ever.
func (d *domain) version() igmp.Version {
	v := d.cfg.Version
	for _, q := range d.queriers {
		if !q.address.IsUnspecified() || !d.cfg.Querier {
			v = min(v, q.version)
		}
	}
	return v
}

// responseInterval is the longest that hosts may take over a general query.
func (d *domain) responseInterval() time.Duration {
	response := d.cfg.QueryResponseInterval
	if q := d.other(); q != nil {
		response = max(response, q.maxResponse)
	}
	if d.version() == igmp.V1 {
		response = max(response, v1Response)
	}
	return response
}

// membershipInterval is the GMI of RFC 9776 8.4, for a group in the given
// compatibility mode. IGMPv1 hosts take 10 s whatever the query says.
func (d *domain) membershipInterval(compat igmp.Version) time.Duration {
	robustness, interval := d.variables(d.other())
	response := d.responseInterval()
	if compat == igmp.V1 {
		response = max(response, v1Response)
	}
	return time.Duration(robustness)*interval + 2*response
}

// lastMemberTime is the LMQT of RFC 3376 8.10 for queries the given interval apart.
func (d *domain) lastMemberTime(interval time.Duration) time.Duration {
	if n := d.robustness(); n > 1 {
		return time.Duration(n) * interval
	}
	return interval + answerMargin // the only answer may come at the very end
}

func (d *domain) protocol() string { return [...]string{"IGMP", "MLD"}[d.family] }

// Number returns a version as the family's own protocol numbers it.
func (f Family) Number(v igmp.Version) int {
	if f == MLD && v > 0 {
		return int(v) - 1
	}
	return int(v)
}
