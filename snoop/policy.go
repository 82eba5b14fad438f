package snoop

import (
	"net/netip"
	"slices"

	"snoopd/igmp"
)

// Refusal is why a message or a join was turned down. The set is closed, so
// that its names can label counters.
type Refusal uint8

// The refusals.
const (
	Accepted Refusal = iota
	RefusedDenied
	RefusedNotAllowed
	RefusedPortFull
	RefusedTableFull
	RefusedSSM
	RefusedRouterGuard
	RefusedRouterAlert
	RefusedSubnet
	RefusedVersion

	// NumRefusals is the size of an array indexed by Refusal.
	NumRefusals = iota
)

var refusalText = [NumRefusals]struct{ name, text string }{
	{"accepted", "accepted"},
	{"denied", "the port's deny list covers the group"},
	{"not_allowed", "the port's allow list does not cover the group"},
	{"max_groups", "the port is at its max_groups limit"},
	{"table_full", "the table is at its limit of group and source records"},
	{"ssm_strict", "ssm_strict ignores any-source joins in the SSM range; join with a source, or add an ssm_map"},
	{"router_guard", "router is set to never on this port"},
	{"no_router_alert", "it lacked the Router Alert option, which require_router_alert demands"},
	{"report_subnet", "its source is outside report_subnets"},
	{"ignored_version", "its version is set to be ignored"},
}

// Name returns the refusal as an identifier.
func (r Refusal) Name() string { return refusalText[r].name }

func (r Refusal) isLimit() bool { return r == RefusedPortFull || r == RefusedTableFull }

func covers(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

// AdmitsAll reports whether no setting refuses or rewrites a join on a port, short of the bounds on memory.
func (c *Config) AdmitsAll(f Family, p *PortConfig) bool {
	proto := [...]*Protocol{IGMP: &c.IGMP, MLD: &c.MLD}[f]
	screens := proto.IgnoreV1 || proto.IgnoreV2 || proto.RequireRouterAlert || len(proto.ReportSubnets) > 0
	rewrites := proto.SSMStrict || slices.ContainsFunc(c.SSMMaps, func(m SSMMap) bool { return FamilyOf(m.Groups.Addr()) == f })
	limits := p.MaxGroups != 0 && p.MaxGroups < DefaultMaxGroups
	return !screens && !rewrites && len(p.Allow) == 0 && len(p.Deny) == 0 && !limits
}

func (p *port) policy(group netip.Addr) Refusal {
	switch {
	case covers(p.cfg.Deny, group):
		return RefusedDenied
	case len(p.cfg.Allow) > 0 && !covers(p.cfg.Allow, group) && (group.Is4() || !group.IsLinkLocalMulticast()):
		return RefusedNotAllowed // link-scope groups are spared: IPv6 does not work without them
	}
	return Accepted
}

// screen applies the router guard and the defences of RFC 3376 section 9.
func (d *domain) screen(p *port, pkt *igmp.Packet) Refusal {
	fromHost := pkt.Kind == igmp.Report || pkt.Kind == igmp.Leave
	switch {
	case pkt.Kind == igmp.Other || pkt.Kind == igmp.Solicitation:
	case !fromHost && p.cfg.Router == RouterNever:
		return RefusedRouterGuard
	case pkt.Version == igmp.V1 && d.cfg.IgnoreV1, pkt.Version == igmp.V2 && d.cfg.IgnoreV2:
		return RefusedVersion
	case d.cfg.RequireRouterAlert && !pkt.RouterAlert && (fromHost || pkt.Version > igmp.V1):
		return RefusedRouterAlert
	case fromHost && len(d.cfg.ReportSubnets) > 0 && !pkt.Source.IsUnspecified() && !covers(d.cfg.ReportSubnets, pkt.Source):
		return RefusedSubnet
	}
	return Accepted
}

// isSSM covers 232/8 and ff3x::/32 (RFC 4607).
func isSSM(group netip.Addr) bool {
	if group.Is4() {
		return group.As4()[0] == 232
	}
	b := group.As16()
	return b[1]>>4 == 3 && b[2] == 0 && b[3] == 0
}

func (e *Engine) mapped(group netip.Addr) bool {
	return slices.ContainsFunc(e.cfg.SSMMaps, func(m SSMMap) bool { return m.Groups.Contains(group) })
}

// applySSM rewrites an any-source join of a mapped group as a join of the
// map's sources, and refuses other such joins under RFC 4604.
func (d *domain) applySSM(rec *igmp.Record) (mapped bool, why Refusal) {
	var sources []netip.Addr
	for _, m := range d.e.cfg.SSMMaps {
		if m.Groups.Contains(rec.Group) {
			sources, mapped = union(sources, sorted(m.Sources)), true
		}
	}
	switch {
	case !anySource(rec.Type):
	case mapped:
		rec.Type, rec.Sources = igmp.IsInclude, subtract(sources, rec.Sources)
	case d.cfg.SSMStrict && isSSM(rec.Group):
		return false, RefusedSSM
	}
	return mapped, Accepted
}

// refuse records a refused join, for Explain and the event stream.
func (e *Engine) refuse(p *port, key groupKey, host netip.Addr, why Refusal) {
	p.history.add(past{groupKey: key, at: e.now, host: host, refusal: why})
	switch why {
	case RefusedPortFull:
		e.overflow(p, limitGroups, key, host, refusalText[why].text)
	case RefusedTableFull:
		e.overflow(p, limitRecords, key, host, refusalText[why].text)
	default:
		e.emit(Event{Kind: EventRefused, VLAN: key.vlan, Port: p.cfg.Name, Group: key.group, Host: host, Cause: refusalText[why].text})
	}
}

func (e *Engine) refuseMessage(p *port, in *Input, why Refusal) {
	if in.Kind == igmp.Report {
		var one [1]igmp.Record
		for _, rec := range in.records(&one) {
			e.refuse(p, groupKey{rec.Group, in.VLAN}, in.Source, why)
		}
		return
	}
	if why == RefusedRouterGuard {
		p.faults[faultRouterGuard].note(e.now, groupKey{vlan: in.VLAN}, in.Source)
	}
	e.emit(Event{
		Kind: EventRefused, VLAN: in.VLAN, Port: p.cfg.Name, Group: in.Group, Host: in.Source,
		Cause: in.Kind.String() + ": " + refusalText[why].text,
	})
}
