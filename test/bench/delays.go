package main

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// zapper is a host that joins and leaves streams, which flow from another core.
type zapper struct {
	*network
	sender, wire *spinner
	group        netip.Addr // the latest
}

func (b *bench) newZapper(kind string) *zapper {
	n := b.newNetwork(kind, benchPorts, false)
	return &zapper{network: n, sender: newSpinner(n.hosts[0]), wire: newWire(n.hosts[1]), group: netip.MustParseAddr("239.200.0.0")}
}

// after sends the stream for so long past a report, and returns when its frames came, from the report on.
func (z *zapper) after(typ igmp.RecordType, length time.Duration) (times []time.Duration) {
	const lead, gap = 2 * time.Millisecond, 25 * time.Microsecond // every switch can copy that rate to every port
	var stream sync.WaitGroup
	flowing := make(chan struct{})
	stream.Go(func() {
		pinned(z.Lab, senderCore, func() {
			close(flowing)
			for start := time.Now(); time.Since(start) < lead+length; {
				sent := time.Now()
				for z.Check(z.sender.send(z.group)); time.Since(sent) < gap; {
					yield()
				}
			}
		})
	})
	pinned(z.Lab, senderCore+1, func() {
		<-flowing
		report := z.hosts[1].Report(typ, z.group)
		nap(lead)
		start := time.Now()
		z.hosts[1].Send(report)
		for time.Since(start) < length {
			nap(time.Millisecond)
			for _, at := range z.wire.arrivals(z.group) {
				times = append(times, at.Sub(start))
			}
		}
	})
	stream.Wait()
	return times
}

// join times a join of a new group, which others have joined first. If the machine stalls, it is taken to need all of the time.
func (z *zapper) join(others []*lab.Host) time.Duration {
	const length = 4 * time.Millisecond
	z.group = z.group.Next()
	z.report(others, igmp.ToExclude, []netip.Addr{z.group})
	first := append(z.after(igmp.ToExclude, length), length)[0]
	if first < 0 {
		z.Check(fmt.Errorf("%s: %v arrived before it was joined", z.kind, z.group))
	}
	return first
}

// leave returns the median time to the last frame, in µs.
func (z *zapper) leave(count int, length time.Duration) float64 {
	var samples []float64
	for range count {
		z.join(nil)
		times := append([]time.Duration{0}, z.after(igmp.ToInclude, length)...)
		samples = append(samples, micros(max(times[len(times)-1], 0)))
	}
	if median(samples) > 0.9*micros(length) {
		z.Check(fmt.Errorf("%s: streams go on after their leaves", z.kind))
	}
	return median(samples)
}

var snoopers = []string{linuxBridge, "xdp", "tc", "packet"}

// joinDelay is RFC 3918 6.1. The switches take turns, so that the machine's moods are shared.
func (b *bench) joinDelay() {
	const name = "group join delay"
	if !b.selected(name) {
		return
	}
	zappers, alone, newSet := map[string]*zapper{}, map[string][]float64{}, map[string][]float64{}
	for _, kind := range snoopers {
		zappers[kind] = b.newZapper(kind)
	}
	const limited = "tc with max_groups" // which makes joins wait for the daemon
	zappers[limited] = b.newZapper("tc")
	zappers[limited].daemon.Ctl("ports", "add", "p1", "--max-groups", "1000")
	zappers[limited].daemon.Settle()
	kinds := append(slices.Clone(snoopers), limited)
	const sets, inARow = 1 << (benchPorts - 2), 16
	for first := 0; first < sets; first += inARow {
		for _, kind := range kinds {
			z := zappers[kind]
			for set := first; set < first+inARow; set++ { // each is a port set that has not been seen
				alone[kind] = append(alone[kind], micros(z.join(nil)))
				newSet[kind] = append(newSet[kind], micros(z.join(pick(z.hosts[2:], set))))
			}
		}
	}
	for _, kind := range kinds {
		b.figure(name+", "+kind, median(alone[kind]), "µs", 2*median(alone[linuxBridge]))
		b.figure(name+", "+kind+": new port set", median(newSet[kind]), "µs", 0)
		// A report that goes unheard while the stream keeps a reader busy shows here, and not in the medians.
		b.figure(name+", "+kind+": 90th percentile of both", percentile(slices.Concat(alone[kind], newSet[kind]), 90), "µs", 1000)
	}
	b.closeLabs()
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
		z := b.newZapper(kind)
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
