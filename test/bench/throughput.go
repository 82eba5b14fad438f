package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"snoopd/igmp"
)

// load is one row of the benchmark.
type load struct {
	datapath, peer string
	members, bytes int
	burst          bool
	groups         int
	ports          int // if not benchPorts
	v6, trunks     bool
	target         float64
}

var loads = []load{
	{datapath: "xdp", peer: linuxBridge, members: 1, bytes: 60, burst: true, target: 1.15},
	{datapath: "xdp", peer: linuxBridge, members: 4, bytes: 60, burst: true, target: 1.6},
	{datapath: "xdp", peer: linuxBridge, members: 4, bytes: 60, burst: true, groups: 16384, target: 1.5},
	{datapath: "xdp", peer: linuxBridge, members: 8, bytes: 60, burst: true, target: 1.8},
	{datapath: "xdp", peer: linuxBridge, members: 4, bytes: 1358, burst: true, target: 1.3},
	{datapath: "xdp", peer: linuxBridge, members: 8, bytes: 1358, burst: true, target: 1.3},
	{datapath: "xdp", peer: linuxBridge, members: 4, bytes: 80, burst: true, v6: true},
	{datapath: "xdp", peer: linuxBridge, members: 4, bytes: 60, burst: true, trunks: true},
	{datapath: "tc", peer: linuxBridge, members: 1, bytes: 60, burst: true, target: 1.15},
	{datapath: "tc", peer: linuxBridge, members: 8, bytes: 60, burst: true, target: 0.9},
	{datapath: "tc", peer: linuxBridge, members: 1, bytes: 60, target: 1},
	{datapath: "tc", peer: linuxBridge, members: 4, bytes: 60, target: 1},
	{datapath: "tc", peer: linuxBridge, members: 8, bytes: 60, target: 1},
	{datapath: "tc", peer: linuxBridge, members: 4, bytes: 1358, target: 1},
	{datapath: "tc", peer: linuxBridge, members: 4, bytes: 80, v6: true},
	{datapath: "tc", peer: linuxBridge, members: 4, bytes: 60, trunks: true},
	{datapath: "forward", peer: linuxBridge, members: 1, bytes: 60},
	{datapath: "forward", peer: linuxBridge, members: 8, bytes: 60},
	{datapath: "prune", peer: linuxBridge, members: 1, bytes: 60},
	{datapath: "prune", peer: linuxBridge, members: 8, bytes: 60},
	{datapath: "prune", peer: linuxBridge, members: 1, bytes: 60, ports: 65},
	{datapath: "prune", peer: linuxBridge, members: 8, bytes: 60, ports: 65},
	{datapath: "packet", peer: openVSwitch, members: 1, bytes: 60, target: 2},
	{datapath: "packet", peer: openVSwitch, members: 4, bytes: 60, target: 2},
	{datapath: "packet", peer: openVSwitch, members: 4, bytes: 1358, target: 2},
}

func (l load) String() string {
	sender := map[bool]string{true: "burst", false: "single"}[l.burst]
	name := fmt.Sprintf("%s: %d x %d B, %s", l.datapath, l.members, l.bytes, sender)
	switch {
	case l.groups > 0:
		name += fmt.Sprintf(", %d groups", l.groups)
	case l.ports > 0:
		name += fmt.Sprintf(", %d ports", l.ports)
	case l.v6:
		name += ", IPv6"
	case l.trunks:
		name += ", VLAN"
	}
	return name
}

// throughput runs the rows. Each has groups of its own, and one with a large
// table has switches of its own too.
func (b *bench) throughput() {
	type key struct {
		kind          string
		groups, ports int
		trunks        bool
	}
	networks := map[key]*network{}
	get := func(k key) *network {
		if networks[k] == nil {
			networks[k] = b.newNetwork(k.kind, cmp.Or(k.ports, benchPorts), k.trunks).forLoad(k.kind == "xdp")
		}
		return networks[k]
	}
	for i, l := range loads {
		if !b.selected(l.String()) {
			continue
		}
		groups := make([]netip.Addr, max(l.groups, 1))
		for j := range groups {
			groups[j] = loadGroup(l.v6, i+j)
		}
		ours, peer := get(key{l.datapath, l.groups, l.ports, l.trunks}), get(key{l.peer, l.groups, l.ports, false})
		for _, n := range []*network{ours, peer} {
			n.report(n.hosts[1:1+l.members], igmp.ToExclude, groups)
			n.awaitFiltering(l, groups)
		}
		row := b.compare(l.String(), "frames/s", l.peer, l.target,
			func() float64 { return ours.rate(l, groups, b.duration) }, func() float64 { return peer.rate(l, groups, b.duration) })
		l.members = 1
		var limits []float64
		for range 5 {
			limits = append(limits, get(key{kind: noSwitch}).rate(l, groups, b.duration))
		}
		row.NoSwitch = median(limits)
		b.add(row)
	}
	b.closeLabs()
}

// delivered sends load, and returns the frames that reached every member and those that reached anybody else.
func (n *network) delivered(l load, groups []netip.Addr, limit time.Duration) (wanted, stray uint64, elapsed time.Duration) {
	before := make([]uint64, len(n.sinks))
	for i, s := range n.sinks {
		before[i] = s.count()
	}
	elapsed = blast(n.hosts[0], groups, l.bytes, l.burst, limit)
	wanted = ^uint64(0)
	for i, s := range n.sinks { // at once, so that a queue that drains later earns nothing
		if got := s.count() - before[i]; i < l.members {
			wanted = min(wanted, got)
		} else {
			stray += got
		}
	}
	for last := ^uint64(0); last != n.sinks[0].count(); time.Sleep(10 * time.Millisecond) { // until the queues are empty
		last = n.sinks[0].count()
	}
	return wanted, stray, elapsed
}

func (n *network) awaitFiltering(l load, groups []netip.Addr) {
	n.Eventually(time.Minute, func() error {
		if wanted, stray, _ := n.delivered(l, groups, 50*time.Millisecond); wanted == 0 || stray > 0 {
			return fmt.Errorf("%s: %d frames reached the members, and %d other ports", n.kind, wanted, stray)
		}
		return nil
	})
}

func (n *network) rate(l load, groups []netip.Addr, limit time.Duration) float64 {
	wanted, stray, elapsed := n.delivered(l, groups, limit)
	if stray > 0 {
		n.Check(fmt.Errorf("%s: %d frames reached ports without members", n.kind, stray))
	}
	return float64(wanted) / elapsed.Seconds()
}
