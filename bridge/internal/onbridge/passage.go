package onbridge

import (
	"slices"
	"time"

	"snoopd/bpf"
	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/loop"
	"snoopd/fdb"
	"snoopd/igmp"
)

const (
	// gatherTime is how long the bridge is given to send a query out of every port that it will.
	gatherTime = 10 * time.Millisecond
	// passageTime is how long after a frame a copy of it may come. A later one is of the frame's next sending.
	passageTime = 500 * time.Millisecond
)

// passage is one control frame's way across the bridge.
type passage struct {
	frame   fdb.Frame
	verdict fdb.Verdict // until the engine has heard the frame, its Ports are all that the frame may go to
	began   time.Time

	taken    bool // the daemon forwards it, in place of the bridge
	recorded bool // for `snoopd capture`

	// An announcement is gathered: the engine hears it only once it is known where the bridge has sent it.
	gathering bool
	reached   fdb.PortSet
	held      []fdb.Frame // the copies that wait for the engine

	heard       bool
	readdressed fdb.PortSet
}

// worker follows the passages of the frames that came in by one port, and has the engine hear each frame once.
type worker struct {
	*listener
	queue *portQueue

	passages  recent[*passage]
	gathering []*passage // oldest first
}

func (w *worker) run() {
	var due <-chan time.Time
	for {
		select {
		case <-w.queue.quit:
			return
		case <-w.queue.arrived:
		case <-due:
		}

		w.serve(w.queue.take(nil), time.Now())

		due = nil
		if len(w.gathering) > 0 {
			due = time.After(gatherTime)
		}
	}
}

// serve takes the arrivals first, since the engine's verdict on a frame decides on its copies.
func (w *worker) serve(batch []item, now time.Time) {
	var arrivals []*passage
	for _, it := range batch {
		if it.served != nil || it.Kind >= bpf.Left {
			continue
		}
		if p := w.arrive(it, now); p != nil {
			arrivals = append(arrivals, p)
		}
	}
	w.hear(arrivals)

	for _, it := range batch {
		switch {
		case it.served != nil:
			w.endGathering(now.Add(gatherTime))
			close(it.served)
		case it.orphan:
			w.leaveAsOrphan(it, now)
		case it.Kind >= bpf.Left:
			w.leave(it, now)
		}
	}

	w.endGathering(now)
}

// arrive begins a passage, and returns it if the engine is to hear its frame at once. Otherwise it returns nil.
func (w *worker) arrive(it item, now time.Time) *passage {
	p := w.begin(it.Frame, it.hash, now)
	p.taken = it.Kind == bpf.Taken

	// The firewall or a port's lock may yet drop an announcement. It must then elect no querier, and make no router port.
	if it.Message != bpf.Announcement || it.Kind != bpf.Arrived || w.inEffect.Load().mode == Watch {
		return p
	}
	if _, err := loop.ParsePacket(it.Data); err != nil { // the engine only counts it
		return p
	}

	w.gather(p)
	return nil
}

func (w *worker) begin(frame fdb.Frame, hash uint64, now time.Time) *passage {
	p := &passage{frame: frame, began: now}
	p.frame.Port = w.queue.Port
	w.table.Classify(&p.frame, &p.verdict)

	w.passages.put(hash, p)
	return p
}

func (w *worker) gather(p *passage) {
	p.gathering = true
	w.gathering = append(w.gathering, p)
}

// leave takes a copy that the bridge has sent to a port.
func (w *worker) leave(it item, now time.Time) {
	p, isKnown := w.passages.get(it.hash)
	if !isKnown || (!p.gathering && (!p.heard || now.Sub(p.began) > passageTime)) {
		p = w.beginLate(it, now, isKnown && !p.heard)
	}

	switch {
	case p.gathering:
		p.reached = p.reached.With(it.Port, true)
		if it.Kind == bpf.Held {
			p.held = append(p.held, it.Frame)
		}
	case it.Kind == bpf.Held && !p.taken:
		w.release(p, it.Frame)
	}
}

// beginLate begins a passage at a copy, for a frame whose arrival a filter has hidden, or a shaper has held up for long.
func (w *worker) beginLate(it item, now time.Time, recorded bool) *passage {
	frame := it.Frame
	if settings := w.table.Settings(); settings.VLANAware && frame.Tag.VID() == 0 {
		frame.Tag = fdb.Tag{TPID: fdb.TPIDCustomer, TCI: settings.Ports[it.Port].VLAN}
	}

	p := w.begin(frame, it.hash, now)
	p.recorded = recorded
	if it.Message == bpf.Announcement {
		w.gather(p)
	} else {
		w.hear([]*passage{p})
	}
	return p
}

// endGathering has the engine hear the announcements that have had their time, and that got anywhere.
func (w *worker) endGathering(now time.Time) {
	for len(w.gathering) > 0 && now.Sub(w.gathering[0].began) >= gatherTime {
		p := w.gathering[0]
		w.gathering = w.gathering[1:]

		p.gathering = false
		p.verdict.Ports = p.verdict.Ports.And(p.reached)
		if p.reached.Empty() {
			w.record(p, fdb.PortSet{})
			continue
		}

		w.hear([]*passage{p})
		for _, held := range p.held {
			w.release(p, held)
		}
		p.held = nil
	}
}

// hear gives frames to the engine, and forwards those that were taken.
func (w *worker) hear(passages []*passage) {
	if len(passages) == 0 {
		return
	}

	l := w.inEffect.Load()
	frames := make([]fdb.Frame, len(passages))
	verdicts := make([]fdb.Verdict, len(passages))
	readdressed := make([]fdb.PortSet, len(passages))
	for i, p := range passages {
		frames[i] = p.frame
		verdicts[i] = p.verdict
	}

	w.queue.Handle(frames, verdicts, readdressed)

	for i, p := range passages {
		flooded := p.verdict.Ports
		p.heard = true
		p.verdict.Ports = verdicts[i].Ports
		p.readdressed = readdressed[i]
		if p.taken {
			w.forward(p)
		}

		switch {
		case l.mode == Watch:
			w.record(p, fdb.PortSet{}) // where the bridge has sent it is not seen
		case p.verdict.Class == fdb.Notice:
			w.record(p, flooded)
		default:
			w.record(p, p.verdict.Ports)
		}
	}
}

// forward sends a frame straight out of the ports of its verdict.
func (w *worker) forward(p *passage) {
	v := &p.verdict
	w.table.Settings().Fit(&p.frame, v)
	w.deps.Outlets.CountTooBig(v.TooBig)

	for port := range v.Ports.All {
		out := fdb.Frame{Port: port, Data: p.frame.Data}
		if !v.Untagged.Has(port) {
			out.Tag = v.Tag
		}
		w.release(p, out)
	}
}

// release sends a copy out of its port, if the engine has said so.
func (w *worker) release(p *passage, out fdb.Frame) {
	if !p.verdict.Ports.Has(out.Port) {
		return
	}

	if p.readdressed.Has(out.Port) {
		out.Data = slices.Clone(out.Data)
		datapath.Readdress(out.Data)
	}
	w.send(out)
}

func (w *worker) send(out fdb.Frame) {
	w.deps.Outlets.Send(out.Port, afpacket.WithTag(out.Data, out.Tag))
}

func (w *worker) record(p *passage, out fdb.PortSet) {
	if p.recorded || p.verdict.Class == fdb.Plain || !datapath.IsWorthRecording(&p.frame) {
		return
	}
	p.recorded = true

	record := datapath.RecordOf(&p.frame, out, p.began)
	record.Readdressed = p.readdressed.And(out)
	w.deps.Recorder.Control(record)
}

// leaveAsOrphan takes a frame that came in by no port: the bridge's own query, the
// frame of a member that is no port, or one that this machine sent straight out of a member.
func (w *worker) leaveAsOrphan(it item, now time.Time) {
	maySilence := it.Message == bpf.OldReport && it.Origin != bpf.FromLocal
	if it.Kind == bpf.Held && !maySilence {
		w.send(it.Frame)
	}

	packet, err := loop.ParsePacket(it.Data)
	if err != nil || packet.Kind != igmp.Query {
		return
	}

	record := datapath.RecordOf(&it.Frame, fdb.PortSet{}, now)
	record.Own = true
	w.deps.Recorder.Control(record)

	var v fdb.Verdict
	w.table.Classify(&it.Frame, &v)
	family := linuxbridge.FamilyOf(packet.Source)
	if !packet.Group.IsValid() {
		w.ledger.noteQuery(now, it.Port, v.VLAN, family)
	}

	// An engine that may not query has to know that the bridge does. The bridge sends one copy to its own device.
	if it.Port == w.queue.Port && !w.inEffect.Load().protocol(family).Querier {
		w.hear([]*passage{{frame: it.Frame, verdict: v, recorded: true}})
	}
}
