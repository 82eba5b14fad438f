package afpacket

import (
	"sync/atomic"

	"snoopd/fdb"
)

// Outlet is where a port's frames leave, and are counted.
type Outlet struct {
	Sender *Sender
	Stats  *Stats
}

// Outlets finds each port's, if it has one.
type Outlets [fdb.MaxPorts]atomic.Pointer[Outlet]

// Send sends one frame.
func (o *Outlets) Send(port int, frame []byte) {
	out := o[port].Load()
	switch {
	case out == nil:
	case out.Sender.write(frame, nil) != nil:
		out.Stats.Drop(fdb.DropTxError)
	default:
		out.Stats.Add(&fdb.Counters{TxFrames: 1, TxBytes: uint64(len(frame))})
	}
}

// CountTooBig counts a frame that these ports would have got, but for their MTU.
func (o *Outlets) CountTooBig(ports fdb.PortSet) {
	for port := range ports.All {
		if out := o[port].Load(); out != nil {
			out.Stats.Drop(fdb.DropTooBig)
		}
	}
}

// Stats is what the process counts of a port's frames.
type Stats struct {
	// Frames that never got out of the socket: for want of room, or for an offload.
	Overruns, ControlOverruns, Unreadable atomic.Uint64

	rxFrames, rxBytes, txFrames, txBytes, notLearned atomic.Uint64
	drops                                            [fdb.DropStorm + 1]atomic.Uint64
}

// Drop counts one frame.
func (s *Stats) Drop(reason fdb.Drop) { s.drops[reason].Add(1) }

// Add adds c.
func (s *Stats) Add(c *fdb.Counters) {
	add := func(to *atomic.Uint64, n uint64) {
		if n != 0 {
			to.Add(n)
		}
	}
	add(&s.rxFrames, c.RxFrames)
	add(&s.rxBytes, c.RxBytes)
	add(&s.txFrames, c.TxFrames)
	add(&s.txBytes, c.TxBytes)
	add(&s.notLearned, c.NotLearned)
	for reason := range fdb.Drops {
		add(&s.drops[reason], *c.Dropped(reason))
	}
}

// Counters returns the totals.
func (s *Stats) Counters() fdb.Counters {
	c := fdb.Counters{
		RxFrames: s.rxFrames.Load(), RxBytes: s.rxBytes.Load(), TxFrames: s.txFrames.Load(), TxBytes: s.txBytes.Load(),
		NotLearned: s.notLearned.Load(),
	}
	for reason := range fdb.Drops {
		*c.Dropped(reason) = s.drops[reason].Load()
	}
	return c
}
