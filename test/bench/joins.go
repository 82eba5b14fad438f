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
	report := n.hosts[1].Report(igmp.ToExclude, group)
	for start := time.Now(); time.Since(start) < 2*time.Millisecond; pause() { // the stream is flowing already
		n.Check(j.sender.send(group))
	}
	if j.arrived(group) {
		n.Check(fmt.Errorf("%s: %v arrived before it was joined", n.kind, group))
	}
	start := time.Now()
	n.hosts[1].Send(report)
	for time.Since(start) < time.Second {
		n.Check(j.sender.send(group))
		if j.arrived(group) {
			return time.Since(start)
		}
		pause()
	}
	n.Check(errors.Join(fmt.Errorf("%s: join of %v", n.kind, group), errTimeout))
	return 0
}

func (j *joinTimer) arrived(group netip.Addr) bool {
	var ip [20]byte
	for {
		if _, err := unix.Read(j.wire, ip[:]); err != nil {
			return false
		}
		if [4]byte(ip[16:]) == group.As4() && ip[9] == unix.IPPROTO_UDP {
			return true
		}
	}
}

// leave joins a new group, and times from a leave to the last frame.
func (j *joinTimer) leave() (last time.Duration) {
	const silence = 10 * time.Millisecond
	group, h := j.next, j.n.hosts[1]
	j.join(nil, pace)
	report := h.Report(igmp.ToInclude, group)
	start := time.Now()
	for h.Send(report); time.Since(start) < last+silence; pace() {
		j.n.Check(j.sender.send(group))
		if j.arrived(group) {
			last = time.Since(start)
		}
		if last > time.Second {
			j.n.Check(fmt.Errorf("%s: %v goes on after its leave", j.n.kind, group))
		}
	}
	return last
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
		samples = append(samples, micros(j.join(nil, func() { nap(100 * time.Microsecond) })))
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

var snoopers = []string{linuxBridge, "xdp", "tc", "packet"}

// joinDelay is RFC 3918 6.1. The switches take turns, so that the machine's moods are shared.
func (b *bench) joinDelay() {
	const name = "group join delay"
	if !b.selected(name) {
		return
	}
	timers, alone, newSet := map[string]*joinTimer{}, map[string][]float64{}, map[string][]float64{}
	for _, kind := range snoopers {
		timers[kind] = b.newNetwork(kind, benchPorts, false).newJoinTimer()
	}
	for set := 1; set < 1<<(benchPorts-2); set++ { // each is a port set that has not been seen
		for _, kind := range snoopers {
			j := timers[kind]
			var others []*lab.Host
			for i, h := range j.n.hosts[2:] {
				if set>>i&1 != 0 {
					others = append(others, h)
				}
			}
			alone[kind] = append(alone[kind], micros(j.join(nil, pace)))
			newSet[kind] = append(newSet[kind], micros(j.join(others, pace)))
		}
	}
	for _, kind := range snoopers {
		b.figure(name+", "+kind, median(alone[kind]), "µs", 2*median(alone[linuxBridge]))
		b.figure(name+", "+kind+": new port set", median(newSet[kind]), "µs", 0)
	}
	b.closeLabs()
}

// leaveDelay is RFC 3918 6.2.
func (b *bench) leaveDelay() {
	for _, kind := range snoopers {
		name := "group leave delay, " + kind
		if !b.selected(name) {
			continue
		}
		n := b.newNetwork(kind, benchPorts, false)
		j := n.newJoinTimer()
		measure := func(count int) float64 {
			var samples []float64
			for range count {
				samples = append(samples, micros(j.leave()))
			}
			return median(samples)
		}
		b.figure(name+": after two queries 100 ms apart", measure(9)/1000, "ms", 0)
		if kind == linuxBridge {
			n.Sh("bridge link set dev p1 fastleave on")
		} else {
			n.daemon.Ctl("ports", "add", "p1", "--fast-leave")
		}
		b.figure(name+": fast leave", measure(127), "µs", 0)
		b.closeLabs()
	}
}
