package onbridge

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/static"
	"snoopd/fdb"
	"snoopd/snoop"
)

// hearingSlack is how much later than snoopd the bridge may take in the same message.
const hearingSlack = time.Second

var families = [...]fdb.Family{fdb.IPv4, fdb.IPv6}

// portFamily names one family on a port, by the port's number.
type portFamily struct {
	port   int
	family fdb.Family
}

// exception says why a port gets streams that snoopd has heard no join of.
type exception struct {
	reason string
	deaf   bool // snoopd has missed messages there, or may
	// onlyListed says that a policy holds the port to some of the groups which the bridge has for it.
	onlyListed bool
}

// assessment is what follows from the bridge's multicast table.
type assessment struct {
	overrides  loop.Overrides
	exceptions map[portFamily]exception
	unheard    []portEntry // the entries of which snoopd has heard no report, the permanent ones among them
}

// portEntry is a port's place in a group of the bridge's table.
type portEntry struct {
	port int
	linuxbridge.GroupKey
}

// hearing is what the ledger knows of the ports, which go by their numbers.
type hearing struct {
	lastHeard    func(port int, about subject) time.Time
	dropsQueries func(now time.Time, port int, family fdb.Family) bool
}

// assessor holds the bridge's multicast table against what snoopd has heard. It is pure.
type assessor struct {
	layout *layout
	table  *linuxbridge.Multicast
	engine loop.Tables
	hearing

	assessment
	granted map[int]int // how many groups each port has been given under its max_groups
}

func (a assessor) assess() assessment {
	a.overrides.Static = static.Table{}
	a.exceptions = map[portFamily]exception{}
	a.granted = map[int]int{}

	for _, p := range a.layout.ports {
		a.assessSettings(p)
	}
	for _, snooping := range a.table.Each {
		a.assessRouters(snooping)
	}

	// In order, so that the same table gives the same words, and the same groups under a limit.
	for _, key := range slices.SortedFunc(maps.Keys(a.table.Groups), compareKeys) {
		for _, e := range a.table.Groups[key] {
			if p := a.layout.byIndex[e.Port]; p != nil && !e.Derived && !e.Blocked {
				a.assessEntry(p, key, e)
			}
		}
	}
	return a.assessment
}

func compareKeys(a, b linuxbridge.GroupKey) int {
	return cmp.Or(cmp.Compare(a.VLAN, b.VLAN), a.Group.Compare(b.Group))
}

func (a *assessor) assessSettings(p *port) {
	// In forward mode snoopd floods in the bridge's place.
	neverFlooded := p.member.NoFlood || p.member.ProxyARP
	a.overrides.NoFlood = a.overrides.NoFlood.With(p.number, a.layout.mode == Forward && neverFlooded)

	for _, family := range families {
		switch {
		case p.member.Promiscuous:
			a.stopTrimming(p, family, exception{reason: "the bridge device is promiscuous"})

		// The bridge device's filters can keep snoopd's queries from this machine too, and then its entries run out.
		case p.filterAhead != "" && (p.BridgeDevice || !a.hasTable(p)):
			a.suspect(p, family, p.filterAhead+" may keep its reports from snoopd")

		case a.dropsQueries(a.table.ReadAt, p.number, family):
			a.suspect(p, family, "a filter or a full queue at its egress drops snoopd's queries")
		}
	}
}

// suspect stops trimming a port where any join may be missed. The end of the reason does not make up for those.
func (a *assessor) suspect(p *port, family fdb.Family, reason string) {
	a.stopTrimming(p, family, exception{reason: reason, deaf: true})
	a.overrides.Unheard[family] = a.overrides.Unheard[family].With(p.number, a.overrides.Unfiltered[family].Has(p.number))
}

// hasTable reports whether the bridge would show a report on a port that snoopd has missed.
func (a *assessor) hasTable(p *port) bool {
	isOff := func(vlan uint16) bool { return !a.table.In(vlan).On }
	return a.table.Global.On && !slices.ContainsFunc(p.member.VLANs, isOff)
}

func (a *assessor) assessRouters(snooping linuxbridge.Snooping) {
	if !snooping.On {
		return
	}

	for _, r := range snooping.Routers {
		p := a.layout.byIndex[r.Port]
		if p == nil || p.getsEverything() || p.Router == snoop.RouterNever {
			continue // a router port gets everything anyway, and the router guard is a policy
		}

		why := exception{reason: "the bridge has mcast_router 2 there"}
		if r.Expires != 0 {
			if a.hasHeard(p, routerSubject(r.Family), snooping.QuerierInterval-r.Expires) {
				continue
			}
			why = exception{reason: "the bridge has it as a router port, and snoopd has heard no router there", deaf: true}
		}

		a.overrides.Routers[r.Family] = a.overrides.Routers[r.Family].With(p.number, true)
		a.except(p, r.Family, why)
	}
}

func (a *assessor) assessEntry(p *port, key linuxbridge.GroupKey, e linuxbridge.Entry) {
	if e.Permanent {
		if !e.Include {
			a.unheard = append(a.unheard, portEntry{p.number, key})
			a.addStatic(p, key, e.Source)
		}
		return
	}

	snooping := a.table.In(key.VLAN)
	if !snooping.On || a.layout.alwaysFloods(key.Group) || a.hasHeard(p, key, snooping.MembershipInterval-e.Expires) {
		return
	}
	a.unheard = append(a.unheard, portEntry{p.number, key})

	family := linuxbridge.FamilyOf(key.Group)
	if a.engine.Snooped[family][key.VLAN] {
		reason := fmt.Sprintf("the bridge has an entry for %v there, of which snoopd has heard no report", key.Group)
		a.stopTrimming(p, family, exception{reason: reason, deaf: true})
	}
	if a.isRestricted(p, family) {
		a.grant(p, key)
	}
}

// hasHeard reports whether snoopd has heard the message that last renewed an entry, so long before the table was read.
// A timer that was lowered makes that seem longer ago.
func (a *assessor) hasHeard(p *port, about subject, age time.Duration) bool {
	heard := a.lastHeard(p.number, about)
	renewed := a.table.ReadAt.Add(-max(age, 0))
	return !heard.IsZero() && renewed.Sub(heard) <= hearingSlack
}

// isRestricted reports whether a port must not be given every stream.
func (a *assessor) isRestricted(p *port, family fdb.Family) bool {
	hasLists := len(p.Allow) > 0 || len(p.Deny) > 0
	hasLimit := p.MaxGroups != 0 && p.MaxGroups < snoop.DefaultMaxGroups
	return hasLists || hasLimit || a.layout.protocol(family).SSMStrict || a.overrides.NoFlood.Has(p.number)
}

// stopTrimming gives a port every stream of a family, unless it is restricted.
func (a *assessor) stopTrimming(p *port, family fdb.Family, why exception) {
	if p.getsEverything() {
		return
	}

	why.onlyListed = a.isRestricted(p, family)
	if !why.onlyListed {
		a.overrides.Unfiltered[family] = a.overrides.Unfiltered[family].With(p.number, true)
	}
	a.except(p, family, why)
}

// except keeps the first reason.
func (a *assessor) except(p *port, family fdb.Family, why exception) {
	key := portFamily{p.number, family}
	if _, hasOne := a.exceptions[key]; !hasOne {
		a.exceptions[key] = why
	}
}

// grant gives a restricted port a group that the bridge has for it, if its policy would have let it join.
func (a *assessor) grant(p *port, key linuxbridge.GroupKey) {
	isFull := a.granted[p.number] >= cmp.Or(p.MaxGroups, snoop.DefaultMaxGroups)
	if isFull || !a.layout.snoop.Admits(p.PortConfig, key.Group) {
		return
	}

	a.granted[p.number]++
	a.addStatic(p, key, netip.Addr{})
}

// addStatic gives a port a group, from one source if that is valid.
func (a *assessor) addStatic(p *port, key linuxbridge.GroupKey, source netip.Addr) {
	vlans := map[uint16]bool{key.VLAN: true}
	if !a.layout.bridge.VLANFiltering { // the entry then serves every tag
		maps.Copy(vlans, a.engine.Snooped[linuxbridge.FamilyOf(key.Group)])
	}

	for vlan := range vlans {
		if p.Carries(vlan) {
			a.overrides.Static.Add(static.Key{Port: p.Name, VLAN: vlan, Group: key.Group}, filterOf(source))
		}
	}
}
