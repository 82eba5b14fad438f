package sim

import (
	"net/netip"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

// The defaults of RFC 3376 section 8.
const (
	queryInterval    = 125 * time.Second
	responseInterval = 10 * time.Second
	membershipTime   = 260 * time.Second
	otherQuerierTime = 255 * time.Second
	lastMemberTime   = 2 * time.Second
	helloInterval    = 30 * time.Second
)

func query(version igmp.Version, group netip.Addr, response time.Duration) igmp.Message {
	m := igmp.Message{Kind: igmp.Query, Version: version, Group: group, MaxResponse: response}
	if version == igmp.V3 {
		m.Robustness, m.Interval = 2, queryInterval
	}
	return m
}

// records returns a report or a leave as version 3 records.
func (f *frame) records() []igmp.Record {
	switch {
	case f.Kind == igmp.Leave:
		return []igmp.Record{{Type: igmp.ToInclude, Group: f.Group}}
	case f.Kind == igmp.Report && f.Version != igmp.V3:
		return []igmp.Record{{Type: igmp.IsExclude, Group: f.Group}}
	}
	return f.Records
}

// lease is a membership in a model router or bridge.
type lease struct {
	alarm
	lowered bool // by a specific query
}

func (node *Node) renew(l *lease) {
	node.net.judge.changed = node.net.judge.changed || !l.running()
	l.lowered = false
	node.set(&l.alarm, membershipTime, node.net.judge.touch)
}

func (node *Node) lower(l *lease, to time.Duration) {
	if l != nil && l.at > node.net.now+to {
		l.lowered = true
		node.set(&l.alarm, to, node.net.judge.touch)
	}
}

// Router behaves as FRR does: it ignores 0.0.0.0, and its kernel is a member of
// the group that reports go to. It sends every group that it has heard of a member
// for, and wants every stream of the hosts.
type Router struct {
	*Node
	Version igmp.Version
	Hellos  bool
	Mute    bool // its kernel reports no group

	stack         stack
	next          alarm
	other         alarm // runs while another is the querier
	leases        map[stream]*lease
	v1Until       map[netip.Addr]time.Duration
	lastStart     time.Duration
	startupDue    bool
	bridgeChecked time.Duration // when a Linux bridge's specific query last came
}

// Router adds a router, which has yet to start.
func (n *Network) Router(name string, address int, version igmp.Version) *Router {
	r := &Router{Version: version}
	r.Node = n.add(name, n.Address(address), r)
	r.stack = stack{node: r.Node, forced: igmp.V3, send: func(f *frame) { r.flood(nil, f) }}
	n.routers = append(n.routers, r)
	return r
}

func (r *Router) start() {
	r.leases, r.v1Until = map[stream]*lease{}, map[netip.Addr]time.Duration{}
	r.lastStart, r.startupDue = r.net.now, true
	if !r.Mute {
		r.stack.join(r.net.pick(allRouters4, allRouters6), snoop.Filter{Exclude: true})
	}
	r.query()
	if r.Hellos {
		r.after(r.net.between(0, 5*time.Second), r.hello)
	}
}

func (r *Router) stop() {
	r.stack.reset()
	r.next, r.other = alarm{}, alarm{}
}

// silenced reports whether it runs, and has lost the election.
func (r *Router) silenced() bool { return r.other.running() }

func (r *Router) say(m igmp.Message) {
	f := r.frame(r.Address, m)
	r.flood(nil, f)
	r.stack.hear(f)
}

func (r *Router) hello() {
	r.say(igmp.Message{Kind: igmp.Hello, Period: helloInterval * 7 / 2})
	r.after(helloInterval, r.hello)
}

func (r *Router) query() {
	r.say(query(r.Version, netip.Addr{}, responseInterval))
	wait := queryInterval
	if r.startupDue {
		wait, r.startupDue = queryInterval/4, false
	}
	r.set(&r.next, wait, r.query)
}

func (r *Router) receive(_ *Port, f *frame) {
	r.stack.hear(f)
	switch {
	case f.Source.IsUnspecified() || !f.Destination.IsMulticast():
	case f.Kind == igmp.Query && !f.Group.IsValid():
		if f.Source.Less(r.Address) {
			r.next, r.startupDue = alarm{}, false
			r.set(&r.other, otherQuerierTime, r.query)
		}
	case f.Kind == igmp.Query && !f.Suppress:
		if _, ok := f.sender.device.(*Bridge); ok {
			r.bridgeChecked = r.net.now
		}
		if len(f.Sources) == 0 {
			r.lower(r.leases[stream{group: f.Group}], lastMemberTime)
		}
		for _, source := range f.Sources {
			r.lower(r.leases[stream{group: f.Group, source: source}], lastMemberTime)
		}
	default:
		for _, rec := range f.records() {
			r.hearRecord(f, rec)
		}
	}
}

// hearRecord takes an exclude list as a wish for every source.
func (r *Router) hearRecord(f *frame, rec igmp.Record) {
	if f.Version == igmp.V1 {
		r.v1Until[rec.Group] = r.net.now + membershipTime
	}
	switch rec.Type {
	case igmp.IsExclude, igmp.ToExclude:
		r.hold(stream{group: rec.Group})
	case igmp.ToInclude:
		r.check(stream{group: rec.Group})
	}
	for _, source := range rec.Sources {
		switch key := (stream{group: rec.Group, source: source}); rec.Type {
		case igmp.IsInclude, igmp.ToInclude, igmp.Allow:
			r.hold(key)
		case igmp.Block:
			r.check(key)
		}
	}
}

func (r *Router) hold(key stream) {
	if r.leases[key] == nil {
		r.leases[key] = &lease{}
	}
	r.renew(r.leases[key])
}

// check asks twice after a leave. Once answered, version 2 stops and version 3 sets the S flag.
func (r *Router) check(key stream) {
	l := r.leases[key]
	if l == nil || !l.running() || l.lowered || r.silenced() || r.Version == igmp.V1 || r.v1Until[key.group] > r.net.now {
		return
	}
	m := query(r.Version, key.group, time.Second)
	if key.source.IsValid() && r.Version == igmp.V3 {
		m.Sources = []netip.Addr{key.source}
	}
	r.lower(l, lastMemberTime)
	r.say(m)
	r.after(time.Second, func() {
		m.Suppress = !l.lowered
		if l.lowered || r.Version == igmp.V3 {
			r.say(m)
		}
	})
}

func (r *Router) lease(s stream) *lease {
	specific, general := r.leases[stream{group: s.group, source: s.source}], r.leases[stream{group: s.group}]
	if general == nil || specific != nil && specific.running() {
		return specific
	}
	return general
}

func (r *Router) passes(_ *Port, s stream) bool {
	l := r.lease(s)
	return l != nil && l.running()
}

func (*Router) linkChanged(*Port) {}
