package sim

import (
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

const (
	olderQuerierTime = 260 * time.Second
	v1Response       = 10 * time.Second
	// A host's answer is taken to be on the wire this long before its time is up.
	answerLead = 10 * time.Millisecond
	// FirstReport is the longest that an IGMPv1 or IGMPv2 host holds back the report of a join.
	FirstReport = 12 * time.Millisecond
)

// stack is the host side of the protocol, as Linux has it. It is written apart
// from the engine's own.
type stack struct {
	node   *Node
	forced igmp.Version
	send   func(*frame)

	v1Until, v2Until time.Duration
	general          alarm
	groups           []*joined
}

type joined struct {
	address netip.Addr
	snoop.Filter
	answer       alarm
	reportedLast bool
}

func (s *stack) version() igmp.Version {
	switch now := s.node.net.now; {
	case s.v1Until > now:
		return igmp.V1
	case s.v2Until > now:
		return min(s.forced, igmp.V2)
	}
	return s.forced
}

func (s *stack) reset() { *s = stack{node: s.node, forced: s.forced, send: s.send} }

func (s *stack) find(group netip.Addr) *joined {
	for _, g := range s.groups {
		if g.address == group {
			return g
		}
	}
	return nil
}

func (s *stack) say(m igmp.Message) { s.send(s.node.frame(s.node.Address, m)) }

func (s *stack) sayRecords(records ...igmp.Record) {
	if len(records) > 0 && s.version() == igmp.V3 {
		s.say(igmp.Message{Kind: igmp.Report, Version: igmp.V3, Records: records})
	}
}

// announce sends a change of state twice, unless it has changed again.
func (s *stack) announce(rec igmp.Record) {
	state := s.find(rec.Group)
	s.sayRecords(rec)
	s.node.after(s.delay(time.Second), func() {
		if s.find(rec.Group) == state {
			s.sayRecords(rec)
		}
	})
}

func (s *stack) delay(limit time.Duration) time.Duration {
	return s.node.net.between(time.Millisecond, max(limit-answerLead, time.Millisecond))
}

func (s *stack) join(group netip.Addr, f snoop.Filter) {
	g := &joined{address: group, Filter: f}
	s.groups = append(s.groups, g)
	if s.version() == igmp.V3 {
		s.announce(g.record(igmp.Allow, igmp.ToExclude))
		return
	}
	report := func() {
		s.answer(g)
		s.answerWithin(g, 10*time.Second)
	}
	if s.node.net.Family == snoop.MLD {
		report()
		return
	}
	s.node.set(&g.answer, s.node.net.between(FirstReport/2, FirstReport), report) // another's report cancels both
}

func (s *stack) leave(g *joined) {
	s.groups = slices.DeleteFunc(s.groups, func(o *joined) bool { return o == g })
	g.answer = alarm{}
	switch {
	case s.version() == igmp.V3 && g.Exclude:
		s.announce(igmp.Record{Type: igmp.ToInclude, Group: g.address})
	case s.version() == igmp.V3:
		s.announce(igmp.Record{Type: igmp.Block, Group: g.address, Sources: g.Sources})
	case s.version() == igmp.V2 && g.reportedLast:
		s.say(igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: g.address})
	}
}

func (g *joined) record(include, exclude igmp.RecordType) igmp.Record {
	if g.Exclude {
		return igmp.Record{Type: exclude, Group: g.address, Sources: g.Sources}
	}
	return igmp.Record{Type: include, Group: g.address, Sources: g.Sources}
}

func (s *stack) answer(g *joined) {
	if s.version() == igmp.V3 {
		s.sayRecords(g.record(igmp.IsInclude, igmp.IsExclude))
		return
	}
	g.reportedLast = true
	s.say(igmp.Message{Kind: igmp.Report, Version: s.version(), Group: g.address})
}

func (s *stack) answerWithin(g *joined, limit time.Duration) {
	if !g.answer.running() || g.answer.at > s.node.net.now+limit-answerLead {
		s.node.set(&g.answer, s.delay(limit), func() { s.answer(g) })
	}
}

func (s *stack) answerAll() {
	var records []igmp.Record
	for _, g := range s.groups {
		records = append(records, g.record(igmp.IsInclude, igmp.IsExclude))
	}
	s.sayRecords(records...)
}

// silences reports whether a group's members take the frame for their own report (RFC 2236 3).
func (f *frame) silences() bool {
	return f.Kind == igmp.Report && f.Version != igmp.V3 && f.Destination == f.Group
}

func (s *stack) hear(f *frame) {
	switch {
	case f.Kind == igmp.Query && (f.Destination.IsMulticast() || f.Destination == s.node.Address):
		s.hearQuery(f)
	case f.silences():
		if g := s.find(f.Group); g != nil {
			g.answer, g.reportedLast = alarm{}, false
		}
	}
}

func (s *stack) hearQuery(q *frame) {
	n := s.node.net
	switch q.Version {
	case igmp.V1:
		s.v1Until = n.now + olderQuerierTime
	case igmp.V2:
		s.v2Until = n.now + olderQuerierTime
	}
	limit := q.MaxResponse
	switch {
	case s.version() == igmp.V1 && q.Group.IsValid():
		return // RFC 1112 knows no such query
	case s.version() == igmp.V1:
		limit = v1Response
	case s.version() == igmp.V3 && !q.Group.IsValid():
		// For MLD Linux starts the timer anew, even if that puts the answer off.
		d := s.delay(limit)
		if !s.general.running() || n.now+d < s.general.at || n.Family == snoop.MLD {
			s.node.set(&s.general, d, s.answerAll)
		}
		return
	}
	for _, g := range s.groups {
		asked := len(q.Sources) == 0 || s.version() != igmp.V3 || slices.ContainsFunc(q.Sources, g.Wants)
		if asked && (!q.Group.IsValid() || q.Group == g.address) {
			s.answerWithin(g, limit)
		}
	}
}

// Host is a running host. It sends to every group, and receives what it has joined.
type Host struct {
	*Node
	Silent bool // its firewall lets no IGMP or MLD in

	stack stack
}

// Host adds a host that speaks no newer version than the one given.
func (n *Network) Host(name string, version igmp.Version) *Host {
	h := &Host{}
	h.Node = n.add(name, n.Address(100+len(n.hosts)), h)
	h.stack = stack{node: h.Node, forced: version, send: func(f *frame) { h.flood(nil, f) }}
	h.running = true
	n.hosts = append(n.hosts, h)
	return h
}

// Join joins a group for some senders, or without any for all.
func (h *Host) Join(group int, senders ...*Node) {
	h.join(group, snoop.Filter{Exclude: len(senders) == 0}, senders)
}

func (h *Host) join(group int, f snoop.Filter, senders []*Node) {
	for _, s := range senders {
		f.Sources = append(f.Sources, s.Address)
	}
	slices.SortFunc(f.Sources, netip.Addr.Compare)
	h.net.note("%s joins %v %+v", h.Name, h.net.Group(group), f)
	h.stack.join(h.net.Group(group), f)
	h.net.judge.rewire()
}

// Leave leaves a group.
func (h *Host) Leave(group int) {
	h.net.note("%s leaves %v", h.Name, h.net.Group(group))
	h.stack.leave(h.stack.find(h.net.Group(group)))
	h.net.judge.rewire()
}

// Announce broadcasts a frame, as a migrated VM does, from which switches learn its place.
func (h *Host) Announce() {
	for _, p := range h.ports {
		p.reach(h.vlan, func(in *Port) {
			if sw, ok := in.Node.device.(*Switch); ok {
				sw.learn(in, h.Node, h.vlan)
			}
		})
	}
}

func (h *Host) wants(s stream) bool {
	g := h.stack.find(s.group)
	return g != nil && g.Wants(s.source)
}

func (h *Host) receive(_ *Port, f *frame) {
	if !h.Silent {
		h.stack.hear(f)
	}
}

func (*Host) passes(*Port, stream) bool { return true }
func (*Host) linkChanged(*Port)         {} // Linux repeats no join when its carrier returns
func (*Host) start()                    {}
func (h *Host) stop()                   { h.stack.reset() }
