package snoop

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
)

// The Saved types are a stored format: add fields, and never change one.
// Timers are Unix milliseconds; 0 is not running and -1 is for ever.

const (
	savedForever = -1
	highestVLAN  = 1<<12 - 1 // a tag has twelve bits for it
)

// SavedVLAN is the state of one protocol on one VLAN.
type SavedVLAN struct {
	VLAN     uint16         `json:"vlan"`
	MLD      bool           `json:"mld,omitempty"`
	Queriers []SavedQuerier `json:"queriers,omitempty"`
	Routers  []SavedRouter  `json:"routers,omitempty"`
	// Unsettled lists the ports whose resync had not ended.
	Unsettled []string `json:"unsettled,omitempty"`
	// Relayed lists the ports on which a snoopd has told of a router behind it.
	Relayed []string `json:"relayed,omitempty"`
}

// SavedQuerier is another querier.
type SavedQuerier struct {
	Address       netip.Addr   `json:"address"`
	Port          string       `json:"port"`
	Version       igmp.Version `json:"version"`
	Robustness    uint8        `json:"robustness"`
	IntervalMS    uint32       `json:"interval_ms"`
	MaxResponseMS uint32       `json:"max_response_ms"`
	Expires       int64        `json:"expires"`
	Switch        bool         `json:"switch,omitempty"` // it is a snoopd
}

// SavedRouter is a learned router port.
type SavedRouter struct {
	Address netip.Addr `json:"address"`
	Port    string     `json:"port"`
	Learned string     `json:"learned"`
	Expires int64      `json:"expires"`
}

// SavedGroup is a learned membership.
type SavedGroup struct {
	VLAN     uint16        `json:"vlan,omitempty"`
	Group    netip.Addr    `json:"group"`
	Port     string        `json:"port"`
	Reporter netip.Addr    `json:"reporter"`
	Expires  int64         `json:"expires,omitempty"` // running in exclude mode
	V1       int64         `json:"v1,omitempty"`
	V2       int64         `json:"v2,omitempty"`
	Sources  []SavedSource `json:"sources,omitempty"`
}

// SavedSource is a source record.
type SavedSource struct {
	Address netip.Addr `json:"address"`
	Expires int64      `json:"expires,omitempty"`
}

// wallClock converts timers to and from their stored form. It goes through the caller's
// time, so that a step of the wall clock since the engine began does not matter.
type wallClock struct {
	*clock
	wall time.Time // the caller's
}

func (c wallClock) save(t instant) int64 {
	switch t {
	case 0:
		return 0
	case never:
		return savedForever
	}
	return c.wall.UnixMilli() + c.epoch.Add(t).Sub(c.wall).Milliseconds()
}

// load returns a stored timer, which runs for at least shortest if it runs at all.
func (c wallClock) load(ms int64, shortest time.Duration) instant {
	const longest = 48 * time.Hour // past any timer that a query can ask for

	if ms == 0 {
		return 0
	}
	left := time.UnixMilli(ms).Sub(c.wall)
	return c.now + min(max(left, shortest), longest)
}

// inFuture reports whether a stored timer has yet to run out.
func (c wallClock) inFuture(ms int64) bool { return ms > c.wall.UnixMilli() }

// SaveVLANs returns the state that is not a membership.
func (e *Engine) SaveVLANs(now time.Time) []SavedVLAN {
	var out []SavedVLAN
	for _, d := range e.activeDomains() {
		out = append(out, saveVLAN(d.lan, wallClock{&e.clock, now}))
	}
	return out
}

func saveVLAN(l *lan, wall wallClock) SavedVLAN {
	v := SavedVLAN{VLAN: l.vlan, MLD: l.family == MLD}

	for _, q := range l.election.queriers {
		v.Queriers = append(v.Queriers, SavedQuerier{
			Address:       q.address,
			Port:          q.port.cfg.Name,
			Version:       q.version,
			Robustness:    uint8(q.robustness),
			IntervalMS:    uint32(q.interval.Milliseconds()),
			MaxResponseMS: uint32(q.maxResponse.Milliseconds()),
			Expires:       wall.save(q.expires),
			Switch:        l.routers.isSwitch(l.now, q.address),
		})
	}

	for p := range l.vlanPorts {
		for _, entry := range l.routers.entries(p) {
			v.Routers = append(v.Routers, SavedRouter{
				Address: entry.address,
				Port:    p.cfg.Name,
				Learned: learnedText[entry.how].name,
				Expires: wall.save(entry.expires),
			})
		}

		if l.routers.relayed[p] {
			v.Relayed = append(v.Relayed, p.cfg.Name)
		}
		if !p.up || !l.hasQuerier() || l.resync.floods(p) {
			v.Unsettled = append(v.Unsettled, p.cfg.Name)
		}
	}
	return v
}

// SaveGroups yields the learned memberships, under the same terms as Memberships.
func (e *Engine) SaveGroups(now time.Time) iter.Seq[SavedGroup] {
	return func(yield func(SavedGroup) bool) {
		for m := range e.table.all {
			if m.learned() && !m.stale() && !yield(saveGroup(m, wallClock{&e.clock, now})) {
				return
			}
		}
	}
}

func saveGroup(m *membership, wall wallClock) SavedGroup {
	g := SavedGroup{
		VLAN:     m.vlan,
		Group:    m.group,
		Port:     m.port().cfg.Name,
		Reporter: m.reporter,
		Expires:  wall.save(m.expires),
		V1:       wall.save(m.v1Until),
		V2:       wall.save(m.v2Until),
	}

	for _, s := range m.sources {
		g.Sources = append(g.Sources, SavedSource{Address: s.address, Expires: wall.save(s.expires)})
	}
	return g
}

// Restore takes back saved state, after the ports are set and before the first
// Advance. Every port is queried again. It is flooded meanwhile unless it is
// among complete, the ports of which the saved state is known to miss nothing.
func (e *Engine) Restore(now time.Time, vlans []SavedVLAN, groups []SavedGroup, complete []string) {
	e.setTime(now)
	r := restorer{wallClock: wallClock{&e.clock, now}, ports: map[string]*port{}, complete: complete}
	for p := range e.ports.all {
		r.ports[p.cfg.Name] = p
	}

	for _, v := range vlans {
		family := IGMP
		if v.MLD {
			family = MLD
		}

		if d := e.domain(v.VLAN&highestVLAN, family); d.cfg.Snooping {
			d.handle(func(c control) { r.restoreVLAN(c, v) })
		}
	}

	for _, g := range groups {
		p := r.ports[g.Port]
		if p != nil && g.VLAN <= highestVLAN && g.Group.IsValid() && p.cfg.Carries(g.VLAN) {
			r.restoreGroup(e.domain(g.VLAN, FamilyOf(g.Group)), p, g)
		}
	}
}

// restorer is one call of Restore. It leaves out what is damaged, has expired or does not fit the settings.
type restorer struct {
	wallClock
	ports    map[string]*port // by name
	complete []string
}

func (r restorer) restoreVLAN(c control, v SavedVLAN) {
	for _, q := range v.Queriers[:min(len(v.Queriers), maxQueriers)] {
		r.restoreQuerier(c, q)
	}
	for _, router := range v.Routers {
		r.restoreRouter(c, router)
	}
	for p := range c.vlanPorts {
		if slices.Contains(v.Relayed, p.cfg.Name) {
			c.routers.relayed[p] = true
		}
	}

	c.elect()
	c.election.forgetChanges()
	c.restartResyncs() // the restored querier may speak IGMPv1, and has a side that we may not query

	if !c.cfg.Querier {
		return // we may not query for the joins that we missed, so every port floods
	}
	for p := range c.vlanPorts {
		if slices.Contains(r.complete, p.cfg.Name) && !slices.Contains(v.Unsettled, p.cfg.Name) {
			c.resync.stopFlooding(p)
		}
	}
}

// routerPort returns the port of a saved querier or router, or nil if that is to be left out.
func (r restorer) routerPort(l *lan, name string, address netip.Addr, expires int64) *port {
	p := r.ports[name]
	switch {
	case p == nil || !p.cfg.Carries(l.vlan) || p.cfg.Router == RouterNever:
		return nil
	case !address.IsValid() || FamilyOf(address) != l.family:
		return nil
	case expires != savedForever && !r.inFuture(expires):
		return nil
	}
	return p
}

func (r restorer) restoreQuerier(c control, q SavedQuerier) {
	p := r.routerPort(c.lan, q.Port, q.Address, q.Expires)
	if p == nil || q.Version < igmp.V1 || q.Version > igmp.V3 {
		return
	}

	if q.Switch {
		c.routers.noteSwitch(r.now, q.Address, c.election.membershipInterval(igmp.V3))
	}
	c.election.add(&querier{
		address:     q.Address,
		port:        p,
		version:     q.Version,
		robustness:  int(q.Robustness),
		interval:    time.Duration(q.IntervalMS) * time.Millisecond,
		maxResponse: time.Duration(q.MaxResponseMS) * time.Millisecond,
		first:       r.now,
		last:        r.now,
		expires:     r.load(q.Expires, 0),
	})
}

func (r restorer) restoreRouter(c control, router SavedRouter) {
	p := r.routerPort(c.lan, router.Port, router.Address, router.Expires)
	how, known := parseLearnedBy(router.Learned)
	if p == nil || !known {
		return
	}

	entry := routerEntry{how: how, address: router.Address, expires: never}
	if router.Expires != savedForever {
		entry.expires = r.load(router.Expires, 0)
	}
	c.learnRouter(p, entry)
}

func (r restorer) restoreGroup(d *domain, p *port, g SavedGroup) {
	if !d.cfg.Snooping || !d.keeps(g.Group) {
		return
	}
	if known := d.table.find(p, groupKey{g.Group, d.vlan}); known != nil && known.learned() {
		return
	}

	m, why := d.table.begin(d.lan, p, g.Group)
	if why != Accepted {
		return
	}
	m.answered = true
	m.reporter = g.Reporter

	if r.inFuture(g.V1) {
		m.v1Until = r.load(g.V1, 0)
		d.reports.heardV1Host(p)
	}
	if r.inFuture(g.V2) {
		m.v2Until = r.load(g.V2, 0)
	}

	m.partialUntil = d.membershipExpiry(igmp.V3) // hosts are not saved
	if m.compatibility(r.now) != igmp.V3 {
		m.partialUntil = never
	}

	// The timers outlast the resync, which brings the reports that came while no engine listened.
	r.restoreTimers(m, g, d.resyncWait(p))
	d.table.limits.limitSources(m)
	d.table.commit(m, "restored from saved state", endedConfig)
}

// restoreTimers restores a record's group timer and sources. Each timer runs for at least shortest.
func (r restorer) restoreTimers(m *membership, g SavedGroup, shortest time.Duration) {
	m.expires = r.load(g.Expires, shortest)

	for _, s := range g.Sources {
		validAddress := s.Address.IsValid() && FamilyOf(s.Address) == m.lan.family
		validState := m.exclude() || s.Expires != 0
		if validAddress && validState {
			m.sources = append(m.sources, source{address: s.Address, expires: r.load(s.Expires, shortest)})
		}
	}

	m.sortSources()
	m.sources = slices.CompactFunc(m.sources, func(a, b source) bool { return a.address == b.address })
}
