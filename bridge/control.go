package bridge

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/igmp/mld"
	"snoopd/snoop"
)

// turnTime is how long the engine serves one port before the next gets its turn.
const turnTime = 200 * time.Microsecond

// message is a parsed control frame.
type message struct {
	snoop.Input
	topologyChange bool
	slot           int
	verdict        fdb.Verdict // the engine narrows Ports to where the frame goes
}

// turn is a port's claim on the engine. Each port has one, and waits for it to
// be served before it reads on. So the engine's queue is a round robin, and a
// port that floods fills only its own socket.
type turn struct {
	wire     *wire
	messages []message // those not yet served
	served   chan struct{}
}

func (s *Switch) startReaders(w *wire) {
	t := &turn{wire: w, served: make(chan struct{}, 1)}
	w.readers.Go(func() {
		w.control.serve(&w.stats.unreadable, func(b *batch) bool {
			s.control(t, b)
			return false
		})
	})
	if w.data != nil {
		w.readers.Go(func() { w.data.serve(&w.stats.unreadable, func(b *batch) bool { return s.forward(w, b) }) })
	}
}

// control parses a batch, has the engine judge it and forwards it. Only the
// judging runs on the engine's goroutine.
func (s *Switch) control(t *turn, b *batch) {
	w, messages := t.wire, b.messages[:0]
	for i := range b.n {
		f := &b.slots[i]
		if f.Port = w.port; s.kernel != nil {
			f.Data, _ = fdb.Untag(f.Data)
			f.Data, f.Tag = fdb.Untag(f.Data)
		}
		m := message{slot: i}
		s.table.Classify(&f.Frame, &m.verdict)
		switch err := m.parse(&f.Frame); {
		case err == nil:
			messages = append(messages, m)
		case m.verdict.Class == fdb.Control:
			reason, _ := errors.AsType[igmp.Error](err)
			w.stats.invalid[reason].Add(1)
		}
	}
	if len(messages) == 0 {
		return
	}
	t.messages = messages
	s.turns <- t
	select {
	case <-t.served:
	case <-s.stopped:
		return
	}
	settings := s.table.Settings()
	for i := range messages {
		if m := &messages[i]; m.verdict.Class == fdb.Control {
			settings.Fit(&b.slots[m.slot].Frame, &m.verdict)
			s.wires.countTooBig(m.verdict.TooBig)
			b.queue(m.slot, &m.verdict)
		}
	}
	clear(messages)
	b.flush(&s.wires)
}

// parse fills in a message whose frame is classified.
func (m *message) parse(f *fdb.Frame) (err error) {
	if m.verdict.Class != fdb.Control && m.verdict.Class != fdb.Notice {
		return igmp.ErrNotControl
	}
	m.Port, m.VLAN, m.MAC = snoop.Port(f.Port), m.verdict.VLAN, [6]byte(f.Data[6:])
	payload := f.Data[fdb.HeaderLen:]
	switch binary.BigEndian.Uint16(f.Data[12:]) {
	case fdb.TypeIPv4:
		if m.Packet, err = igmp.Parse(payload); m.ZeroChecksum {
			return igmp.ErrIPChecksum
		}
	case fdb.TypeIPv6:
		m.Packet, err = mld.Parse(payload)
	default:
		if m.topologyChange = isTopologyChange(payload); !m.topologyChange {
			return igmp.ErrNotControl
		}
	}
	if err == nil && m.Kind == igmp.Query && !reachesGroup([6]byte(f.Data), m.Destination) {
		m.Stray = true
	}
	return err
}

// reachesGroup reports whether a group's members take a frame sent to mac (RFC 1112 6.4, RFC 2464 7).
func reachesGroup(mac [6]byte, group netip.Addr) bool {
	b := group.As16()
	want := [6]byte{0x33, 0x33, b[12], b[13], b[14], b[15]}
	if group.Is4() {
		want = [6]byte{0x01, 0x00, 0x5e, b[13] & 0x7f, b[14], b[15]}
	}
	return mac == want || mac == [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
}

// isTopologyChange reads a BPDU from its LLC header on (IEEE 802.1D 9.3).
func isTopologyChange(b []byte) bool {
	const notification, flag = 0x80, 0x01
	if len(b) < 7 || [5]byte(b) != [5]byte{0x42, 0x42, 0x03} {
		return false
	}
	return b[6] == notification || len(b) > 7 && b[7]&flag != 0
}

// serve runs on the engine's goroutine.
func (s *Switch) serve(t *turn) {
	if s.wires[t.wire.port].Load() != t.wire { // the port went meanwhile
		for i := range t.messages {
			t.messages[i].verdict.Ports = fdb.PortSet{}
		}
		t.messages = nil
	}
	start := time.Now()
	for now := start; len(t.messages) > 0 && now.Sub(start) < turnTime; now = time.Now() {
		s.receive(now, &t.messages[0], t.wire.stats)
		t.messages = t.messages[1:]
	}
	s.store.touch()
	s.apply() // before the reports go on, and bring the streams
	if len(t.messages) > 0 {
		s.turns <- t // it has room for every port's
	} else {
		t.served <- struct{}{}
	}
}

func (s *Switch) receive(now time.Time, m *message, stats *stats) {
	if m.topologyChange {
		s.engine.TopologyChange(now, m.Port)
		return
	}
	if m.verdict.Tag.TPID != 0 {
		s.serviceTags[m.VLAN] = m.verdict.Tag.TPID == fdb.TPIDService
	}
	stats.messages[snoop.FamilyOf(m.Source)][m.Kind][m.Version].Add(1)
	verdict := s.engine.Receive(now, &m.Input)
	for why, n := range verdict.Refused {
		if n > 0 {
			stats.refused[why].Add(uint64(n))
		}
	}
	m.verdict.Ports = m.verdict.Ports.And(portSet(verdict.To))
}

func portSet(ports []snoop.Port) (set fdb.PortSet) {
	for _, p := range ports {
		set = set.With(int(p), true)
	}
	return set
}

// send frames and transmits a message of the engine's.
func (s *Switch) send(out snoop.Send) {
	w := s.wires[out.Port].Load()
	if w == nil {
		return
	}
	var tag fdb.Tag
	if out.VLAN != s.settings.Ports[out.Port].VLAN {
		tag = fdb.Tag{TPID: fdb.TPIDCustomer, TCI: out.VLAN}
		if s.serviceTags[out.VLAN] {
			tag.TPID = fdb.TPIDService
		}
	}
	frame, err := appendFrame(make([]byte, vnetLen, 128), w.mac, tag, out)
	if err != nil || w.sender.write(frame) != nil {
		w.stats.drops[fdb.DropTxError].Add(1)
		return
	}
	w.stats.add(&fdb.Counters{TxFrames: 1, TxBytes: uint64(len(frame) - vnetLen)})
}

func appendFrame(b, source []byte, tag fdb.Tag, out snoop.Send) ([]byte, error) {
	const minFrame = 60
	start, build, etherType := len(b), igmp.Build, uint16(fdb.TypeIPv4)
	if out.Source.Is6() {
		build, etherType = mld.Build, fdb.TypeIPv6
	}
	ip, err := build(out.Source, out.Message)
	if err != nil {
		return nil, err
	}
	if out.Source.Is6() {
		b = append(append(b, 0x33, 0x33), ip[36:40]...) // RFC 2464 7
	} else {
		b = append(b, 0x01, 0x00, 0x5e, ip[17]&0x7f, ip[18], ip[19]) // RFC 1112 6.4
	}
	b = append(b, source...)
	if tag.TPID != 0 {
		b = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, tag.TPID), tag.TCI)
	}
	b = append(binary.BigEndian.AppendUint16(b, etherType), ip...)
	return append(b, make([]byte, max(0, start+minFrame-len(b)))...), nil
}
