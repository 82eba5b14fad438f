package afpacket

import (
	"errors"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"snoopd/fdb"
)

// Outlet is where a port's frames leave, and are counted.
type Outlet struct {
	Sender *Sender
	Stats  *Stats
}

// Outlets holds each port's Outlet by port ID, or nil while the port has no interface.
type Outlets [fdb.MaxPorts]atomic.Pointer[Outlet]

// Send sends one frame on a port, and counts it. It reports whether a filter or a full queue at the port's egress has dropped it.
func (o *Outlets) Send(port int, frame []byte) (refused bool) {
	out := o[port].Load()
	if out == nil {
		return false
	}

	if err := out.Sender.write(frame); err != nil {
		out.Stats.Drop(fdb.DropTxError)
		return errors.Is(err, unix.ENOBUFS)
	}
	out.Stats.Add(&fdb.Counters{TxFrames: 1, TxBytes: uint64(len(frame))})
	return false
}

// CountTooBig counts a frame as dropped on each of the ports whose MTU it exceeds.
func (o *Outlets) CountTooBig(ports fdb.PortSet) {
	for port := range ports.All {
		if out := o[port].Load(); out != nil {
			out.Stats.Drop(fdb.DropTooBig)
		}
	}
}

// Stats is what the process counts of a port's frames.
type Stats struct {
	// These count frames that the process never got from a socket.
	Overruns        atomic.Uint64 // the data socket was full
	ControlOverruns atomic.Uint64 // the control socket was full
	Unreadable      atomic.Uint64 // the frame had an offload that a socket cannot hand over

	rxFrames   atomic.Uint64
	rxBytes    atomic.Uint64
	txFrames   atomic.Uint64
	txBytes    atomic.Uint64
	notLearned atomic.Uint64
	drops      [fdb.DropStorm + 1]atomic.Uint64 // by fdb.Drop
}

// Drop counts one dropped frame.
func (s *Stats) Drop(reason fdb.Drop) { s.drops[reason].Add(1) }

// Add adds c to the totals.
func (s *Stats) Add(c *fdb.Counters) {
	add := func(total *atomic.Uint64, n uint64) {
		if n != 0 { // most are zero, and an atomic add is costly
			total.Add(n)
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
		RxFrames:   s.rxFrames.Load(),
		RxBytes:    s.rxBytes.Load(),
		TxFrames:   s.txFrames.Load(),
		TxBytes:    s.txBytes.Load(),
		NotLearned: s.notLearned.Load(),
	}

	for reason := range fdb.Drops {
		*c.Dropped(reason) = s.drops[reason].Load()
	}
	return c
}
