package snoop

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"
)

const (
	maxRouters  = 8   // entries remembered on one port
	maxSwitches = 256 // addresses remembered on one VLAN
)

// defaultMLDAddresses holds the addresses of a snoopd that has no querier address. They lose every election.
var defaultMLDAddresses = netip.MustParsePrefix("fe80::ffff:ffff:0:0/96")

// routerEntry is one reason for a port to be a router port.
type routerEntry struct {
	how            learnedBy
	address        netip.Addr
	heard, expires instant
	probed         bool // it had expired, and was kept until a probe is answered
}

// routerPorts knows which ports lead to routers and to other switches, for one protocol on one VLAN.
type routerPorts struct {
	static   []*port // the ports for which isStatic holds
	learned  map[*port][]routerEntry
	switches map[netip.Addr]instant // addresses known to be no router's, and until when

	relayed    map[*port]bool // a switch there has told of a router behind it, since the link came up
	igmpUplink *port          // for MLD: the port that the IGMP querier makes an uplink

	lastHeard         instant // the last sign of a router, or of a querier with an address
	nextAdvertisement instant // when our proxy advertisements are repeated
}

func newRouterPorts() routerPorts {
	return routerPorts{learned: map[*port][]routerEntry{}, switches: map[netip.Addr]instant{}, relayed: map[*port]bool{}}
}

// routerChange says how a port's role changed. The zero routerChange says that it did not.
type routerChange struct {
	kind    routerChangeKind
	address netip.Addr // of the router
	cause   string
}

type routerChangeKind uint8

const (
	sameRole       routerChangeKind = iota
	routerLearned                   // the port has become a router port
	routerLost                      // its last entry has ended
	routersDropped                  // its entries were removed, since it was removed or its settings changed
)

// findStatic reads from the ports' settings which of them are static router ports of a VLAN.
func (r *routerPorts) findStatic(now instant, ports portSet, vlan uint16) {
	r.static = r.static[:0]
	for p := range ports.all {
		if r.isStatic(p) && p.cfg.Carries(vlan) {
			r.static = append(r.static, p)
		}
	}

	if r.nextAdvertisement == 0 && slices.ContainsFunc(r.static, r.isStaticUplink) {
		r.nextAdvertisement = now + advertisementPeriod
	}
}

func (r *routerPorts) isStaticUplink(p *port) bool { return p.isNamedUplink() || p == r.igmpUplink }

// learn adds or refreshes an entry, and reports whether the router is new on the port. The first
// report of a known router is not new. Its first hello is, since Linux bridges find it only by that.
func (r *routerPorts) learn(now instant, p *port, entry routerEntry) (change routerChange, isNew bool) {
	entries := r.learned[p]
	isNew = !slices.ContainsFunc(entries, func(known routerEntry) bool {
		reportOfKnown := entry.how == byReport && !known.how.fromSwitch()
		return known.address == entry.address && (known.how == entry.how || reportOfKnown)
	})
	entry.heard = now

	switch known := r.find(p, entry.how, entry.address); {
	case known != nil:
		*known = entry
	case entry.expires <= now:
		return routerChange{}, false
	case len(entries) == maxRouters:
		// Only the latest expiry matters to the port.
		if last := &entries[maxRouters-1]; entry.expires > last.expires {
			*last = entry
		}
		return routerChange{}, false
	default:
		if !r.has(p) {
			change = routerChange{kind: routerLearned, address: entry.address, cause: learnedText[entry.how].text}
		}
		r.learned[p] = append(entries, entry)
	}

	if r.nextAdvertisement == 0 && r.isReal(now, entry) {
		r.nextAdvertisement = now + advertisementPeriod
	}
	return change, isNew
}

// noteRouterHeard records that a router, or a querier with an address, has been heard.
func (r *routerPorts) noteRouterHeard(now instant) { r.lastHeard = now }

// noteSwitch records that an address is a switch's, for longer than its queries and advertisements count.
func (r *routerPorts) noteSwitch(now instant, address netip.Addr, membershipInterval time.Duration) {
	if len(r.switches) >= maxSwitches {
		maps.DeleteFunc(r.switches, func(_ netip.Addr, until instant) bool { return until <= now })
	}

	if _, known := r.switches[address]; known || len(r.switches) < maxSwitches {
		r.switches[address] = now + membershipInterval + deadInterval(advertisementPeriod)
	}
}

// terminate leaves an advertised router just the time to answer a solicitation (RFC 4286 5.4).
// It reports whether one must be sent.
func (r *routerPorts) terminate(now instant, p *port, address netip.Addr) (solicit bool) {
	end := now + maxResponseDelay + answerMargin
	entry := r.find(p, byAdvertisement, address)
	if entry == nil || entry.expires <= end {
		return false
	}

	entry.expires = end
	return true
}

// extendForProbes keeps each router whose reports have stopped for a further wait, once.
// It returns how many there are, and so how many probes must be sent.
func (r *routerPorts) extendForProbes(now instant, p *port, wait time.Duration) (probes int) {
	entries := r.learned[p]
	for i := range entries {
		entry := &entries[i]
		if entry.how == byReport && entry.expires <= now && !entry.probed {
			entry.expires = now + wait
			entry.probed = true
			probes++
		}
	}
	return probes
}

// expire removes a port's entries that have run out.
func (r *routerPorts) expire(now instant, p *port) routerChange {
	first, lost := r.remove(p, func(entry routerEntry) bool { return entry.expires <= now })
	if !lost {
		return routerChange{}
	}
	return routerChange{kind: routerLost, address: first.address, cause: learnedText[first.how].text + " was not repeated"}
}

// endProvisional removes a port's provisional entries, since the querier has been heard.
func (r *routerPorts) endProvisional(now instant, p *port, querier netip.Addr) routerChange {
	first, lost := r.remove(p, func(entry routerEntry) bool { return r.isProvisional(now, entry, querier) })
	if !lost {
		return routerChange{}
	}
	return routerChange{kind: routerLost, address: first.address, cause: "the querier was heard elsewhere"}
}

// remove deletes the entries that match. If that ends the port's role, it returns the first entry that it had.
func (r *routerPorts) remove(p *port, match func(routerEntry) bool) (first routerEntry, lost bool) {
	entries := r.learned[p]
	if len(entries) == 0 {
		return routerEntry{}, false
	}

	first = entries[0]
	r.learned[p] = slices.DeleteFunc(entries, match)
	if len(r.learned[p]) == 0 {
		delete(r.learned, p)
	}
	return first, !r.has(p)
}

// drop removes all entries of a port.
func (r *routerPorts) drop(p *port, cause string) routerChange {
	if len(r.learned[p]) == 0 {
		return routerChange{}
	}

	delete(r.learned, p)
	return routerChange{kind: routersDropped, cause: cause}
}

// advertiseNow makes the proxy advertisements due.
func (r *routerPorts) advertiseNow(now instant) { r.nextAdvertisement = now }

// takeAdvertisements returns, when the proxy advertisements are due, the ports with a real router that is not the
// querier, and the uplinks that no querier's queries tell of. It schedules the next advertisements if there are any such ports.
func (r *routerPorts) takeAdvertisements(now instant, querier netip.Addr) (advertised []*port) {
	if !isDue(r.nextAdvertisement, now) {
		return nil
	}

	r.nextAdvertisement = 0
	isOtherRouter := func(entry routerEntry) bool { return r.isReal(now, entry) && entry.address != querier }
	for p, entries := range r.learned {
		if p.up && slices.ContainsFunc(entries, isOtherRouter) {
			advertised = append(advertised, p)
			r.nextAdvertisement = now + advertisementPeriod
		}
	}

	for _, p := range r.static {
		if p.up && r.isStaticUplink(p) && r.find(p, byQuery, querier) == nil {
			advertised = append(advertised, p)
		}
	}
	return advertised
}

func (r *routerPorts) deadline() instant {
	next := earliest(r.nextAdvertisement)
	for _, entries := range r.learned {
		for _, entry := range entries {
			next = min(next, entry.expires)
		}
	}
	return next
}

// has reports whether p is a router port.
func (r *routerPorts) has(p *port) bool {
	return r.isStatic(p) || len(r.learned[p]) > 0
}

// isStatic reports whether p is a router port whatever is heard there.
func (r *routerPorts) isStatic(p *port) bool { return p.cfg.isStaticRouter() || p == r.igmpUplink }

func (r *routerPorts) hasStatic() bool { return len(r.static) > 0 }

// entries returns what has been learned on a port. The caller must not change it.
func (r *routerPorts) entries(p *port) []routerEntry { return r.learned[p] }

// find returns an entry, or nil. The advertisements of all switches behind a port share one entry of each kind.
func (r *routerPorts) find(p *port, how learnedBy, address netip.Addr) *routerEntry {
	entries := r.learned[p]
	for i := range entries {
		if entries[i].how == how && (entries[i].address == address || how.fromSwitch()) {
			return &entries[i]
		}
	}
	return nil
}

// preferred returns the entry to show for a port. A router's query, hello or advertisement comes
// before other signs, and among equals the entry that lasts longest.
func (r *routerPorts) preferred(p *port) (entry routerEntry, ok bool) {
	entries := r.learned[p]
	if len(entries) == 0 {
		return routerEntry{}, false
	}

	rank := func(entry routerEntry) learnedBy { return max(entry.how, byAdvertisement) }
	return slices.MinFunc(entries, func(a, b routerEntry) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(b.expires, a.expires))
	}), true
}

// isSwitch reports whether an address is known not to be a router's.
func (r *routerPorts) isSwitch(now instant, address netip.Addr) bool {
	return address.IsUnspecified() || defaultMLDAddresses.Contains(address) || r.switches[address] > now
}

// isReal reports whether an entry may stand for a router itself, and not for a switch.
func (r *routerPorts) isReal(now instant, entry routerEntry) bool {
	if entry.how == byQuery {
		return !r.isSwitch(now, entry.address)
	}
	return !entry.how.fromSwitch()
}

// isProvisional reports whether an entry stands only for a switch that has not heard the querier.
func (r *routerPorts) isProvisional(now instant, entry routerEntry, querier netip.Addr) bool {
	if entry.how != byQuery {
		return entry.how == byProvisionalAdvertisement
	}

	isQuerier := entry.address == querier && !querier.IsUnspecified()
	return r.isSwitch(now, entry.address) && !isQuerier
}

// leadsToRouter reports whether a router, or a querier with an address, is behind p.
func (r *routerPorts) leadsToRouter(now instant, p *port, querier netip.Addr) bool {
	confirmed := func(entry routerEntry) bool { return !r.isProvisional(now, entry, querier) }
	return r.isStatic(p) || slices.ContainsFunc(r.learned[p], confirmed)
}

// routerBeside reports whether a port other than p is up and leads to a router. p may be nil.
func (r *routerPorts) routerBeside(now instant, p *port, querier netip.Addr) bool {
	leads := func(other *port) bool { return other != p && other.up && r.leadsToRouter(now, other, querier) }

	for other := range r.learned {
		if leads(other) {
			return true
		}
	}
	return slices.ContainsFunc(r.static, leads)
}
