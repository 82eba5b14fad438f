package main

import (
	"encoding/binary"
	"net/netip"
	"sync"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// experimentalType is an EtherType that no host has a use for.
const experimentalType = 0x88b5

// forwarding measures the rate at which frames reach every member, from a sender that does not hold back (RFC 3918 4.2).
func (b *bench) forwarding() {
	f := b.newFleet()
	for _, l := range forwardingLoads() {
		name := "scaled group forwarding, " + l.String()
		if !b.selected(name) {
			continue
		}

		var row Ratio
		if ours, peer := f.pair(l); ours.onSendersCore() {
			row, _ = b.inShortTurns(ours, peer)
		} else {
			row = compare(b.longTurns, ours.longTurn, peer.longTurn)
		}
		row.line = l.line()
		row.members = l.members
		b.ratio(name, "frames/s", l.usualPeer(), l.target, row)
	}
	b.closeLabs()
}

// inShortTurns compares two switches that work on the sender's core, and reports whether both lost no frame.
func (b *bench) inShortTurns(ours, peer *joined) (row Ratio, lossless bool) {
	var ourTotal, peerTotal outcome
	ourTurn := func() float64 { return ours.shortTurn(&ourTotal) }
	peerTurn := func() float64 { return peer.shortTurn(&peerTotal) }
	ourCounts := ours.sinks.counts()
	peerCounts := peer.sinks.counts()

	pinned(ours.Lab, senderCore, func() {
		for start := time.Now(); time.Since(start) < ours.load.warmUp(); {
			ourTurn()
			peerTurn()
		}
		row = compare(b.shortTurns, ourTurn, peerTurn)
	})

	ourTotal.late, ourTotal.stray = ours.drained(ourCounts)
	peerTotal.late, peerTotal.stray = peer.drained(peerCounts)
	ours.checkNoStrays(ourTotal)
	peer.checkNoStrays(peerTotal)
	return row, ourTotal.lossless() && peerTotal.lossless()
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
		if name := "aggregated throughput, " + l.String(); b.selected(name) {
			b.ratio(name, "frames/s", l.usualPeer(), 0, b.compareLossless(f.pair(l)))
		}
	}
	b.closeLabs()
}

func (b *bench) compareLossless(ours, peer *joined) Ratio {
	// A switch on the sender's core slows the sender to its own pace, so it should lose nothing at any rate.
	if ours.onSendersCore() {
		if row, lossless := b.inShortTurns(ours, peer); lossless {
			return row
		}
	}
	const searches = 3
	return compare(searches, ours.searchRate, peer.searchRate)
}

// searchRate finds the highest rate with no loss by bisection.
func (j *joined) searchRate() (best float64) {
	const trial, steps = time.Second, 6 // a short trial would fit in a socket's buffer
	o := j.run(trial, unlimited)
	if o.lossless() {
		return o.perSecond(o.sent)
	}

	low, high := 0.0, o.perSecond(o.sent)
	for range steps {
		offered := (low + high) / 2
		if o := j.run(trial, offered); o.lossless() {
			low = offered
			best = o.perSecond(o.sent)
		} else {
			high = offered
		}
	}
	return best
}

// churn compares a switch with itself, while another port makes 1,000 joins and shows 1,000 new MAC addresses a second.
// With -against, both switches are under churn.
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

		var row Ratio
		if b.against != "" {
			ours, peer := f.pair(l)
			row = compare(b.longTurns, newChurner(ours).burdenedTurn, newChurner(peer).burdenedTurn)
		} else {
			ours := f.join(l, b.ours(l.datapath))[0]
			row = compare(b.longTurns, newChurner(ours).burdenedTurn, ours.longTurn)
		}
		b.ratio(name, "frames/s", "itself", 0.95, row)
	}
	b.closeLabs()
}

// churner is the last host of a network, which joins new groups from new MAC addresses.
type churner struct {
	*joined
	count uint32
}

func newChurner(j *joined) *churner {
	j.daemon.Ctl("ports", "add", "p1", "--router", "always") // or the reports would go to every port
	return &churner{joined: j}
}

func (c *churner) burdenedTurn() float64 {
	var churning sync.WaitGroup
	defer churning.Wait()
	churning.Go(func() { pinned(c.Lab, senderCore+1, c.churn) })
	return c.longTurn()
}

func (c *churner) churn() {
	h := c.hosts[len(c.hosts)-1]
	for start, due := time.Now(), time.Duration(0); due < longTurn; due += time.Millisecond {
		nap(due - time.Since(start))
		c.count++
		group := netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, 238<<24|c.count)))
		station := binary.BigEndian.AppendUint32([]byte{2, 7}, c.count)
		h.Send(h.Report(igmp.ToExclude, group), lab.Ethernet(h.MAC, station, experimentalType, nil))
	}
}
