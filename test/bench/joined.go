package main

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// fleet keeps networks for later rows. One with a large table is for that row alone.
type fleet struct {
	*bench
	networks map[fleetKey]*network
	rows     int
}

type fleetKey struct {
	model
	isPeer        bool // a snoopd can be compared with itself
	groups, ports int
	trunks        bool
}

func (b *bench) newFleet() *fleet { return &fleet{bench: b, networks: map[fleetKey]*network{}} }

// pair returns the switch under test and its peer, ready for a load.
func (f *fleet) pair(l load) (ours, peer *joined) {
	models := []model{f.ours(l.datapath), f.peer(l.datapath, l.usualPeer())}
	for i := range models {
		models[i].bridgeSetup = l.bridgeSetup
	}

	both := f.join(l, models...)
	return both[0], both[1]
}

// join returns a network of each model, ready for a load.
func (f *fleet) join(l load, models ...model) []*joined {
	f.rows++
	keys := make([]fleetKey, len(models))
	all := make([]*joined, len(models))
	atOnce(models, func(i int, m model) {
		keys[i] = fleetKey{m, i > 0, l.groups + l.sets, l.size(), l.trunks && m.kind == l.datapath}
		n := f.networks[keys[i]]
		if n == nil {
			n = f.start(m, keys[i].ports, keys[i].trunks).forLoad()
		}
		all[i] = n.join(l, f.rows)
	})

	for i, j := range all {
		f.networks[keys[i]] = j.network
		j.awaitForwarding()
	}
	return all
}

// joined is a network whose members have joined a load's groups.
type joined struct {
	*network
	load   load
	sender *sender
}

func (n *network) join(l load, row int) *joined {
	if l.unicast {
		return &joined{n, l, newSender(n.hosts[0], []netip.Addr{n.addStation()}, l)}
	}

	groups := l.addresses(row)
	n.report(n.hosts[1:l.members], igmp.ToExclude, groups)
	for i, some := range slices.Collect(slices.Chunk(groups, len(groups)/max(l.sets, 1))) {
		n.report(n.hosts[l.members+i:][:1], igmp.ToExclude, some)
	}
	return &joined{n, l, newSender(n.hosts[0], groups, l)}
}

// addStation shows the switch a station behind the second port whose frames the sinks count, and returns its address.
func (n *network) addStation() netip.Addr {
	address := netip.AddrFrom4([4]byte{10, 0, loadMark, 1})
	mac := net.HardwareAddr{2, 0, 0, loadMark, 0, 1}
	n.hosts[0].Exec("ip", "neigh", "replace", address.String(), "lladdr", mac.String(), "dev", "eth0")
	n.hosts[1].Send(lab.Ethernet(lab.Broadcast, mac, experimentalType, nil))
	return address
}

// awaitForwarding waits until the members get the load, and nobody else does.
func (j *joined) awaitForwarding() {
	j.Eventually(time.Minute, func() error {
		if o := j.run(20*time.Millisecond, unlimited); o.inTime == 0 || o.stray > 0 {
			return fmt.Errorf("%s: %d frames reached the members, and %d other ports", j.kind, o.inTime, o.stray)
		}
		return nil
	})
}

// outcome counts the frames of one run, or of many turns.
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

// delivered returns how many frames have reached every member since the sinks' counts, and how many reached other ports.
func (j *joined) delivered(before []uint64) (everyMember, stray uint64) {
	got := j.sinks.since(before)
	last := j.load.members - 1
	others := last + max(j.load.sets, 1)

	everyMember = sum(got[last:others]) // each set of ports has a last member of its own
	for _, frames := range got[:last] {
		everyMember = min(everyMember, frames)
	}
	if !j.copiesToAll() {
		stray = sum(got[others:])
	}
	return everyMember, stray
}

func sum(counts []uint64) (total uint64) {
	for _, n := range counts {
		total += n
	}
	return total
}

// drained is delivered, once the queues are empty.
func (j *joined) drained(before []uint64) (everyMember, stray uint64) {
	for {
		earlier, _ := j.delivered(before)
		time.Sleep(10 * time.Millisecond)
		if everyMember, stray = j.delivered(before); everyMember == earlier {
			return everyMember, stray
		}
	}
}

// run offers so many frames a second, and waits for the last of them.
func (j *joined) run(limit time.Duration, offered float64) (o outcome) {
	before := j.sinks.counts()
	pinned(j.Lab, senderCore, func() {
		o.sent, o.elapsed = j.sender.send(limit, offered)
		o.inTime, _ = j.delivered(before)
	})
	o.late, o.stray = j.drained(before)
	return o
}

func (j *joined) checkNoStrays(o outcome) {
	if o.stray > 0 {
		j.Check(fmt.Errorf("%s: %d frames reached ports without members", j.kind, o.stray))
	}
}

// longTurn returns the rate at which frames reach every member.
func (j *joined) longTurn() float64 {
	o := j.run(longTurn, unlimited)
	j.checkNoStrays(o)
	return o.perSecond(o.inTime)
}

// shortTurn is longTurn for a caller on the sender's core. It waits for no queue, and adds its frames to a total.
func (j *joined) shortTurn(total *outcome) float64 {
	before := j.sinks.counts()
	sent, elapsed := j.sender.send(shortTurn, unlimited)
	inTime, _ := j.delivered(before)

	total.sent += sent
	total.inTime += inTime
	return float64(inTime) / elapsed.Seconds()
}
