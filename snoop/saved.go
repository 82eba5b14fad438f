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

// SavedVLAN is the state of one protocol on one VLAN.
type SavedVLAN struct {
	VLAN     uint16         `json:"vlan"`
	MLD      bool           `json:"mld,omitempty"`
	Queriers []SavedQuerier `json:"queriers,omitempty"`
	Routers  []SavedRouter  `json:"routers,omitempty"`
	// Unsettled lists the ports whose hosts had not all answered yet.
	Unsettled []string `json:"unsettled,omitempty"`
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

// stamp converts through the caller's now, so that a step of the wall clock
// since the engine began does not matter.
func (e *Engine) stamp(now time.Time, t instant) int64 {
	switch t {
	case 0:
		return 0
	case never:
		return -1
	}
	return now.UnixMilli() + e.epoch.Add(t).Sub(now).Milliseconds()
}

// unstamp returns a timer that runs for at least floor: the reports that came
// while no engine listened are still to be asked for.
func (e *Engine) unstamp(now time.Time, ms int64, floor time.Duration) instant {
	const longest = 48 * time.Hour // past any timer that a query can ask for
	if ms == 0 {
		return 0
	}
	return e.now + min(max(time.UnixMilli(ms).Sub(now), floor), longest)
}

// SaveVLANs returns the state that is not a membership.
func (e *Engine) SaveVLANs(now time.Time) []SavedVLAN {
	var out []SavedVLAN
	for _, d := range e.activeDomains() {
		v := SavedVLAN{VLAN: d.vlan, MLD: d.family == MLD}
		for _, q := range d.queriers {
			v.Queriers = append(v.Queriers, SavedQuerier{
				q.address, q.port.cfg.Name, q.version, uint8(q.robustness),
				uint32(q.interval.Milliseconds()), uint32(q.maxResponse.Milliseconds()), e.stamp(now, q.expires),
			})
		}
		for p := range d.ports {
			for _, r := range d.routers[p] {
				v.Routers = append(v.Routers, SavedRouter{r.address, p.cfg.Name, learnedText[r.how].name, e.stamp(now, r.expires)})
			}
			if s := d.settling[p]; !p.up || !d.elected.exists() || s.floods() {
				v.Unsettled = append(v.Unsettled, p.cfg.Name)
			}
		}
		out = append(out, v)
	}
	return out
}

// SaveGroups yields the learned memberships, under the same terms as Memberships.
func (e *Engine) SaveGroups(now time.Time) iter.Seq[SavedGroup] {
	return func(yield func(SavedGroup) bool) {
		for r := range e.allRecords {
			g := SavedGroup{
				VLAN: r.vlan, Group: r.group, Port: r.port.cfg.Name, Reporter: r.reporter,
				Expires: e.stamp(now, r.expires), V1: e.stamp(now, r.v1Until), V2: e.stamp(now, r.v2Until),
			}
			for _, s := range r.sources {
				g.Sources = append(g.Sources, SavedSource{s.address, e.stamp(now, s.expires)})
			}
			if r.learned() && !r.stale() && !yield(g) {
				return
			}
		}
	}
}

// Restore takes back saved state, after the ports are set and before the first
// Advance. Every port is asked again. It is flooded meanwhile unless it is
// among complete, the ports of which the saved state is known to miss nothing.
func (e *Engine) Restore(now time.Time, vlans []SavedVLAN, groups []SavedGroup, complete []string) {
	e.clock(now)
	ports := map[string]*port{}
	for p := range e.allPorts {
		ports[p.cfg.Name] = p
	}
	for _, v := range vlans {
		family := IGMP
		if v.MLD {
			family = MLD
		}
		if d := e.domain(v.VLAN&0xfff, family); d.cfg.Snooping {
			d.restore(now, v, ports, complete)
		}
	}
	for _, g := range groups {
		if p := ports[g.Port]; p != nil && g.VLAN <= 0xfff && g.Group.IsValid() && p.cfg.Carries(g.VLAN) {
			e.domain(g.VLAN, FamilyOf(g.Group)).restoreGroup(now, p, g)
		}
	}
}

func (d *domain) restore(now time.Time, v SavedVLAN, ports map[string]*port, complete []string) {
	e := d.e
	usable := func(name string, a netip.Addr, expires int64) *port {
		p := ports[name]
		if p == nil || !p.cfg.Carries(d.vlan) || p.cfg.Router == RouterNever ||
			!a.IsValid() || FamilyOf(a) != d.family || expires != -1 && expires <= now.UnixMilli() {
			return nil
		}
		return p
	}
	for _, q := range v.Queriers[:min(len(v.Queriers), maxQueriers)] {
		if p := usable(q.Port, q.Address, q.Expires); p != nil && q.Version >= igmp.V1 && q.Version <= igmp.V3 {
			d.queriers = append(d.queriers, &querier{
				address: q.Address, port: p, version: q.Version, robustness: int(q.Robustness),
				interval: time.Duration(q.IntervalMS) * time.Millisecond, maxResponse: time.Duration(q.MaxResponseMS) * time.Millisecond,
				first: e.now, last: e.now, expires: e.unstamp(now, q.Expires, 0),
			})
		}
	}
	d.rankQueriers()
	for _, r := range v.Routers {
		how := slices.IndexFunc(learnedText[:], func(t struct{ name, text string }) bool { return t.name == r.Learned })
		if p := usable(r.Port, r.Address, r.Expires); p != nil && how >= 0 {
			expires := never
			if r.Expires != -1 {
				expires = e.unstamp(now, r.Expires, 0)
			}
			d.learnRouter(p, router{how: learnedBy(how), address: r.Address, expires: expires})
		}
	}
	d.elect()
	d.changes = [3]instant{}
	d.askAgain() // the restored querier may speak IGMPv1, and has a side that we may not ask
	for p, s := range d.settling {
		if !d.cfg.Querier {
			break // we may not ask for the joins that we missed
		}
		if slices.Contains(complete, p.cfg.Name) && !slices.Contains(v.Unsettled, p.cfg.Name) {
			s.flood = false
		}
	}
	d.update()
}

func (d *domain) restoreGroup(now time.Time, p *port, g SavedGroup) {
	e := d.e
	known := p.groups[groupKey{g.Group, d.vlan}]
	if !d.cfg.Snooping || !d.keeps(g.Group) || known != nil && known.learned() {
		return
	}
	r, why := d.begin(p, g.Group)
	if why != Accepted {
		return
	}
	r.answered, r.reporter = true, g.Reporter
	r.partialUntil = e.now + d.membershipInterval(igmp.V3) // hosts are not saved
	if g.V1 > now.UnixMilli() {
		r.v1Until = e.unstamp(now, g.V1, 0)
		d.heardV1(p)
	}
	if g.V2 > now.UnixMilli() {
		r.v2Until = e.unstamp(now, g.V2, 0)
	}
	if r.compatibility(e.now) != igmp.V3 {
		r.partialUntil = never
	}
	floor := d.settleTime(p)
	r.expires = e.unstamp(now, g.Expires, floor)
	for _, s := range g.Sources {
		if s.Address.IsValid() && FamilyOf(s.Address) == d.family && (r.exclude() || s.Expires != 0) {
			r.sources = append(r.sources, source{address: s.Address, expires: e.unstamp(now, s.Expires, floor)})
		}
	}
	r.sortSources()
	r.sources = slices.CompactFunc(r.sources, func(a, b source) bool { return a.address == b.address })
	e.limitSources(r)
	e.commit(r, "restored from saved state", endedConfig)
}
