package snoop

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"time"
)

// advanceBudget bounds the timers and messages of one Advance, so that a mass expiry does not hold up joins.
const advanceBudget = 128

// Engine holds the protocol state of a switch. It is for one goroutine.
type Engine struct {
	deps
	table   *table
	domains map[domainKey]*domain
}

// New returns an engine without ports.
func New(now time.Time, cfg Config) *Engine {
	e := &Engine{domains: map[domainKey]*domain{}}
	e.clock = newClock(now)
	e.rand = rand.New(rand.NewPCG(uint64(now.UnixNano()), 0))
	e.table = newTable(&e.deps)
	e.igmpUplinks = map[uint16]*port{}
	e.uplinkMoved = e.followIGMPUplink

	e.Configure(now, cfg)
	return e
}

// Configure replaces the settings and keeps what was learned.
func (e *Engine) Configure(now time.Time, cfg Config) {
	e.setTime(now)
	remapped := !reflect.DeepEqual(e.config.SSMMaps, cfg.SSMMaps)
	e.config = cfg

	e.handleEverywhere(func(c control) {
		c.configure()
		if remapped {
			c.resyncAll(needHosts, settingsChanged)
		}
	})
	e.table.sweep(sweepAtOnce)

	for _, v := range cfg.VLANs {
		e.startVLAN(v.ID)
	}
}

// Deadline returns when Advance is next due, if it is.
func (e *Engine) Deadline() (time.Time, bool) {
	next := e.deadline()
	if next == never {
		return time.Time{}, false
	}
	return e.epoch.Add(next), true
}

// Advance runs timers that are due. It does a bounded amount of work, so the
// Deadline may still be in the past afterwards. If the caller misses a Deadline
// by far, the delay is taken as a pause, and runs no timer down.
func (e *Engine) Advance(now time.Time) {
	e.setTime(now)
	if isDue(e.topology.deferred, e.now) {
		e.actOnTopologyChange()
	}

	sentBefore := len(e.out.Sends)
	for steps := 0; steps+len(e.out.Sends)-sentBefore < advanceBudget; steps++ {
		switch {
		case e.domainTimers.next() <= e.now:
			e.domains[e.domainTimers[0].key].handle(func(c control) { scheduler{c}.advance() })
		case e.table.timers.next() <= e.now:
			m := e.table.timers[0]
			e.domains[m.lan.domainKey].advanceMembership(m)
		case len(e.table.sweeps) > 0:
			e.table.sweep(1)
		default:
			return
		}
	}
}

// Drain returns the output since the last Drain. It is valid until the next
// call that takes the time.
func (e *Engine) Drain() Output {
	out := e.out
	e.out = Output{Changes: reuse(out.Changes), Sends: reuse(out.Sends), Events: reuse(out.Events)}
	return out
}

// setTime begins every call that takes the time.
func (e *Engine) setTime(now time.Time) { e.moveTo(now, e.deadline()) }

func (e *Engine) deadline() instant {
	if len(e.table.sweeps) > 0 {
		return e.now
	}
	return earliest(e.table.timers.next(), e.domainTimers.next(), e.topology.deferred)
}

// domain returns the domain of one protocol on a VLAN, and starts it if it is new.
func (e *Engine) domain(vlan uint16, family Family) *domain {
	key := domainKey{vlan, family}
	d := e.domains[key]
	if d == nil {
		d = newDomain(&e.deps, e.table, key)
		e.domains[key] = d
		d.applySeeds()
	}
	return d
}

// followIGMPUplink has MLD take a change of the IGMP querier's port.
func (e *Engine) followIGMPUplink(vlan uint16) {
	if d := e.domains[domainKey{vlan, MLD}]; d != nil {
		d.handle(control.assignRoles)
	}
}

// startVLAN starts both of a VLAN's domains, unless they exist.
func (e *Engine) startVLAN(vlan uint16) {
	e.domain(vlan, IGMP)
	e.domain(vlan, MLD)
}

func (e *Engine) sortedDomains() []*domain {
	return slices.SortedFunc(maps.Values(e.domains), func(a, b *domain) int {
		return cmp.Or(cmp.Compare(a.vlan, b.vlan), cmp.Compare(a.family, b.family))
	})
}

// domainsOf returns those of a VLAN's domains that have started, or all domains for AnyVLAN.
func (e *Engine) domainsOf(vlan uint16) (domains []*domain) {
	if vlan == AnyVLAN {
		return e.sortedDomains()
	}

	for family := range Family(numFamilies) {
		if d := e.domains[domainKey{vlan, family}]; d != nil {
			domains = append(domains, d)
		}
	}
	return domains
}

// activeDomains returns the domains that snoop on some port, in order.
func (e *Engine) activeDomains() []*domain {
	return slices.DeleteFunc(e.sortedDomains(), func(d *domain) bool { return !d.cfg.Snooping || !d.hasPorts() })
}

// handleEverywhere has every domain handle an event, in order.
func (e *Engine) handleEverywhere(event func(control)) {
	for _, d := range e.sortedDomains() {
		d.handle(event)
	}
}

func (e *Engine) actOnTopologyChange() {
	e.topology.acted(e.now)
	e.emit(Event{Kind: EventTopology, Port: e.topology.port, Cause: e.topology.cause})
	e.resyncEverything("the spanning tree changed")
}

// resyncEverything takes the listeners and the routers of every port as unknown.
func (e *Engine) resyncEverything(reason string) {
	for p := range e.ports.all {
		e.portChanged(p)
	}
	e.handleEverywhere(func(c control) { c.resyncAll(needRouters, reason) })
}
