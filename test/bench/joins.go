package main

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// joinTimer measures from a report leaving a host to the first frame of the group on its wire.
type joinTimer struct {
	n      *network
	sender *spinner
	wire   int // a packet socket on the joining host
	next   netip.Addr
}

func (n *network) newJoinTimer() *joinTimer {
	j := &joinTimer{n: n, sender: newSpinner(n.hosts[0]), next: netip.MustParseAddr("239.200.0.0")}
	h := n.hosts[1]
	index := h.Interface().Index
	h.Do(func() (err error) {
		j.wire, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		const ipv4BigEndian = 0x0008
		return unix.Bind(j.wire, &unix.SockaddrLinklayer{Ifindex: index, Protocol: ipv4BigEndian})
	})
	h.Defer(func() { _ = unix.Close(j.wire) })
	return j
}

// join times one join of a new group, which others have joined first.
func (j *joinTimer) join(others []*lab.Host, pause func()) time.Duration {
	n, group := j.n, j.next
	j.next = group.Next()
	n.report(others, igmp.ToExclude, []netip.Addr{group})
	report, buf := n.hosts[1].Report(igmp.ToExclude, group), make([]byte, 64)
	for start := time.Now(); time.Since(start) < 2*time.Millisecond; pause() { // the stream is flowing already
		n.Check(j.sender.send(group))
	}
	arrived := func() bool {
		for {
			if _, err := unix.Read(j.wire, buf); err != nil {
				return false
			}
			if [4]byte(buf[16:]) == group.As4() {
				return true
			}
		}
	}
	if arrived() {
		n.Check(fmt.Errorf("%s: %v arrived before it was joined", n.kind, group))
	}
	start := time.Now()
	n.hosts[1].Send(report)
	for time.Since(start) < time.Second {
		n.Check(j.sender.send(group))
		if arrived() {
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
	nap := func() {
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&unix.Timespec{Nsec: 100000})), 0, 0)
	}
	var samples []float64
	for len(samples) < 30000 {
		samples = append(samples, micros(j.join(nil, nap)))
		select {
		case <-done:
			return median(samples), slices.Max(samples)
		default:
		}
	}
	<-done
	return median(samples), slices.Max(samples)
}

// pace keeps the stream to a rate that every switch can copy to every port.
func pace() {
	for start := time.Now(); time.Since(start) < 25*time.Microsecond; {
		yield()
	}
}

func (b *bench) joinLatency() {
	for _, kind := range []string{"xdp", "tc", "packet", linuxBridge} {
		name := kind + ": join to first frame"
		if !b.selected(name) {
			continue
		}
		n := b.newNetwork(kind, benchPorts, false)
		j := n.newJoinTimer()
		var alone, newSet []float64
		for set := 1; set < 1<<(benchPorts-2); set++ { // each is a port set that has not been seen
			var others []*lab.Host
			for i, h := range n.hosts[2:] {
				if set>>i&1 != 0 {
					others = append(others, h)
				}
			}
			alone, newSet = append(alone, micros(j.join(nil, pace))), append(newSet, micros(j.join(others, pace)))
		}
		limit := 250.0
		if kind == linuxBridge {
			limit = 0
		}
		b.figure(name, median(alone), "µs", limit)
		b.figure(name+", new port set", median(newSet), "µs", limit)
		b.closeLabs()
	}
}
