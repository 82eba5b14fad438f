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

// Inbox takes the control frames of one interface, from the one goroutine that reads them.
type Inbox struct {
	loop *Loop
	port *port
	turn turn
}

// turn is an inbox's place in the engine's queue. The inbox's reader waits for it to be
// served before it reads on. So ports are served round robin, and a port that is flooded
// with control frames fills only its own socket.
type turn struct {
	inbox    *Inbox
	messages []message // those not yet served
	served   chan struct{}
}

// messageStats counts a port's control messages.
type messageStats struct {
	invalid [igmp.NumErrors]atomic.Uint64 // the port's reader counts these, outside the loop
	refused [snoop.NumRefusals]uint64
	valid   validCounts
}

// validCounts counts valid control messages by family, kind and version.
type validCounts = [snoop.MLD + 1][igmp.Hello + 1][igmp.V3 + 1]uint64

func (s *messageStats) invalidCounts() (counts [igmp.NumErrors]uint64) {
	for reason := range counts {
		counts[reason] = s.invalid[reason].Load()
	}
	return counts
}

// OpenInbox returns the inbox for a port's new interface.
func (l *Loop) OpenInbox(id int) (*Inbox, error) {
	in := &Inbox{loop: l}
	in.turn = turn{inbox: in, served: make(chan struct{}, 1)}

	err := l.do(func(time.Time) {
		in.port = l.byID[id]
		in.port.inbox = in
	})
	return in, err
}

// messageLists are pooled, so that idle ports hold none.
var messageLists = sync.Pool{New: func() any { return new([]message) }}

// Handle gives the engine a batch of classified control frames. It narrows each verdict's Ports to
// where the engine forwards that frame, and sets readdressed to the ports among those that
// are in snoop.Verdict.Readdressed. The frames are parsed on the caller's goroutine.
func (in *Inbox) Handle(frames []fdb.Frame, verdicts []fdb.Verdict, readdressed []fdb.PortSet) {
	list := messageLists.Get().(*[]message)
	messages := (*list)[:0]

	for i := range frames {
		v := &verdicts[i]
		m, err := parse(&frames[i], v)
		m.readdressed = &readdressed[i]

		// A frame goes nowhere unless the engine says so.
		v.Ports = fdb.PortSet{}
		readdressed[i] = fdb.PortSet{}

		switch {
		case err == nil:
			messages = append(messages, m)
		case v.Class == fdb.Control:
			reason, _ := errors.AsType[igmp.Error](err)
			in.port.messages.invalid[reason].Add(1)
		}
	}

	if len(messages) > 0 {
		in.takeTurn(messages)
	}

	clear(messages)
	*list = messages
	messageLists.Put(list)
}

// takeTurn queues the messages for the engine, and waits until all are served or the loop has stopped.
func (in *Inbox) takeTurn(messages []message) {
	in.turn.messages = messages
	in.loop.turns <- &in.turn

	select {
	case <-in.turn.served:
	case <-in.loop.stopped:
	}
}

// serve gives the engine a turn's messages for up to turnTime, and queues the turn again if some are left.
func (l *Loop) serve(t *turn) {
	p := t.inbox.port
	if p.inbox != t.inbox { // the interface has gone since the frames were read
		t.messages = nil
	}

	start := time.Now()
	for now := start; len(t.messages) > 0 && now.Sub(start) < turnTime; now = time.Now() {
		l.receive(now, &t.messages[0], p)
		t.messages = t.messages[1:]
	}

	// The table must be ready before the reader forwards the reports, since a router then starts the streams.
	l.deps.Journal.Touch()
	l.apply()

	if len(t.messages) > 0 {
		l.turns <- t // never blocks: see maxTurns
	} else {
		t.served <- struct{}{}
	}
}

// receive gives the engine one message, and notes where its frame goes.
func (l *Loop) receive(now time.Time, m *message, p *port) {
	if l.deps.Witness != nil && !m.topologyChange {
		l.deps.Witness.Heard(now, &m.Input)
		m.treatAsCopy()
	}

	if l.hasLooped(now, m, p) {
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
	p.messages.valid[snoop.FamilyOf(m.Source)][m.Kind][m.Version]++

	verdict := l.engine.Receive(now, &m.Input)
	for reason, n := range verdict.Refused {
		p.messages.refused[reason] += uint64(n)
	}

	to := portSet(verdict.To).With(int(m.Port), l.hairpins(m, verdict)).Or(l.unheardRouters(m, verdict))
	m.verdict.Ports = m.allowed.And(to)
	*m.readdressed = m.allowed.And(portSet(verdict.Readdressed))
}

// treatAsCopy prepares a query that has been forwarded already, to the allowed ports.
func (m *message) treatAsCopy() {
	switch {
	case m.Kind != igmp.Query:
	case m.Group.IsValid():
		m.Suppress = true // its answers may have been served before it, so it must lower no timer
	default:
		reached := m.allowed
		m.Unreached = func(p snoop.Port) bool { return !reached.Has(int(p)) }
	}
}

// hairpins reports whether a message goes back out of its ingress port, which only a hairpin port allows.
// Other hosts behind that port need the queries, and a router there needs the reports and leaves.
func (l *Loop) hairpins(m *message, verdict snoop.Verdict) bool {
	if !m.allowed.Has(int(m.Port)) || verdict.Refused != [snoop.NumRefusals]int{} {
		return false
	}
	if m.Kind != igmp.Report && m.Kind != igmp.Leave {
		return true
	}

	routers := l.deps.Table.VLAN(m.VLAN).Multicast[snoop.FamilyOf(m.Source)].Routers
	return routers.Has(int(m.Port))
}
