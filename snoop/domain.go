package snoop

import (
	"net/netip"
	"reflect"
	"slices"
	"time"
)

type domainKey struct {
	vlan   uint16
	family Family
}

func (k domainKey) order() int { return int(k.vlan)*2 + int(k.family) }

// domain is one protocol on one VLAN: what has a querier and router ports.
type domain struct {
	timer
	domainKey
	e   *Engine
	cfg Protocol

	queriers  []*querier // those heard, best first
	elected   identity
	changes   [3]instant // of the elected querier, newest first
	nextQuery instant    // our own general query
	startup   int        // queries left at the startup interval
	lastQuery instant    // the last general query that reached the hosts
	// No membership expires unanswered before hold: its timer was set for
	// intervals that no longer apply.
	hold instant

	started     instant // when snooping did
	routerHeard instant // the last sign of a router, or of a querier with an address
	nextRelay   instant
	switches    map[netip.Addr]instant // addresses known to be no router's, and until when

	fixedRouters []*port // by their settings
	routers      map[*port][]router
	settling     map[*port]*settling
	members      map[*port]*member // the proxy, towards each router port

	published *Forwarding
}

func (e *Engine) nameVLAN(vlan uint16) {
	e.domain(vlan, IGMP)
	e.domain(vlan, MLD)
}

// domain returns the state of a VLAN, and starts snooping there if it is new.
func (e *Engine) domain(vlan uint16, family Family) *domain {
	key := domainKey{vlan, family}
	d := e.domains[key]
	if d == nil {
		d = &domain{
			domainKey: key, e: e,
			routers: map[*port][]router{}, settling: map[*port]*settling{}, members: map[*port]*member{},
			switches: map[netip.Addr]instant{},
		}
		e.domains[key] = d
		d.configure()
	}
	return d
}

func (c Config) protocol(key domainKey) Protocol {
	p := [...]Protocol{c.IGMP, c.MLD}[key.family]
	for _, v := range c.VLANs {
		if v.ID != key.vlan {
			continue
		}
		o := [...]Override{v.IGMP, v.MLD}[key.family]
		if o.Snooping != nil {
			p.Snooping = *o.Snooping
		}
		if o.Querier != nil {
			p.Querier = *o.Querier
		}
		if o.Address.IsValid() {
			p.Address = o.Address
		}
	}
	if key.family == MLD && !p.Address.IsValid() {
		p.Address = c.LinkLocal // hosts ignore MLD queries from ::
	}
	return p
}

func (d *domain) configure() {
	old := d.cfg
	d.cfg = d.e.cfg.protocol(d.domainKey)
	switch {
	case !d.cfg.Snooping:
		for p := range d.ports {
			d.dropPort(p, "snooping is off", endedConfig)
		}
	case !old.Snooping:
		d.started = d.e.now
		d.askAll(needRouters, "snooping has just started")
	case !reflect.DeepEqual(old, d.cfg):
		d.reconfigure(old)
	}
	d.update()
}

// reconfigure asks every port, since any setting can change what is refused or who must hear it.
func (d *domain) reconfigure(old Protocol) {
	d.elect()
	d.askAgain()
	if old.SnoopLinkScope != d.cfg.SnoopLinkScope {
		d.askAll(needFlood, "the settings changed")
	} else {
		d.askAll(needHosts, "the settings changed")
	}
	if old.Address != d.cfg.Address || old.Proxy != d.cfg.Proxy {
		clear(d.members) // they start again, with what they now report
	}
	d.holdFor(d.responseInterval()) // the timers were set for the old intervals
	if d.nextQuery != 0 {
		d.nextQuery = d.e.now
	}
}

func (d *domain) holdFor(response time.Duration) {
	d.hold = max(d.hold, d.e.now+response+answerMargin)
}

// ports yields the ports that are in the VLAN.
func (d *domain) ports(yield func(*port) bool) {
	for p := range d.e.allPorts {
		if p.cfg.Carries(d.vlan) && !yield(p) {
			return
		}
	}
}

func (d *domain) records(yield func(*record) bool) {
	for p := range d.e.allPorts {
		for _, r := range p.groups {
			if r.domain == d && !yield(r) {
				return
			}
		}
	}
}

func (d *domain) portConfigured(p *port, old PortConfig) {
	const reason = "its settings changed"
	switch {
	case !p.cfg.Carries(d.vlan):
		d.dropPort(p, "port left the VLAN", endedConfig)
	case !old.Carries(d.vlan):
		d.linkCameUp(p, reason)
	case old.Router != p.cfg.Router:
		if p.cfg.Router == RouterNever {
			d.dropRouters(p, "router is set to never")
		}
		d.update()
		d.linkCameUp(p, reason)
	case old.MaxGroups != p.cfg.MaxGroups || !slices.Equal(old.Allow, p.cfg.Allow) || !slices.Equal(old.Deny, p.cfg.Deny):
		d.ask(p, needHosts, reason) // a flood would hand over denied groups
		d.urgeQuerier()
	}
	d.update()
}

// linkCameUp finds out what is behind p. If that is a router, it must hear of the members.
func (d *domain) linkCameUp(p *port, reason string) {
	if !p.up || !p.cfg.Carries(d.vlan) {
		return
	}
	d.ask(p, needRouters, reason)
	if d.isRouter(p) {
		d.askFor(p)
	}
	d.urgeQuerier()
}

func (d *domain) dropPort(p *port, cause string, end ending) {
	d.dropRouters(p, cause)
	d.discard(p, end)
	delete(d.settling, p)
}

func (d *domain) advance() {
	d.expireQueriers()
	d.expireRouters()
	d.elect()
	d.sendGeneralQuery()
	d.advanceSettling()
	d.relay()
	for p := range d.ports {
		if m := d.members[p]; m != nil {
			d.advanceMember(p, m)
		}
	}
	d.update()
}

// update brings all that derives from the domain's state up to date.
func (d *domain) update() {
	d.elect()
	f := Forwarding{Family: d.family, Snooping: d.cfg.Snooping, FloodAll: !d.elected.exists()}
	next := earliest(earliest(never, d.nextQuery), d.nextRelay)
	for _, q := range d.queriers {
		next = min(next, q.expires)
	}
	d.syncMembers()
	d.fixedRouters = d.fixedRouters[:0]
	for p := range d.e.allPorts {
		if !p.cfg.Carries(d.vlan) {
			f.Outside = append(f.Outside, p.id)
			continue
		}
		if p.cfg.Router == RouterAlways {
			d.fixedRouters = append(d.fixedRouters, p)
		}
		s := d.settling[p]
		if d.isRouter(p) || s.floods() {
			f.Always = append(f.Always, p.id)
		}
		if d.isRouter(p) {
			f.Routers = append(f.Routers, p.id)
		}
		if s != nil {
			next = min(next, s.deadline())
		}
		for _, r := range d.routers[p] {
			next = min(next, r.expires)
		}
		if m := d.members[p]; m != nil {
			next = min(next, m.deadline())
		}
	}
	d.e.domainTimers.set(d, next)
	if old := d.published; old == nil || old.Snooping != f.Snooping || old.FloodAll != f.FloodAll ||
		!slices.Equal(old.Always, f.Always) || !slices.Equal(old.Routers, f.Routers) || !slices.Equal(old.Outside, f.Outside) {
		d.published = &f
		d.e.out.Changes = append(d.e.out.Changes, Change{VLAN: d.vlan, Forwarding: &f})
	}
}

// anonymous is the source of messages that claim no address.
func (d *domain) anonymous() netip.Addr {
	if d.family == MLD {
		return d.cfg.Address
	}
	return netip.IPv4Unspecified()
}

func (d *domain) address() netip.Addr {
	if d.cfg.Address.IsValid() {
		return d.cfg.Address
	}
	return d.anonymous()
}

// payload returns the room for a message in one packet on p, and the size of an address.
func (f Family) payload(mtu int) (room, addrLen int) {
	if f == MLD {
		return max(mtu, 128) - 48, 16 // header and hop-by-hop option
	}
	return max(mtu, 68) - 24, 4 // header with Router Alert
}
