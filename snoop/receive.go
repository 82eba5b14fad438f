package snoop

import (
	"net/netip"
	"time"

	"snoopd/igmp"
)

// Input is a valid control message and where it arrived.
type Input struct {
	Port Port
	VLAN uint16
	MAC  [6]byte // the sender's
	igmp.Packet
}

// Verdict says what to do with a received message.
type Verdict struct {
	// To lists the ports that get the frame. It is valid until the next Receive.
	To []Port
	// Readdressed lists those of them that should get an IGMPv1 or IGMPv2 report addressed to 224.0.0.2,
	// where it can silence no host. The others get the frame unchanged. It is valid as long as To.
	Readdressed []Port
	// Refused counts what was turned down: the message, or some of its records.
	Refused [NumRefusals]int
}

// Receive takes a message and says where to forward it (RFC 4541 2.1.1).
func (e *Engine) Receive(now time.Time, in *Input) Verdict {
	e.clock(now)
	var v Verdict
	p := e.port(in.Port)
	if p == nil || !p.cfg.Carries(in.VLAN) {
		return v
	}
	d := e.domain(in.VLAN, FamilyOf(in.Source))
	if !d.cfg.Snooping {
		v.To = d.selectPorts(p, nil)
		return v
	}
	if why := d.screen(p, &in.Packet); why != Accepted {
		v.Refused[why]++
		e.refuseMessage(p, in, why)
		return v
	}
	switch in.Kind {
	case igmp.Query:
		v.To = d.selectPorts(p, func(q *port) bool { return !d.maySilenceQuerier(q, in) })
		d.heardQuery(p, &in.Packet, v.To)
	case igmp.Report, igmp.Leave:
		ofNeighbour := d.heardNeighbour(p, in)
		if d.heardReport(p, in, &v) {
			v.To = d.reportPorts(p, in, ofNeighbour)
			v.Readdressed = d.readdressedPorts(in, v.To)
		}
	case igmp.Hello, igmp.Advertisement, igmp.Termination:
		d.heardRouter(p, &in.Packet)
		v.To = d.selectPorts(p, nil)
	case igmp.Solicitation:
		d.heardSolicitation(p)
		v.To = d.selectPorts(p, nil)
	default:
		v.To = d.selectPorts(p, nil)
	}
	return v
}

// heardQuery takes a query that goes on to the given ports.
func (d *domain) heardQuery(p *port, pkt *igmp.Packet, to []Port) {
	switch {
	case !heeded(pkt):
		d.e.emit(Event{
			Kind: EventRefused, VLAN: d.vlan, Port: p.cfg.Name, Group: pkt.Group, Host: pkt.Source,
			Cause: "query: not every host will answer it, so it was passed on and changed nothing",
		})
	case pkt.Group.IsValid():
		d.heardSpecificQuery(pkt, to)
	default:
		d.heardGeneralQuery(p, pkt, to)
	}
	d.proxyHeard(p, &pkt.Message)
	for _, id := range to {
		d.proxyHeard(d.e.ports[id], &pkt.Message)
	}
}

// heardNeighbour looks for the groups that give a router or a Linux bridge away.
// It reports whether the next switch needs that report itself, even from a proxy.
func (d *domain) heardNeighbour(p *port, in *Input) (found bool) {
	var one [1]igmp.Record
	for _, rec := range in.records(&one) {
		switch {
		case !anySource(rec.Type):
		case rec.Group == routersGroup[d.family] && p.cfg.Router != RouterNever:
			d.heardRoutersReport(p, in, rec)
			found = true
		case rec.Group == bridgesGroup[d.family]:
			d.heardBridge(p, rec)
			found = found || d.family == MLD // a bridge upstream passes advertisements only to members
		}
	}
	return found
}

// records returns a report or leave as version 3 records (RFC 3376 7.3.2).
func (in *Input) records(one *[1]igmp.Record) []igmp.Record {
	switch {
	case in.Version == igmp.V3:
		return in.Records
	case in.Kind == igmp.Leave:
		one[0] = igmp.Record{Type: igmp.ToInclude, Group: in.Group}
	default:
		one[0] = igmp.Record{Type: igmp.IsExclude, Group: in.Group}
	}
	return one[:]
}

// heardReport reports false if policy refused every record.
func (d *domain) heardReport(p *port, in *Input, v *Verdict) bool {
	if in.Version == igmp.V1 {
		d.heardV1(p)
	}
	var one [1]igmp.Record
	records := in.records(&one)
	permitted := len(records) == 0
	for _, rec := range records {
		why := d.heardRecord(p, in, rec)
		if why != Accepted {
			v.Refused[why]++
			d.e.refuse(p, groupKey{rec.Group, d.vlan}, in.Source, why)
		}
		permitted = permitted || why == Accepted || why.isLimit()
	}
	return permitted
}

func (d *domain) heardRecord(p *port, in *Input, rec igmp.Record) Refusal {
	e := d.e
	if rec.Type < igmp.IsInclude || rec.Type > igmp.Block || !d.keeps(rec.Group) {
		return Accepted
	}
	rec.Sources = sorted(rec.Sources)
	mapped, why := d.applySSM(&rec)
	if why != Accepted {
		return why
	}
	r := p.groups[groupKey{rec.Group, d.vlan}]
	if r == nil || !r.learned() || r.stale() {
		if !anySource(rec.Type) && (rec.Type == igmp.Block || len(rec.Sources) == 0) {
			return Accepted // it asks for nothing
		}
		r, why = d.begin(p, rec.Group)
		if why != Accepted {
			return why
		}
		d.heardNewGroup(p)
	}
	r.track(in, rec)
	if in.Kind == igmp.Report && rec.Type <= igmp.IsExclude && d.lastQuery > r.born {
		r.answered = true
	}
	if r.applyCompatibility(in, &rec, mapped) {
		if anySource(rec.Type) || rec.Type != igmp.Block && len(rec.Sources) > 0 {
			r.reporter = in.Source
		}
		query, queryGroup := r.transition(rec.Type, rec.Sources, e.now+d.membershipInterval(r.oldestHost(e.now)))
		if e.limitSources(r) {
			query, queryGroup = nil, false
		}
		r.check(query, queryGroup)
		if p.cfg.FastLeave && (queryGroup || len(query) > 0) && r.leaveAtOnce() {
			e.commit(r, causeOf(in), endedFastLeave)
			return Accepted
		}
	}
	e.commit(r, causeOf(in), endedLeave)
	return Accepted
}

// begin returns an empty record for a group of which nothing is known on p, if it is admitted.
func (d *domain) begin(p *port, group netip.Addr) (*record, Refusal) {
	r := p.groups[groupKey{group, d.vlan}]
	if r != nil && r.stale() {
		r.revive()
	} else if why := d.admit(p, group); why != Accepted {
		return nil, why
	}
	if r == nil {
		r = newRecord(p, d, group)
	}
	r.born = d.e.now
	return r, Accepted
}

func anySource(t igmp.RecordType) bool { return t == igmp.IsExclude || t == igmp.ToExclude }

// applyCompatibility is RFC 3376 7.3.2. It reports false for a record to ignore.
// Under an SSM map version 2 hosts hold sources too, so blocks still count.
func (r *record) applyCompatibility(in *Input, rec *igmp.Record, mapped bool) bool {
	d := r.domain
	switch {
	case in.Kind == igmp.Report && in.Version == igmp.V1:
		r.v1Until = d.e.now + d.membershipInterval(igmp.V1)
	case in.Kind == igmp.Report && in.Version == igmp.V2:
		r.v2Until = d.e.now + d.membershipInterval(r.oldestHost(d.e.now))
	}
	mode := r.oldestHost(d.e.now)
	switch {
	case mode == igmp.V3:
	case rec.Type == igmp.Block:
		return mapped && mode == igmp.V2
	case rec.Type == igmp.ToExclude:
		rec.Sources = nil
	case rec.Type == igmp.ToInclude && mode == igmp.V1:
		// The RFC ignores it whole, which loses its sources if they were blocked.
		rec.Type = igmp.Allow
	}
	return true
}

func causeOf(in *Input) string {
	return [...][4]string{
		{1: "IGMPv1 report", 2: "IGMPv2 report", 3: "IGMPv3 report"},
		{2: "MLDv1 report", 3: "MLDv2 report"},
	}[FamilyOf(in.Source)][in.Version&3]
}

// keeps reports whether a group gets state. Groups that always flood get none,
// except that a proxy must report IPv6 link-scope groups upstream.
func (d *domain) keeps(group netip.Addr) bool {
	switch {
	case !group.IsMulticast() || group.Is4In6() || FamilyOf(group) != d.family:
		return false
	case d.family == IGMP:
		return !group.IsLinkLocalMulticast()
	}
	if scope := group.As16()[1] & 0xf; scope != 2 {
		return scope > 2
	}
	return (d.cfg.SnoopLinkScope || d.proxies()) && group != allHosts[MLD]
}

var solicitedNodes = netip.MustParsePrefix("ff02::1:ff00:0/104")

// filters reports whether a membership of a group that is kept changes what a port
// gets. fdb.Settings.AlwaysFloods has the same rule.
func (d *domain) filters(group netip.Addr) bool {
	if group.Is4() || !group.IsLinkLocalMulticast() {
		return true
	}
	b := group.As16()
	b[1] = 2 // the flags make no difference
	return d.cfg.SnoopLinkScope && [13]byte(b[2:]) != [13]byte{} && !solicitedNodes.Contains(netip.AddrFrom16(b))
}
