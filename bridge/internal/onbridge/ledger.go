package onbridge

import (
	"maps"
	"net/netip"
	"sync"
	"time"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/snoop"
)

const (
	// maxSubjects bounds what is remembered of one port between two readings of the bridge's table.
	// What is left out counts as unheard, which errs on the safe side.
	maxSubjects = 1 << 17
	// inTransit is how long a report that snoopd has heard may take to get to the bridge, as through a shaper.
	inTransit = 5 * time.Second
	// refusalIntervals is for how many Query Intervals a dropped query counts, should no other follow.
	refusalIntervals = 3
)

// subject is what a message is about, in the terms of the bridge's table. For a router its Group is the unspecified address.
type subject = linuxbridge.GroupKey

func routerSubject(family fdb.Family) subject {
	return subject{Group: [...]netip.Addr{fdb.IPv4: netip.IPv4Unspecified(), fdb.IPv6: netip.IPv6Unspecified()}[family]}
}

// wire names one protocol on one VLAN of a port.
type wire struct {
	vlan   uint16
	family fdb.Family
}

// ledger remembers when snoopd last heard of each group and router on each port, and when somebody else last queried there.
// It is the loop.Witness. Any goroutine may call it.
type ledger struct {
	inEffect *current
	changed  func() // is told of what the bridge's table will not announce

	localQueried chan struct{} // holds a value once snoopd has queried this machine

	mu    sync.Mutex
	ports [fdb.MaxPorts]portLedger
}

type portLedger struct {
	heard   map[subject]time.Time
	queries map[wire]time.Time
	refused map[wire]time.Time // snoopd's last general query was dropped on its way out, and counts until this time
}

func newLedger(inEffect *current, changed func()) *ledger {
	return &ledger{inEffect: inEffect, changed: changed, localQueried: make(chan struct{}, 1)}
}

// Heard implements loop.Witness.
func (l *ledger) Heard(now time.Time, in *snoop.Input) {
	port := int(in.Port)
	vlan := l.inEffect.Load().tableVLAN(in.VLAN)

	switch in.Kind {
	case igmp.Report, igmp.Leave:
		if in.Group.IsValid() {
			l.note(now, port, subject{VLAN: vlan, Group: in.Group})
		}
		for _, rec := range in.Records {
			l.note(now, port, subject{VLAN: vlan, Group: rec.Group})
		}
	case igmp.Query:
		l.note(now, port, routerSubject(linuxbridge.FamilyOf(in.Source)))
		l.changed() // after a query the bridge may filter, or end an entry
	case igmp.Hello, igmp.Advertisement:
		l.note(now, port, routerSubject(linuxbridge.FamilyOf(in.Source)))
	}
}

func (l *ledger) note(now time.Time, port int, about subject) {
	l.mu.Lock()
	defer l.mu.Unlock()

	p := &l.ports[port]
	if p.heard == nil {
		p.heard = map[subject]time.Time{}
	}
	if _, isKnown := p.heard[about]; isKnown || len(p.heard) < maxSubjects {
		p.heard[about] = now
	}
}

// lastHeard returns the zero Time for what was never heard.
func (l *ledger) lastHeard(port int, about subject) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()

	return l.ports[port].heard[about]
}

// keepOnly forgets the groups that the bridge does not have.
func (l *ledger) keepOnly(table *linuxbridge.Multicast) {
	isGone := func(about subject, at time.Time) bool {
		_, isListed := table.Groups[about]
		return !isListed && !about.Group.IsUnspecified() && table.ReadAt.Sub(at) > inTransit
	}

	for port := range l.ports {
		l.mu.Lock() // a port at a time, since the loop waits meanwhile
		p := &l.ports[port]
		maps.DeleteFunc(p.heard, isGone)
		if len(p.heard) == 0 {
			p.heard = nil // a map never shrinks
		}
		l.mu.Unlock()
	}
}

func (l *ledger) forgetPort(port int) {
	l.mu.Lock()
	defer l.mu.Unlock()

	l.ports[port] = portLedger{}
}

// noteQuery records that a general query which is not snoopd's, and came in by no port, has left by a port.
func (l *ledger) noteQuery(now time.Time, port int, vlan uint16, family fdb.Family) {
	l.mu.Lock()
	defer l.mu.Unlock()

	p := &l.ports[port]
	if p.queries == nil {
		p.queries = map[wire]time.Time{}
	}
	p.queries[wire{vlan, family}] = now
}

// Allows implements loop.Witness. The periodic query is left to the bridge wherever the bridge's own is seen to go.
func (l *ledger) Allows(now time.Time, out *snoop.Send) bool {
	if !out.Periodic {
		return true
	}

	l.mu.Lock()
	defer l.mu.Unlock()

	last := l.ports[out.Port].queries[wire{out.VLAN, linuxbridge.FamilyOf(out.Source)}]
	return now.Sub(last) > out.Message.Interval
}

// Sent implements loop.Witness.
func (l *ledger) Sent(now time.Time, out *snoop.Send, refused bool) {
	if out.Message.Kind != igmp.Query {
		return
	}
	if device := l.inEffect.Load().device(); device != nil && device.number == int(out.Port) {
		signal(l.localQueried)
	}
	if out.Message.Group.IsValid() {
		return
	}

	l.mu.Lock()
	defer l.mu.Unlock()

	p := &l.ports[out.Port]
	on := wire{out.VLAN, linuxbridge.FamilyOf(out.Source)}
	if _, wasRefused := p.refused[on]; refused != wasRefused {
		l.changed()
	}
	if !refused {
		delete(p.refused, on)
		return
	}

	if p.refused == nil {
		p.refused = map[wire]time.Time{}
	}
	p.refused[on] = now.Add(refusalIntervals * out.Message.Interval)
}

// dropsQueries reports whether snoopd's queries of a family are being dropped at a port's egress.
func (l *ledger) dropsQueries(now time.Time, port int, family fdb.Family) bool {
	l.mu.Lock()
	defer l.mu.Unlock()

	for on, until := range l.ports[port].refused {
		if on.family == family && now.Before(until) {
			return true
		}
	}
	return false
}
