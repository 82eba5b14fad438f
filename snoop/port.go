package snoop

import (
	"maps"
	"net/netip"
	"slices"
	"time"
)

// A port with more tagged VLANs than this lets them all through, and says nothing of which are in use.
// Naming them would send thousands of queries.
const wideTrunk = 256

type groupKey struct {
	group netip.Addr
	vlan  uint16
}

type port struct {
	id  Port
	cfg PortConfig
	up  bool
	mtu int

	groups     map[groupKey]*record
	rosters    map[domainKey]*roster
	joined     int // groups with learned state, against MaxGroups
	unfiltered int // those that flood anyway, and do not count
	stale      int // of both
	records    int // group and source records
	tracked    int

	changed     instant    // its link came up, or the spanning tree changed
	unknown     instant    // when its hosts last became unknown
	bridgeHeard [2]instant // a Linux bridge behind it, by Family
	v1Until     instant    // an IGMPv1 host was heard, which takes 10 s to answer
	history     history
	faults      [numFaults]fault
}

// Carries reports whether the port is in a VLAN.
func (c PortConfig) Carries(vlan uint16) bool {
	if c.VLAN == 0 && len(c.Tagged) == 0 {
		return true
	}
	return vlan != 0 && (vlan == c.VLAN || slices.Contains(c.Tagged, vlan))
}

func (p *port) maxGroups() int {
	if p.cfg.MaxGroups == 0 {
		return DefaultMaxGroups
	}
	return p.cfg.MaxGroups
}

func (e *Engine) port(id Port) *port {
	if id < 0 || int(id) >= len(e.ports) {
		return nil
	}
	return e.ports[id]
}

// SetPort adds a port, with its link down, or changes its settings.
func (e *Engine) SetPort(now time.Time, id Port, cfg PortConfig) {
	e.clock(now)
	for int(id) >= len(e.ports) {
		e.ports = append(e.ports, nil)
	}
	p := e.ports[id]
	if p == nil {
		e.finishSweeps(id)
		p = &port{id: id, mtu: 1500, groups: map[groupKey]*record{}, rosters: map[domainKey]*roster{}}
		e.ports[id] = p
	}
	old := p.cfg
	p.cfg = cfg
	if !slices.Equal(old.Allow, cfg.Allow) || !slices.Equal(old.Deny, cfg.Deny) {
		for _, r := range p.groups {
			if p.policy(r.group) != Accepted {
				e.forget(r, endedConfig)
			}
		}
	}
	if old.VLAN != cfg.VLAN || !slices.Equal(old.Tagged, cfg.Tagged) || old.Router != cfg.Router {
		e.portChanged(p)
	}
	for _, d := range e.sortedDomains() {
		d.portConfigured(p, old)
	}
	e.sweep(sweepAtOnce)
	if cfg.VLAN != 0 || len(cfg.Tagged) == 0 {
		e.nameVLAN(cfg.VLAN)
	}
	if len(cfg.Tagged) <= wideTrunk {
		for _, vlan := range cfg.Tagged {
			e.nameVLAN(vlan)
		}
	}
}

// RemovePort takes a port away, with all that was learned on it.
func (e *Engine) RemovePort(now time.Time, id Port) {
	e.clock(now)
	p := e.port(id)
	if p == nil {
		return
	}
	for _, r := range p.groups {
		if r.static != nil {
			r.static = nil
			e.forget(r, endedRemoved)
		}
	}
	e.ports[id] = nil
	for _, d := range e.sortedDomains() {
		d.dropPort(p, "port removed", endedRemoved)
		d.update()
	}
	e.sweep(sweepAtOnce)
}

// SetLink gives the state of a port's link. Router ports and the querier are
// remembered across a flap; memberships are asked for anew.
func (e *Engine) SetLink(now time.Time, id Port, up bool, mtu int) {
	e.clock(now)
	p := e.port(id)
	if p == nil {
		return
	}
	p.mtu = mtu
	if p.up == up {
		return
	}
	p.up = up
	if up {
		e.portChanged(p)
	}
	for _, d := range e.sortedDomains() {
		if up {
			d.linkCameUp(p, "its link came up")
		} else {
			d.linkWentDown(p)
		}
		d.update()
	}
	e.sweep(sweepAtOnce)
}

func (d *domain) linkWentDown(p *port) {
	delete(d.settling, p)
	if d.proxies() && !d.cfg.Querier {
		// If the proxy left these groups, it could not ask for them when the link returns.
		p.rosters[d.domainKey].giveUp(endedLinkDown)
		return
	}
	d.discard(p, endedLinkDown)
}

// SetStatic makes a port want a group whatever its hosts say. The zero Filter
// ends that.
func (e *Engine) SetStatic(now time.Time, id Port, vlan uint16, group netip.Addr, f Filter) {
	e.clock(now)
	p := e.port(id)
	if p == nil {
		return
	}
	r := p.groups[groupKey{group, vlan}]
	if r == nil {
		r = newRecord(p, e.domain(vlan, FamilyOf(group)), group)
	}
	r.static = nil
	if !f.empty() {
		r.static = &Filter{f.Exclude, sorted(f.Sources)}
	}
	e.commit(r, "static entry", endedStatic)
}

// Flush forgets the learned memberships for which match holds. Their ports are
// asked again and flooded meanwhile, so nobody loses a stream.
func (e *Engine) Flush(now time.Time, match func(id Port, vlan uint16) bool) (forgotten int) {
	e.clock(now)
	var rosters []*roster
	stale := 0
	for _, d := range e.sortedDomains() {
		for p := range d.ports {
			if !match(p.id, d.vlan) {
				continue
			}
			ro := p.rosters[d.domainKey]
			forgotten += ro.giveUp(endedFlush)
			d.ask(p, needFlood, "its groups were flushed")
			d.urgeQuerier()
			switch {
			case !p.up: // no answer will come
				e.startSweep(ro)
			case ro != nil && !d.proxies():
				rosters, stale = append(rosters, ro), stale+ro.stale
			}
		}
		d.update()
	}
	// A large table, or a proxy's, is swept only of what the answers have not made good.
	if stale <= sweepAtOnce {
		for _, ro := range rosters {
			e.startSweep(ro)
		}
	}
	e.sweep(sweepAtOnce)
	return forgotten
}

func (e *Engine) allPorts(yield func(*port) bool) {
	for _, p := range e.ports {
		if p != nil && !yield(p) {
			return
		}
	}
}

func (e *Engine) sortedDomains() []*domain {
	return slices.SortedFunc(maps.Values(e.domains), func(a, b *domain) int { return a.order() - b.order() })
}
