package main

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

const kibPerMiB = 1024

func loadGroups(n int) []netip.Addr { return lab.Groups(loadGroup(false, 0), n) }

func (n *network) resident() float64 { return float64(n.daemon.ProcStatus("VmRSS")) / kibPerMiB }

func (n *network) peakResident() float64 { return float64(n.daemon.ProcStatus("VmHWM")) / kibPerMiB }

func (n *network) kernelMaps() float64 { return float64(n.daemon.Status().KernelMemory) / (1 << 20) }

// joinAll has hosts report groups as fast as they can, and returns the time until the last is served.
func (n *network) joinAll(hosts []*lab.Host, groups []netip.Addr, perReport int) time.Duration {
	frames := make([][][]byte, len(hosts))
	for i, h := range hosts {
		for some := range slices.Chunk(groups, perReport) {
			frames[i] = append(frames[i], h.Report(igmp.ToExclude, some...))
		}
	}
	sender, last, before := newSpinner(n.hosts[0]), groups[len(groups)-1], n.daemon.Table("records").Used
	counts := n.sinks.counts()
	start := time.Now()
	for i, h := range hosts {
		h.Send(frames[i]...)
	}
	for i := range hosts {
		for n.sinks.since(counts)[i] == 0 && time.Since(start) < time.Minute {
			n.Check(sender.send(last))
			time.Sleep(50 * time.Microsecond)
		}
	}
	elapsed := time.Since(start)
	if got, want := n.daemon.Table("records").Used-before, len(hosts)*len(groups); got != want {
		n.Check(fmt.Errorf("%d of %d records were taken", got, want))
	}
	return elapsed
}

func (b *bench) recordRate() {
	for _, perReport := range []int{183, 1} {
		name := fmt.Sprintf("tc: new records taken, %d a report", perReport)
		if !b.selected(name) {
			continue
		}
		n := b.newNetwork("tc", 3).forLoad()
		elapsed := n.joinAll(n.hosts[1:], loadGroups(65536), perReport)
		target := 200000.0
		if perReport == 1 { // the hosts' own sending then takes much of the machine
			target = 0
		}
		b.floor(name, 2*65536/elapsed.Seconds(), "records/s", target)
		b.closeLabs()
	}
}

func (b *bench) fullTable() {
	for _, kind := range lab.Datapaths {
		name := "group capacity, " + kind + ": 65,536 groups on two ports"
		if !b.selected(name) {
			continue
		}
		n := b.newNetwork(kind, 3).forLoad()
		groups := loadGroups(65536)
		n.report(n.hosts[1:], igmp.ToExclude, groups)
		n.Eventually(lab.Patience, func() error {
			if used := n.daemon.Table("records").Used; used != 2*len(groups) {
				return fmt.Errorf("%d records", used)
			}
			return nil
		})
		sender := newSpinner(n.hosts[0])
		for i, g := range groups {
			n.Check(sender.send(g))
			if i%64 == 0 {
				time.Sleep(100 * time.Microsecond)
			}
		}
		time.Sleep(500 * time.Millisecond)
		b.floor(name+", frames delivered", float64(slices.Min(n.sinks.counts())), "of 65,536", 65536)
		b.figure(name+", peak resident", n.peakResident(), "MiB", 128)
		if kind == "tc" {
			b.figure(name+", kernel maps", n.kernelMaps(), "MiB", 0)
		}
		b.closeLabs()
	}
}

// idle watches the datapaths side by side.
func (b *bench) idle() {
	const name, wait = ": idle with three ports", 10 * time.Second
	kinds := slices.DeleteFunc(slices.Clone(lab.Datapaths), func(kind string) bool { return !b.selected(kind + name) })
	if len(kinds) == 0 {
		return
	}
	networks := b.newNetworks(kinds, 3)

	cpu := make([]time.Duration, len(networks))
	atOnce(networks, func(i int, n *network) {
		before := n.daemon.CPU()
		time.Sleep(wait)
		cpu[i] = n.daemon.CPU() - before
	})

	for i, n := range networks {
		b.figure(n.kind+name+", CPU", 100*cpu[i].Seconds()/wait.Seconds(), "%", 0.5)
		b.figure(n.kind+name+", resident", n.resident(), "MiB", 40)
		if n.kind == "tc" {
			b.figure(n.kind+name+", kernel maps", n.kernelMaps(), "MiB", 0)
		}
	}
	b.closeLabs()
}

func (b *bench) growth() {
	for _, c := range []struct{ ports, memberships int }{{3, 1000}, {3, 10000}, {3, 100000}, {26, 10000}, {251, 100000}} {
		name := fmt.Sprintf("tc: %d memberships on %d ports", c.memberships, c.ports-1)
		if !b.selected(name) {
			continue
		}
		n := b.newNetwork("tc", c.ports).forLoad()
		before := n.resident()
		elapsed := n.joinAll(n.hosts[1:], loadGroups(c.memberships/(c.ports-1)), 183)
		b.figure(name+", time each", micros(elapsed)/float64(c.memberships), "µs", 0)
		b.figure(name+", memory each", (n.resident()-before)*(1<<20)/float64(c.memberships), "B", 0)
		if c.ports > 3 {
			b.figure(name+", resident", n.resident(), "MiB", 0)
			b.figure(name+", start-up", n.startup.Seconds(), "s", 0)
		}
		b.closeLabs()
	}
}

func (b *bench) listing() {
	const name = "tc: join while `groups` lists 458,752 memberships"
	if !b.selected(name) {
		return
	}
	n := b.newNetwork("tc", benchPorts)
	n.report(n.hosts[2:], igmp.ToExclude, loadGroups(65536))
	middle, worst := n.newJoinTimer().during(func() {
		list := n.daemon.Command("groups")
		n.Check(list.Run())
	})
	b.figure(name+", median", middle, "µs", 0)
	b.figure(name+", worst", worst/1000, "ms", 10)
	b.figure(name+", peak resident", n.peakResident(), "MiB", 400)
	b.closeLabs()
}

// overload has one port misbehave while another joins and a third receives a stream.
func (b *bench) overload() {
	attacks := []struct {
		name   string
		frames func(h *lab.Host) [][]byte
		rounds int
	}{
		{"400,000 groups", func(h *lab.Host) [][]byte {
			return h.Reports(igmp.ToExclude, lab.Groups(netip.MustParseAddr("238.0.0.0"), 400000))
		}, 1},
		{"an IGMP flood", func(h *lab.Host) (frames [][]byte) {
			for _, g := range lab.Groups(netip.MustParseAddr("238.0.0.0"), 1000) {
				frames = append(frames, h.Report(igmp.ToExclude, g), h.Report(igmp.ToInclude, g))
			}
			return frames
		}, 1000},
		{"a million MACs", func(h *lab.Host) (frames [][]byte) {
			for i := range uint32(1000000) {
				frames = append(frames, lab.Ethernet(h.MAC, binary.BigEndian.AppendUint32([]byte{2, 7}, i), experimentalType, nil))
			}
			return frames
		}, 1},
	}
	for _, kind := range lab.Datapaths {
		for _, a := range attacks {
			name := "burdened group join delay, " + kind + ": " + a.name
			if !b.selected(name) {
				continue
			}
			n := b.newNetwork(kind, 4)
			group, rogue := netip.MustParseAddr("239.1.1.1"), n.hosts[3]
			frames := a.frames(rogue)
			rogue.Send(lab.Ethernet(lab.Broadcast, rogue.MAC, experimentalType, nil))
			unbroken := n.hosts[2].Join(group).Follow(n.hosts[0].Stream(group))
			middle, worst := n.newJoinTimer().during(func() {
				for i, start := 0, time.Now(); i < a.rounds && time.Since(start) < 5*time.Second; i++ {
					rogue.Send(frames...)
				}
				time.Sleep(500 * time.Millisecond)
			})
			unbroken()
			b.figure(name+", median", middle, "µs", 0)
			b.figure(name+", worst", worst/1000, "ms", 10)
			b.figure(name+", peak resident", n.peakResident(), "MiB", 400)
			b.closeLabs()
		}
	}
}
