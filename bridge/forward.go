package bridge

import (
	"time"

	"snoopd/fdb"
)

// forward is the packet datapath for one batch from one port.
func (s *Switch) forward(w *wire, b *batch) (kept bool) {
	var c fdb.Counters
	var v fdb.Verdict
	now, watching := time.Since(s.started), s.watchers.on.Load()
	for i := range b.n {
		f := &b.slots[i]
		f.Port = w.port
		length := uint64(len(f.Data) + f.Tag.Len())
		c.RxFrames++
		c.RxBytes += length
		if f.truncated {
			w.stats.unreadable.Add(1)
			continue
		}
		s.table.Decide(&f.Frame, now, &v)
		if v.Drop != fdb.NotDropped {
			c.Drops[v.Drop]++
		}
		if v.NotLearned {
			c.NotLearned++
		}
		if v.Moved {
			s.moves.add(fdb.Move{Port: w.port, VLAN: v.VLAN})
		}
		if watching && v.Class == fdb.Stream {
			w.traffic.count(v.Stream, f.segments(), length)
		}
		s.wires.countTooBig(v.TooBig)
		b.queue(i, &v)
	}
	w.stats.add(&c)
	return w.backlog.flush(b, &s.wires)
}
