package main

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// joined is a network whose members have joined a load's groups.
type joined struct {
	*network
	load   load
	groups []netip.Addr
}

// fleet keeps networks for later rows. One with a large table is for that row alone.
type fleet struct {
	*bench
	networks map[fleetKey]*network
	rows     int
}

type fleetKey struct {
	kind          string
	groups, ports int
	trunks        bool
}

func (b *bench) newFleet() *fleet { return &fleet{bench: b, networks: map[fleetKey]*network{}} }

func (f *fleet) join(kind string, l load) joined {
	k := fleetKey{kind, l.groups + l.sets, l.size(), l.trunks && kind == l.datapath}
	if f.networks[k] == nil {
		f.networks[k] = f.newNetwork(kind, k.ports, k.trunks).forLoad(kind == "xdp")
	}
	f.rows++
	j := joined{f.networks[k], l, l.addresses(f.rows)}
	j.report(j.hosts[1:l.members], igmp.ToExclude, j.groups)
	for i, groups := range slices.Collect(slices.Chunk(j.groups, len(j.groups)/max(l.sets, 1))) {
		j.report(j.hosts[l.members+i:][:1], igmp.ToExclude, groups)
	}
	j.Eventually(time.Minute, func() error {
		if r := j.run(50*time.Millisecond, 0); r.inTime == 0 || r.stray > 0 {
			return fmt.Errorf("%s: %d frames reached the members, and %d other ports", kind, r.inTime, r.stray)
		}
		return nil
	})
	return j
}

// forwarding measures the rate at which frames reach every member, from a sender that does not hold back (RFC 3918 4.2).
func (b *bench) forwarding() {
	f := b.newFleet()
	for _, l := range forwardingLoads() {
		name := "scaled group forwarding, " + l.String()
		if !b.selected(name) {
			continue
		}
		ours, peer := f.join(l.datapath, l), f.join(l.against(), l)
		row := compare(b.pairs, func() float64 { return ours.rate(b.duration) }, func() float64 { return peer.rate(b.duration) })
		row.line, row.members = l.line(), l.members
		b.add(name, "frames/s", l.against(), l.target, row)
	}
	b.closeLabs()
}

// losslessRate finds the highest rate at which every member gets every frame (RFC 3918 4.3).
func (b *bench) losslessRate() {
	f := b.newFleet()
	for _, l := range []load{
		{datapath: "xdp", members: 8, bytes: 60, burst: true},
		{datapath: "tc", members: 8, bytes: 60},
		{datapath: "tc", members: 64, bytes: 60},
		{datapath: "packet", peer: openVSwitch, members: 4, bytes: 60},
	} {
		name := "aggregated throughput, " + l.String()
		if !b.selected(name) {
			continue
		}
		ours, peer := f.join(l.datapath, l), f.join(l.against(), l)
		trial := 4 * b.duration // a short one would fit in a socket's buffer
		b.add(name, "frames/s", l.against(), 0,
			compare((b.pairs+3)/4, func() float64 { return ours.searchRate(trial) }, func() float64 { return peer.searchRate(trial) }))
	}
	b.closeLabs()
}

func (j joined) searchRate(trial time.Duration) (best float64) {
	r := j.run(trial, 0)
	if r.lossless() {
		return r.perSecond(r.sent)
	}
	for step, low, high := 0, 0.0, r.perSecond(r.sent); step < 6; step++ {
		offered := (low + high) / 2
		if r := j.run(trial, offered); r.lossless() {
			low, best = offered, r.perSecond(r.sent)
		} else {
			high = offered
		}
	}
	return best
}

// churn compares a switch with itself, while another port makes 1,000 joins and shows 1,000 new MAC addresses a second.
func (b *bench) churn() {
	f := b.newFleet()
	for _, l := range []load{
		{datapath: "xdp", members: 8, bytes: 60, burst: true, ports: 10},
		{datapath: "tc", members: 8, bytes: 60, ports: 10},
		{datapath: "packet", members: 4, bytes: 60, ports: 10},
	} {
		name := "burdened forwarding, " + l.String()
		if !b.selected(name) {
			continue
		}
		j, count := f.join(l.datapath, l), uint32(0)
		j.daemon.Ctl("ports", "add", "p1", "--router", "always") // or the reports would go to every port
		calm := func() float64 { return j.rate(b.duration) }
		burdened := func() float64 {
			var churner sync.WaitGroup
			defer churner.Wait()
			churner.Go(func() { churn(j.hosts[l.ports-1], &count, b.duration) })
			return calm()
		}
		b.add(name, "frames/s", "itself", 0.95, compare(b.pairs, burdened, calm))
	}
	b.closeLabs()
}

func churn(h *lab.Host, count *uint32, limit time.Duration) {
	pinned(h.Lab, senderCore+1, func() {
		for start, due := time.Now(), time.Duration(0); due < limit; due += time.Millisecond {
			nap(due - time.Since(start))
			*count++
			group := netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, 238<<24|*count)))
			station := binary.BigEndian.AppendUint32([]byte{2, 7}, *count)
			h.Send(h.Report(igmp.ToExclude, group), lab.Ethernet(h.MAC, station, 0x88b5, nil))
		}
	})
}

// outcome counts the frames of one run.
type outcome struct {
	sent    uint64
	inTime  uint64 // had reached every member as the sending ended
	late    uint64 // had done so once the queues were empty
	stray   uint64 // reached anybody else
	elapsed time.Duration
}

func (o outcome) perSecond(frames uint64) float64 { return float64(frames) / o.elapsed.Seconds() }

// lossless also fails a switch that was falling behind, and would have lost frames in a longer run.
func (o outcome) lossless() bool { return o.late == o.sent && o.inTime >= o.sent-o.sent/100 }

// run sends so many frames a second or, for 0, as many as it can.
func (j joined) run(limit time.Duration, offered float64) (o outcome) {
	before := make([]uint64, len(j.sinks))
	for i, s := range j.sinks {
		before[i] = s.count()
	}
	got := func(from, to int) (sum uint64) {
		for i := from; i < to; i++ {
			sum += j.sinks[i].count() - before[i]
		}
		return sum
	}
	last := j.load.members - 1
	others := last + max(j.load.sets, 1)
	fewest := func() uint64 {
		least := got(last, others)
		for i := range last {
			least = min(least, got(i, i+1))
		}
		return least
	}
	o.sent, o.elapsed = blast(j.hosts[0], j.groups, j.load, limit, offered)
	o.inTime = fewest()
	for earlier := ^uint64(0); earlier != o.late; o.late = fewest() {
		earlier = o.late
		time.Sleep(10 * time.Millisecond)
	}
	if j.kind != floodingBridge {
		o.stray = got(others, len(j.sinks))
	}
	return o
}

func (j joined) rate(limit time.Duration) float64 {
	o := j.run(limit, 0)
	if o.stray > 0 {
		j.Check(fmt.Errorf("%s: %d frames reached ports without members", j.kind, o.stray))
	}
	return o.perSecond(o.inTime)
}
