// Package snoop is the protocol engine of a snooping switch: the router side of
// IGMPv3 and MLDv2 for each port, the querier, router ports and proxy reporting.
//
// It has no socket, goroutine or clock. Every call carries the time; the caller
// drains the output and calls Advance at the Deadline.
//
// The state tables of RFC 3376 6.4 are in record.go.
package snoop

import (
	"math/rand/v2"
	"net/netip"
	"reflect"
	"time"

	"snoopd/igmp"
)

const (
	// advanceBudget bounds one Advance, so that a mass expiry does not hold up joins.
	advanceBudget = 128
	// A caller later than this was paused. No queries went out meanwhile, so
	// that time must not count against the hosts.
	stallThreshold = 200 * time.Millisecond
)

// Port identifies a port. The caller picks small numbers.
type Port int

// Change is one step for the forwarding table. With Forwarding set it concerns
// the VLAN; otherwise Port's filter for Group went from Old to New.
type Change struct {
	VLAN       uint16
	Port       Port
	Group      netip.Addr
	Old, New   Filter
	Forwarding *Forwarding
}

// Forwarding says who gets a VLAN's multicast beside the members.
type Forwarding struct {
	Family   Family
	Snooping bool   // false: control messages are flooded like data
	FloodAll bool   // every port gets everything
	Always   []Port // router ports, and ports whose hosts have not answered yet
	Routers  []Port // the router ports among those
	// Outside lists the ports that are not in the VLAN. Nothing is known of their
	// hosts, so one that is moved in must not be filtered meanwhile.
	Outside []Port
}

// Send is a message to transmit.
type Send struct {
	Port    Port
	VLAN    uint16
	Source  netip.Addr
	Message igmp.Message
}

// Output is what the engine has produced. Changes must be applied in order.
type Output struct {
	Changes []Change
	Sends   []Send
	Events  []Event
}

// Engine holds the protocol state of a switch. It is for one goroutine.
type Engine struct {
	cfg   Config
	epoch time.Time
	now   instant
	rand  *rand.Rand

	ports   []*port // by Port; nil where there is none
	domains map[domainKey]*domain

	recordTimers timers[*record]
	domainTimers timers[*domain]
	topology     topologyState
	lastChange   instant   // the latest of the ports' changed
	sweeps       []*roster // with stale records to forget

	records, tracked int // against cfg.Limits
	overflows        [numLimits]uint64

	out         Output
	forward     []Port // backs Verdict.To
	readdressed []Port // and Verdict.Readdressed
}

// New returns an engine without ports.
func New(now time.Time, cfg Config) *Engine {
	e := &Engine{
		epoch:   now.Add(-time.Second),
		now:     time.Second,
		rand:    rand.New(rand.NewPCG(uint64(now.UnixNano()), 0)),
		domains: map[domainKey]*domain{},
	}
	e.Configure(now, cfg)
	return e
}

// Configure replaces the settings and keeps what was learned.
func (e *Engine) Configure(now time.Time, cfg Config) {
	e.clock(now)
	remapped := !reflect.DeepEqual(e.cfg.SSMMaps, cfg.SSMMaps)
	e.cfg = cfg
	for _, d := range e.sortedDomains() {
		d.configure()
		if remapped {
			d.askAll(needHosts, "the settings changed")
			d.update()
		}
	}
	e.sweep(sweepAtOnce)
	for _, v := range cfg.VLANs {
		e.nameVLAN(v.ID)
	}
}

func (e *Engine) clock(now time.Time) {
	t := now.Sub(e.epoch)
	if due := max(e.deadline(), e.now); due != never && t-due > stallThreshold {
		e.epoch = e.epoch.Add(t - due)
		t = due
	}
	e.now = max(e.now, t)
}

func (e *Engine) deadline() instant {
	if len(e.sweeps) > 0 {
		return e.now
	}
	return earliest(min(e.recordTimers.next(), e.domainTimers.next()), e.topology.deferred)
}

// Deadline returns when Advance is next due, if it is.
func (e *Engine) Deadline() (time.Time, bool) {
	d := e.deadline()
	if d == never {
		return time.Time{}, false
	}
	return e.epoch.Add(d), true
}

// Advance runs timers that are due. It does a bounded amount of work, so the
// Deadline may still be in the past afterwards. Time by which the caller
// misses a Deadline by far is taken as a pause, and runs no timer down.
func (e *Engine) Advance(now time.Time) {
	e.clock(now)
	if t := e.topology.deferred; t != 0 && t <= e.now {
		e.relearn()
	}
	sends := len(e.out.Sends)
	for n := 0; n+len(e.out.Sends)-sends < advanceBudget; n++ {
		switch {
		case e.domainTimers.next() <= e.now:
			e.domainTimers[0].advance()
		case e.recordTimers.next() <= e.now:
			e.advanceRecord(e.recordTimers[0])
		case len(e.sweeps) > 0:
			e.sweep(1)
		default:
			return
		}
	}
}

// Drain returns the output since the last Drain. It is valid until the next
// call that takes the time.
func (e *Engine) Drain() Output {
	out := e.out
	e.out = Output{reuse(out.Changes), reuse(out.Sends), reuse(out.Events)}
	return out
}

// reuse keeps a buffer unless a burst made it large.
func reuse[T Change | Send | Event](s []T) []T {
	if cap(s) > 4096 {
		return nil
	}
	return s[:0]
}

func (e *Engine) emit(ev Event) {
	ev.Time = e.epoch.Add(e.now)
	e.out.Events = append(e.out.Events, ev)
}

// left returns the seconds until t, to a tenth.
func (e *Engine) left(t instant) float64 {
	if t <= e.now || t == never {
		return 0
	}
	return float64((t - e.now).Round(100*time.Millisecond).Milliseconds()) / 1000
}
