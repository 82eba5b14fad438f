package snoop

import (
	"net/netip"
	"slices"

	"snoopd/igmp"
)

// AdmitsAll reports whether no setting refuses or rewrites a join on a port, short of the bounds on memory.
//
// Deprecated: The engine alone decides on joins, and AdmitsAll will not follow new settings.
// [Verdict.Refused] says what the engine refuses.
func (c *Config) AdmitsAll(f Family, p *PortConfig) bool {
	proto := [...]*Protocol{IGMP: &c.IGMP, MLD: &c.MLD}[f]
	mapsFamily := func(m SSMMap) bool { return FamilyOf(m.Groups.Addr()) == f }

	screens := proto.IgnoreV1 || proto.IgnoreV2 || proto.RequireRouterAlert || len(proto.ReportSubnets) > 0
	rewrites := proto.SSMStrict || slices.ContainsFunc(c.SSMMaps, mapsFamily)
	hasLists := len(p.Allow) > 0 || len(p.Deny) > 0
	limits := p.MaxGroups != 0 && p.MaxGroups < DefaultMaxGroups

	return !screens && !rewrites && !hasLists && !limits
}

// Admits reports whether the allow and deny lists and SSMStrict let a port join a group for any source.
func (c *Config) Admits(p PortConfig, group netip.Addr) bool {
	strict := c.protocol(domainKey{family: FamilyOf(group)}).SSMStrict
	return (&port{cfg: p}).policy(group) == Accepted && (!strict || !IsSSM(group))
}

func covers(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

// sameLists reports whether two settings of a port have the same allow and deny lists.
func sameLists(a, b *PortConfig) bool {
	return slices.Equal(a.Allow, b.Allow) && slices.Equal(a.Deny, b.Deny)
}

// policy applies the port's deny and allow lists to a group.
func (p *port) policy(group netip.Addr) Refusal {
	// IPv6 does not work without its link-scope groups, so an allow list need not name them.
	exempt := !group.Is4() && group.IsLinkLocalMulticast()

	switch {
	case covers(p.cfg.Deny, group):
		return RefusedDenied
	case len(p.cfg.Allow) > 0 && !exempt && !covers(p.cfg.Allow, group):
		return RefusedNotAllowed
	}
	return Accepted
}

// screen applies the router guard and the defences of RFC 3376 section 9 to a message.
func screen(cfg *Protocol, p *port, pkt *igmp.Packet) Refusal {
	if pkt.Kind == igmp.Other || pkt.Kind == igmp.Solicitation {
		return Accepted
	}

	fromHost := pkt.Kind == igmp.Report || pkt.Kind == igmp.Leave
	needsAlert := cfg.RequireRouterAlert && (fromHost || pkt.Version > igmp.V1)
	needsSubnet := fromHost && len(cfg.ReportSubnets) > 0 && !pkt.Source.IsUnspecified()

	switch {
	case !fromHost && p.cfg.Router == RouterNever:
		return RefusedRouterGuard
	case pkt.Version == igmp.V1 && cfg.IgnoreV1, pkt.Version == igmp.V2 && cfg.IgnoreV2:
		return RefusedVersion
	case needsAlert && !pkt.RouterAlert:
		return RefusedRouterAlert
	case needsSubnet && !covers(cfg.ReportSubnets, pkt.Source):
		return RefusedSubnet
	}
	return Accepted
}

// hasSSMMap reports whether an SSM map covers a group.
func (c *Config) hasSSMMap(group netip.Addr) bool {
	return slices.ContainsFunc(c.SSMMaps, func(m SSMMap) bool { return m.Groups.Contains(group) })
}

// applySSM rewrites an any-source join of a mapped group as a join of the map's sources.
// With strict, it refuses other any-source joins in the SSM range (RFC 4604).
func applySSM(ssmMaps []SSMMap, strict bool, rec *igmp.Record) (mapped bool, why Refusal) {
	var sources []netip.Addr
	for _, m := range ssmMaps {
		if m.Groups.Contains(rec.Group) {
			sources = union(sources, sorted(m.Sources))
			mapped = true
		}
	}

	switch {
	case !anySource(rec.Type):
	case mapped:
		rec.Type = igmp.IsInclude
		rec.Sources = subtract(sources, rec.Sources)
	case strict && IsSSM(rec.Group):
		return false, RefusedSSM
	}
	return mapped, Accepted
}
