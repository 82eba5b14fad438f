package loop

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/snoop"
)

// turnTime is how long the engine serves one port before the next gets its turn.
const turnTime = 200 * time.Microsecond

// messageStats counts a port's control messages.
type messageStats struct {
	invalid [igmp.NumErrors]atomic.Uint64 // by its reader
	refused [snoop.NumRefusals]uint64
	valid   [2][igmp.Hello + 1][igmp.V3 + 1]uint64
}

// Inbox takes the control frames of one interface, from one goroutine.
type Inbox struct {
	loop *Loop
	port *port
	turn turn
}

// turn is an inbox's claim on the engine. Its reader waits for it to be served
// before it reads on. So the engine's queue is a round robin, and a port that
// floods fills only its own socket.
type turn struct {
	inbox    *Inbox
	messages []message // those not yet served
	served   chan struct{}
}

// OpenInbox returns the inbox for a port's new interface.
func (l *Loop) OpenInbox(id int) (*Inbox, error) {
	in := &Inbox{loop: l}
	in.turn = turn{inbox: in, served: make(chan struct{}, 1)}
	return in, l.do(func(time.Time) {
		in.port = l.byID[id]
		in.port.inbox = in
	})
}

// messageLists are pooled, so that idle ports hold none.
var messageLists = sync.Pool{New: func() any { return new([]message) }}

// Judge parses classified frames, has the engine judge them, and narrows each
// verdict's Ports to where its frame goes. It sets readdressed to those of them
// that snoop.Verdict names so. Only the judging runs on the loop.
func (in *Inbox) Judge(frames []fdb.Frame, verdicts []fdb.Verdict, readdressed []fdb.PortSet) {
	list := messageLists.Get().(*[]message)
	messages := (*list)[:0]
	for i := range frames {
		v := &verdicts[i]
		m, err := parse(&frames[i], v)
		m.readdressed = &readdressed[i]
		v.Ports, readdressed[i] = fdb.PortSet{}, fdb.PortSet{}
		switch reason, _ := errors.AsType[igmp.Error](err); {
		case err == nil:
			messages = append(messages, m)
		case v.Class == fdb.Control:
			in.port.messages.invalid[reason].Add(1)
		}
	}
	if len(messages) > 0 {
		in.turn.messages = messages
		in.loop.turns <- &in.turn
		select {
		case <-in.turn.served:
		case <-in.loop.stopped:
		}
	}
	clear(messages)
	*list = messages
	messageLists.Put(list)
}

func (l *Loop) serve(t *turn) {
	p := t.inbox.port
	if p.inbox != t.inbox { // the interface went meanwhile
		t.messages = nil
	}
	start := time.Now()
	for now := start; len(t.messages) > 0 && now.Sub(start) < turnTime; now = time.Now() {
		l.receive(now, &t.messages[0], p)
		t.messages = t.messages[1:]
	}
	l.out.Journal.Touch()
	l.apply() // before the reports go on, and bring the streams
	if len(t.messages) > 0 {
		l.turns <- t // it has room for every port's
	} else {
		t.served <- struct{}{}
	}
}

func (l *Loop) receive(now time.Time, m *message, p *port) {
	if l.hasGoneRound(now, m, p) {
		return
	}
	if m.topologyChange {
		l.engine.TopologyChange(now, m.Port)
		return
	}
	if tpid := m.verdict.Tag.TPID; tpid != 0 {
		l.serviceTags[m.VLAN] = tpid == fdb.TPIDService
	}
	p.repeats.note(now, m)
	stats := &p.messages
	stats.valid[snoop.FamilyOf(m.Source)][m.Kind][m.Version]++
	verdict := l.engine.Receive(now, &m.Input)
	for why, n := range verdict.Refused {
		stats.refused[why] += uint64(n)
	}
	m.verdict.Ports = m.allowed.And(portSet(verdict.To).With(int(m.Port), l.reflects(m, verdict)))
	*m.readdressed = m.allowed.And(portSet(verdict.Readdressed))
}

// reflects reports whether a message would go back out of its own port, if that is a hairpin port.
// Other hosts behind it need the queries, and a router there the reports.
func (l *Loop) reflects(m *message, verdict snoop.Verdict) bool {
	if !m.allowed.Has(int(m.Port)) || verdict.Refused != [snoop.NumRefusals]int{} {
		return false
	}
	routers := l.out.Table.VLAN(m.VLAN).Multicast[snoop.FamilyOf(m.Source)].Routers
	return m.Kind != igmp.Report && m.Kind != igmp.Leave || routers.Has(int(m.Port))
}

func (s *messageStats) invalidCounts() (counts [igmp.NumErrors]uint64) {
	for reason := range counts {
		counts[reason] = s.invalid[reason].Load()
	}
	return counts
}
