package main

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/igmp"
)

// joinTimer measures from a report leaving a host to the first frame of the group on its wire,
// on a machine that has no core to spare. It sends the stream itself.
type joinTimer struct {
	n      *network
	sender *spinner
	wire   *spinner // of the joining host
	next   netip.Addr
}

func (n *network) newJoinTimer() *joinTimer {
	return &joinTimer{n: n, sender: newSpinner(n.hosts[0]), wire: newWire(n.hosts[1]), next: netip.MustParseAddr("239.200.0.0")}
}

// join times one join of a new group.
func (j *joinTimer) join() time.Duration {
	pause := func() { nap(100 * time.Microsecond) }
	n, group := j.n, j.next
	j.next = group.Next()
	report := n.hosts[1].Report(igmp.ToExclude, group)
	for start := time.Now(); time.Since(start) < 2*time.Millisecond; pause() { // the stream is flowing already
		n.Check(j.sender.send(group))
	}
	if len(j.wire.arrivals(group)) > 0 {
		n.Check(fmt.Errorf("%s: %v arrived before it was joined", n.kind, group))
	}
	start := time.Now()
	n.hosts[1].Send(report)
	for time.Since(start) < time.Second {
		n.Check(j.sender.send(group))
		if len(j.wire.arrivals(group)) > 0 {
			return time.Since(start)
		}
		pause()
	}
	n.Check(errors.Join(fmt.Errorf("%s: join of %v", n.kind, group), errTimeout))
	return 0
}

// during times joins until busy returns, and gives the median and the slowest in µs.
// The cores are all busy, so the timing thread has real-time priority and naps
// between frames: its own waits must not count as the switch's.
func (j *joinTimer) during(busy func()) (middle, worst float64) {
	done := make(chan struct{})
	go func() { defer close(done); busy() }()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	j.n.Check(unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0))
	defer func() { j.n.Check(unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_NORMAL}, 0)) }()
	var samples []float64
	for len(samples) < 30000 {
		samples = append(samples, micros(j.join()))
		select {
		case <-done:
			return median(samples), slices.Max(samples)
		default:
		}
	}
	<-done
	return median(samples), slices.Max(samples)
}
