package main

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// zapper is a host that joins and leaves streams, which flow from another core.
type zapper struct {
	*network
	sender  *spinner
	wire    *spinner   // of the host
	program *spinner   // a socket on the host, which joins as a program does
	group   netip.Addr // the latest
}

func newZapper(n *network) *zapper {
	return &zapper{
		network: n,
		sender:  newSpinner(n.hosts[0]),
		wire:    newWire(n.hosts[1]),
		program: newSpinner(n.hosts[1]),
		group:   netip.MustParseAddr("239.200.0.0"),
	}
}

// around sends the stream from before an event until so long after it, and returns when its frames came, from the event on.
// The event is due at a time of the monotonic clock.
func (z *zapper) around(due time.Duration, event func(), length time.Duration) (times []time.Duration) {
	const gap = 25 * time.Microsecond // every switch can copy that rate to every port
	var stream sync.WaitGroup
	var over atomic.Bool
	flowing := make(chan struct{})
	stream.Go(func() {
		pinned(z.Lab, senderCore, func() {
			close(flowing)
			for !over.Load() {
				sent := time.Now()
				for z.Check(z.sender.send(z.group)); time.Since(sent) < gap; {
					yield()
				}
			}
		})
	})

	pinned(z.Lab, senderCore+1, func() {
		<-flowing
		nap(due - monotonic())
		start := time.Now()
		event()
		for time.Since(start) < length {
			nap(time.Millisecond)
			for _, at := range z.wire.arrivals(z.group) {
				times = append(times, at.Sub(start))
			}
		}
	})
	over.Store(true)
	stream.Wait()
	return times
}

// lead is how long a stream flows before its join or leave.
const lead = 2 * time.Millisecond

// aroundReport is around for a report that is put on the host's wire.
func (z *zapper) aroundReport(typ igmp.RecordType, length time.Duration) []time.Duration {
	report := z.hosts[1].Report(typ, z.group)
	return z.around(monotonic()+lead, func() { z.hosts[1].Send(report) }, length)
}

// joinByReport times a join of a new group from its report. Other hosts have joined the group first.
func (z *zapper) joinByReport(others []*lab.Host) time.Duration {
	const length = 4 * time.Millisecond
	z.group = z.group.Next()
	z.report(others, igmp.ToExclude, []netip.Addr{z.group})
	return z.firstFrame(z.aroundReport(igmp.ToExclude, length), length)
}

// joinByCall times a join of a new group from IP_ADD_MEMBERSHIP. The host's kernel holds its report back for two
// or three timer ticks, so the delay depends on the phase: how far into a tick, from 0 to 1, the call is made.
func (z *zapper) joinByCall(phase float64) time.Duration {
	var resolution unix.Timespec
	z.Check(unix.ClockGetres(unix.CLOCK_MONOTONIC_COARSE, &resolution))
	tick := time.Duration(resolution.Nano())
	length := 3*tick + 4*time.Millisecond

	z.group = z.group.Next()
	due := (monotonic() + lead + tick).Truncate(tick) + time.Duration(phase*float64(tick))

	// The report's timer runs on the caller's core. On a busy core that does not keep the kernel's time it is often a tick late,
	// and only the packet datapath keeps the other core busy. So the call is made on the sender's.
	join := func() { pinned(z.Lab, senderCore, func() { z.Check(z.program.join(z.group)) }) }
	return z.firstFrame(z.around(due, join, length), length)
}

// firstFrame returns a join's delay. If no frame came because the machine stalled, that is all of the time.
func (z *zapper) firstFrame(times []time.Duration, length time.Duration) time.Duration {
	if len(times) == 0 {
		return length
	}
	if times[0] < 0 {
		z.Check(fmt.Errorf("%s: %v arrived before it was joined", z.kind, z.group))
	}
	return times[0]
}

// leave returns the median time to the last frame, in µs.
func (z *zapper) leave(count int, length time.Duration) float64 {
	var samples []float64
	for range count {
		z.joinByReport(nil)
		times := append([]time.Duration{0}, z.aroundReport(igmp.ToInclude, length)...)
		samples = append(samples, micros(max(times[len(times)-1], 0)))
	}
	if median(samples) > 0.9*micros(length) {
		z.Check(fmt.Errorf("%s: streams go on after their leaves", z.kind))
	}
	return median(samples)
}

// snoopers has the Linux bridge first.
var snoopers = []string{linuxBridge, "xdp", "tc", "packet"}

// joinDelay is RFC 3918 6.1. The switches take turns, so that changes in the machine's speed affect them alike.
func (b *bench) joinDelay() {
	const name = "group join delay"
	if !b.selected(name) {
		return
	}
	var zappers []*zapper
	for _, n := range b.newNetworks(snoopers, benchPorts) {
		zappers = append(zappers, newZapper(n))
	}

	b.joinsByCall(name, zappers)
	b.joinsByReport(name, zappers)
	b.closeLabs()
}

// joinsByCall gives every switch the same phases, spread evenly over a tick.
func (b *bench) joinsByCall(name string, zappers []*zapper) {
	const phases, target = 101, 1.05
	delays := map[string][]float64{}
	for i := range phases {
		for _, z := range zappers {
			delays[z.kind] = append(delays[z.kind], micros(z.joinByCall(float64(i)/phases))/1000)
		}
	}

	bridge := median(delays[linuxBridge])
	b.figure(name+", "+linuxBridge+": from the call", bridge, "ms", 0)
	for _, z := range zappers[1:] {
		b.figure(name+", "+z.kind+": from the call", median(delays[z.kind]), "ms", target*bridge)
	}
}

func (b *bench) joinsByReport(name string, zappers []*zapper) {
	const sets, inARow = 1 << (benchPorts - 2), 16
	alone := map[string][]float64{}
	newSet := map[string][]float64{}
	for first := 0; first < sets; first += inARow {
		for _, z := range zappers {
			for set := first; set < first+inARow; set++ { // each is a port set that has not been seen
				alone[z.kind] = append(alone[z.kind], micros(z.joinByReport(nil)))
				newSet[z.kind] = append(newSet[z.kind], micros(z.joinByReport(pick(z.hosts[2:], set))))
			}
		}
	}

	for _, z := range zappers {
		row := name + ", " + z.kind + ": from the report"
		b.figure(row, median(alone[z.kind]), "µs", 0)
		b.figure(row+", new port set", median(newSet[z.kind]), "µs", 0)
		// A report that goes unheard while the stream keeps a reader busy shows here, and not in the medians.
		b.figure(row+", 90th percentile of both", percentile(slices.Concat(alone[z.kind], newSet[z.kind]), 90), "µs", 1000)
	}
}

func pick(hosts []*lab.Host, bits int) (picked []*lab.Host) {
	for i, h := range hosts {
		if bits>>i&1 != 0 {
			picked = append(picked, h)
		}
	}
	return picked
}

// leaveDelay is RFC 3918 6.2.
func (b *bench) leaveDelay() {
	for _, kind := range snoopers {
		name := "group leave delay, " + kind
		if !b.selected(name) {
			continue
		}
		z := newZapper(b.newNetwork(kind, benchPorts))
		b.figure(name+": after two queries 100 ms apart", z.leave(9, 300*time.Millisecond)/1000, "ms", 0)
		if kind == linuxBridge {
			z.Sh("bridge link set dev p1 fastleave on")
		} else {
			z.daemon.Ctl("ports", "add", "p1", "--fast-leave")
			z.daemon.Settle()
		}
		b.figure(name+": fast leave", z.leave(127, 10*time.Millisecond), "µs", 0)
		b.closeLabs()
	}
}

// monotonic reads the clock that the kernel's timer ticks keep step with.
func monotonic() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // cannot fail
	return time.Duration(now.Nano())
}
