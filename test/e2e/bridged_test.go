package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
	"snoopd/test/lab"
)

// bridged makes hosts on the members p0 and up of a bridge br0.
func (r *rig) bridged(n int, options string) []*lab.Host {
	r.add(n)
	r.Bridge(options, r.ports...)
	r.SetUp("br0", true)
	return r.hosts
}

// querying has a bridge be the querier, and filter within a second. Its entries last 3 s.
const querying = "mcast_querier 1 mcast_query_interval 100 mcast_startup_query_interval 50 mcast_query_response_interval 20 " +
	"mcast_membership_interval 300 mcast_querier_interval 300"

// box makes a host of the switch's own namespace, on the bridge.
func (r *rig) box() *lab.Host {
	box := r.AsHost("br0", "br0")
	box.Configure()
	return box
}

func (r *rig) bridgeHas(part string) bool { return strings.Contains(r.Sh("ip -d link show br0"), part) }

func (r *rig) inMode(d *lab.Daemon, mode bridge.BridgeMode, reason string) {
	r.Eventually(lab.Patience, func() error {
		if b := d.Status().Bridge; b.Name != "br0" || b.Mode != mode || !strings.Contains(b.Reason, reason) {
			return fmt.Errorf("the bridge is %+v, want %s for %q", b, mode, reason)
		}
		return nil
	})
}

// settingsOfBridge is all that snoopd must leave as it found it.
func (r *rig) settingsOfBridge() string {
	all := r.Sh("tc qdisc show")
	for line := range strings.Lines(r.Sh("ip -d link show")) {
		words := strings.Fields(line)
		for i, word := range words {
			if slices.Contains([]string{"mcast_snooping", "mcast_querier", "mcast_router", "promiscuity", "altname"}, word) {
				all += " " + word + " " + words[i+1]
			}
		}
	}
	return all
}

func TestBridgeKeepsTheRest(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, "")
		box := r.box()
		d := r.start(quick).Settle()
		r.inMode(d, bridge.BridgeMode(r.Datapath), "asked for")
		r.contains(d.Ctl("status"), "br0, mode "+r.Datapath)
		h[0].Transfer(h[1], h[1].IP, 4<<20)
		box.Transfer(h[2], h[2].IP6, 1<<20)
		r.passes(h[0], lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, nil), h[1], h[2])
		r.expect(len(d.Status().Warnings) == 0 && r.bridgeHas("mcast_snooping 1"), "%v", d.Status().Warnings)

		station := net.HardwareAddr{2, 9, 9, 9, 9, 9}
		h[1].Send(lab.Ethernet(h[0].MAC, station, experimental, nil))
		r.contains(d.Ctl("fdb"), station.String()+"  p1")
		d.Ctl("flush", "macs", "--port", "p1")
		fdb := r.Sh("bridge fdb show br br0")
		r.expect(!strings.Contains(fdb, station.String()) && strings.Contains(fdb, h[0].MAC.String()), "after the flush: %s", fdb)
	})
}

func TestBoxIsAPortOfItsBridge(t *testing.T) {
	inEachVersionOn(t, lab.BridgeModes, func(r *rig, version int) {
		h := r.bridged(3, "")
		box := r.box()
		box.ForceIGMP(version)
		d := r.start(quick).Settle()
		for _, g := range []netip.Addr{group, group6} {
			r.reaches(box, g)
			member := h[1].Join(g)
			r.reaches(box, g, h[1])
			member.Leave()

			r.because(d, "br0", false, "nobody has joined", g.String())
			check := box.Join(g).Follow(h[0].Stream(g))
			time.Sleep(quickGMI + time.Second) // it must hear the queries, and answer
			r.because(d, "br0", true, "joined", g.String())
			check()
		}
		// A later tc filter sees what snoopd lets through to the box.
		h[1].Join(group2)
		r.Sh("ip link set p2 nomaster")
		r.Sh("tc qdisc replace dev br0 clsact")
		r.Sh("tc filter add dev br0 ingress pref 60000 protocol ip u32 match ip dst 239.1.1.2 action mirred egress mirror dev p2")
		r.reaches(h[0], group2, h[1])
		box.Join(group2)
		r.reaches(h[0], group2, h[1], h[2])
	})
}

func TestShaperAtTheBridgeDevicesIngress(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, "")
		box := r.box()
		r.Sh("ip link add ifb0 up type ifb")
		shape := func() { r.addFilter("br0", "u32 match u32 0 0 action mirred egress redirect dev ifb0") }
		shape()
		d := r.start(quiet).Settle()
		for i, g := range []netip.Addr{group, group6} {
			h[1].Join(g)
			r.because(d, "p1", true, "joined", g.String())
			r.reaches(h[0], g, h[1])

			shaped := r.Link("ifb0").Attrs().Statistics.RxPackets
			box.Join(g).Follow(h[0].Stream(g))()
			r.expect(r.Link("ifb0").Attrs().Statistics.RxPackets > shaped, "the box's stream has bypassed the shaper")
			r.expect(len(d.Status().Warnings) == 0, "warnings: %q", d.Status().Warnings)
			if i == 0 { // and now one that comes after the start
				r.Sh("tc qdisc del dev br0 clsact")
				shape()
				d.Ctl("ports", "add", "p2", "--fast-leave") // which has it look at all interfaces again
			}
		}
	})
}

func TestRouterOnTheBox(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(2, "")
		box := r.box()
		d := r.start(quiet).Settle()
		query := box.Query(box.IP, time.Minute)
		r.passes(box, query, h[0], h[1])
		r.because(d, "br0", true, "general query", group.String())
		report := group2Report(h[0], group2)
		box.Tap()
		r.Check(h[0].ProbeFrame(report, report, h))
		r.expect(box.Tap().Copies(report) > 0, "the box did not get the report")

		r.Sh("ip link set br0 allmulticast on") // as a multicast route does
		r.because(d, "br0", true, "takes all multicast", group6.String())
	})
}

func TestMembersAndTheBridgeComeAndGo(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.add(4)
		config := r.WriteFile("snoopd.toml", "[[port]]\nname = 'p3'\nrouter = 'always'\n[[port]]\nname = 'never'")
		d := r.Run(slices.Concat(quick, []string{"--bridge", "br0", "--bridge-mode", r.Datapath, "--config", config})...)
		r.warns(d, "the bridge br0 does not exist")
		h[1].Join(group)
		for range 2 {
			r.Bridge("", "p0", "p1", "p2")
			r.SetUp("br0", true)
			r.reaches(h[0], group, h[1])
			r.expect(len(d.Settle().Status().Ports) == 4 && len(d.Status().Warnings) == 0, "%+v", d.Status())
			r.Enlist("p3")
			r.reaches(h[0], group, h[1], h[3])
			r.Sh("ip link set p1 nomaster")
			r.reaches(h[0], group, h[3])
			r.reaches(h[1], group)
			r.until("p1 is let go", func() bool { return d.Port("p1").Name == "" })
			r.Delete("br0")
			r.until("the bridge is missed", func() bool { return d.Port("br0").State == "missing" && len(d.Status().Ports) == 1 })
			r.reaches(h[0], group)
		}
	})
}

func TestBlockedMember(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, "")
		d := r.start(quiet, "--router-port", "p2").Settle()
		m := r.monitor(d)
		h[1].Join(group)
		r.reaches(h[0], group, h[1], h[2])
		r.Sh("bridge link set dev p1 state 2") // learning
		r.because(d, "p1", false, "blocked: the bridge's spanning tree has the port learning", group.String())
		r.because(d, "p2", false, "p1 is blocked", group.String(), "--from", "p1")
		r.expect(d.Port("p1").State == "blocked", "p1: %+v", d.Port("p1"))
		heard := len(h[1].Tap().Controls(func(lab.Control) bool { return true }))
		r.reaches(h[0], group, h[2])
		r.reaches(h[1], group)
		r.passes(h[1], h[1].Report(igmp.ToExclude, group2))
		r.passes(h[1], h[1].Query(addr("10.0.0.1"), time.Minute))
		r.passes(h[2], h[2].Query(addr("10.0.0.2"), time.Minute), h[0])
		crossed := h[1].Tap().Controls(func(lab.Control) bool { return true })[heard:]
		r.expect(len(crossed) == 0 && d.Status().Queriers[0].Address == addr("10.0.0.2"), "across the blocked port: %v", crossed)

		asked := len(h[0].Tap().Controls(generalQuery))
		r.Sh("bridge link set dev p1 state 3")
		r.sees(m, snoop.EventTopology, "p1", "spanning tree")
		r.until("the other hosts are asked too", func() bool { return len(h[0].Tap().Controls(generalQuery)) > asked })
		d.Settle()
		r.reaches(h[0], group, h[1], h[2])
	})
}

func TestIsolationAndHairpinOfTheBridge(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, "")
		d := r.start(quick).Settle()
		for _, host := range h {
			host.Join(group)
		}
		r.reaches(h[0], group, h[1], h[2])
		r.Sh("bridge link set dev p0 isolated on")
		r.Sh("bridge link set dev p1 isolated on")
		r.reaches(h[0], group, h[2])
		r.reaches(h[2], group, h[0], h[1])
		r.because(d, "p1", false, "both isolated", group.String(), "--from", "p0")
		r.passes(h[0], h[0].Query(addr("0.0.0.0"), time.Second), h[2])

		r.Sh("bridge link set dev p2 hairpin on")
		r.reaches(h[2], group, h...)
		r.reaches(h[2], group2, h[0]) // a router port by now
		r.because(d, "p2", true, "joined", group.String(), "--from", "p2")
		r.passes(h[2], h[2].Query(h[2].IP, time.Second), h...)
		r.inMode(d, bridge.BridgeMode(r.Datapath), "asked for")
	})
}

func TestLockedMember(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, "")
		d := r.start(quick).Settle()
		h[0].Join(group)
		r.reaches(h[1], group, h[0])
		r.Sh("bridge link set dev p1 locked on learning off")
		d.Ctl("flush", "macs", "--port", "p1")
		r.inMode(d, bridge.Prune, "")
		r.reaches(h[1], group)
		stream := h[1].Stream(group)
		r.because(d, "p0", false, "lock on the sender's port", group.String())
		stream.Stop()
		h[1].Join(group2)
		r.passes(h[1], h[1].Query(addr("10.0.0.1"), time.Minute))
		r.reaches(h[0], group2, h[1]) // the lock keeps no flood from it
		r.expect(d.Status().Queriers[0].Self, "an unknown host was elected")

		r.Sh("bridge fdb add " + h[1].MAC.String() + " dev p1 master static")
		r.reaches(h[1], group, h[0])
	})
}

func TestSettingsOfTheBridgeAreFollowed(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(5, "mcast_igmp_version 3")
		r.Sh("bridge mdb add dev br0 port p1 grp 239.1.1.1 permanent")
		d := r.start(quick).Settle()

		for _, line := range []string{
			"bridge mdb add dev br0 port p1 grp ff15::101 permanent",
			"bridge mdb add dev br0 port p1 grp 01:02:03:04:05:06 permanent",
			"bridge mdb add dev br0 port p2 grp 232.1.1.1 src " + h[0].IP.String() + " permanent",
			"bridge link set dev p3 mcast_router 2",
			"bridge link set dev p4 fastleave on",
		} {
			r.Sh(line)
		}
		followed := func() {
			r.reaches(h[0], group, h[1], h[3])
			r.reaches(h[0], group6, h[1], h[3])
			r.reaches(h[0], ssm, h[2], h[3])
			r.reaches(h[1], ssm, h[3])
			r.reaches(h[0], group2, h[3])
			r.passes(h[0], lab.Ethernet(net.HardwareAddr{1, 2, 3, 4, 5, 6}, h[0].MAC, experimental, nil), h[1], h[3])
		}
		followed()
		r.contains(fmt.Sprint(d.Port("p4").Features), "fast_leave")

		d.Stop(syscall.SIGKILL)
		d.Launch().Settle()
		followed()

		r.Sh("bridge mdb del dev br0 port p1 grp 239.1.1.1")
		r.reaches(h[0], group, h[3])
	})
}

func TestNothingIsLostAroundABridge(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, options, datapath string }{
		{"plain", "", "tc"}, {"querier", querying, "tc"}, {"off", "mcast_snooping 0", "tc"}, {"xdp", "", "xdp"},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t, c.datapath)
			h := r.bridged(3, c.options)
			box := r.box()
			stream, fromBox := h[0].Stream(group), box.Stream(group6)
			viewers := []*lab.Receiver{h[1].Join(group), box.Join(group), h[1].Join(group6)}
			if c.options == querying { // a join may have come before its port was forwarding
				time.Sleep(2 * time.Second)
			}
			checks := []func(){viewers[0].Follow(stream), viewers[1].Follow(stream), viewers[2].Follow(fromBox)}
			before := r.settingsOfBridge()
			d := r.NewDaemon("--bridge", "br0", "--config", r.WriteFile("snoopd.toml", "")).Launch()
			prunes := func() {
				d.Settle()
				r.reaches(h[0], group, h[1])
				for _, check := range checks {
					check()
				}
			}
			prunes()
			for _, mode := range []bridge.BridgeMode{bridge.Prune, bridge.Forward, bridge.Prune} {
				r.reload(d, fmt.Sprintf("bridge_mode = %q", mode))
				r.inMode(d, mode, "asked for")
				if c.datapath == "xdp" { // attaching it drops what a veth has queued
					checks = []func(){h[1].Join(group).Follow(stream), box.Join(group).Follow(stream)}
				}
				prunes()
			}
			d.Stop(syscall.SIGKILL)
			if c.options != querying {
				r.reaches(h[0], group, h[1], h[2])
			}
			checks = append(checks, h[2].Join(group2).Follow(h[0].Stream(group2))) // which snoopd has not heard of
			d.Launch()
			prunes()
			d.Stop(syscall.SIGTERM)
			time.Sleep(time.Second)
			for _, check := range checks {
				check()
			}
			after := r.settingsOfBridge()
			r.expect(after == before, "before:\n%s\nafter:\n%s", before, after)
		})
	}
}

// Whenever snoopd is killed, it is the bridge that the user had.
func TestBridgeIsLeftAsItWas(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(4, "")
		before := r.settingsOfBridge()
		d := r.start(quick).Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))
		r.expect(r.settingsOfBridge() == before, "before:\n%s\nnow:\n%s", before, r.settingsOfBridge())

		out, err := r.Try(r.Binary, "run", "--bridge", "br0", "--socket", r.Dir+"/second", "--state-dir", r.Dir+"/other")
		r.expect(err != nil && strings.Contains(out, "in use by another snoopd"), "a second snoopd: %v, %s", err, out)

		// It has seen none of snoopd's queries, so it floods.
		d.Stop(syscall.SIGKILL)
		r.reaches(h[0], group2, h[1:]...)
		r.reaches(h[0], group6, h[1:]...)

		// It has seen every report, so it filters once there is a querier.
		d.Launch().Settle()
		h[3].Send(h[3].Query(h[3].IP, time.Minute))
		late := h[2].Join(group2).Follow(h[0].Stream(group2))
		time.Sleep(time.Second)
		d.Stop(syscall.SIGKILL)
		r.reaches(h[0], group, h[1], h[3])
		check()
		late()
		r.expect(r.settingsOfBridge() == before, "before:\n%s\nafter:\n%s", before, r.settingsOfBridge())
	})
}

func TestBridgeStaysTheQuerier(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, querying)
		d := r.start(rare).Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))

		heard := len(h[1].Tap().Controls(generalQuery))
		time.Sleep(quickGMI + time.Second)
		queries := h[1].Tap().Controls(generalQuery)[heard:]
		isBridges := func(c lab.Control) bool { return c.Version == igmp.V2 && c.Source.Is4() }
		r.expect(slices.ContainsFunc(queries, isBridges), "the bridge has stopped querying: %v", queries)

		q := d.Status().Queriers[0]
		r.expect(!q.Self && q.Port == "br0", "the querier is %+v", q)
		r.reaches(h[0], group, h[1])
		check()
	})
}

func TestPausedDaemonLeavesAllToTheBridge(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, "")
		d := r.start(quiet).Settle()
		stream := h[0].Stream(group)
		check := h[1].Join(group).Follow(stream)
		d.Signal(syscall.SIGSTOP)
		r.reaches(h[0], group, h[1], h[2])
		late := h[2].Join(group2).Follow(h[0].Stream(group2))
		d.Signal(syscall.SIGCONT)
		r.reaches(h[0], group, h[1])
		r.because(d, "p2", true, "joined", group2.String())
		check()
		late()
	})
}

func TestJoinThatIsSilencedDuringAPauseOutlastsIt(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(4, "")
		r.force(2)
		d := r.start(rare).Settle()
		d.Signal(syscall.SIGSTOP)
		r.reaches(h[0], group, h[1], h[2], h[3])
		stream := h[0].Stream(group)
		viewer := h[1].Join(group)
		h[2].Send(h[2].Message(h[2].IP, igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: group})) // the bridge floods it
		check := viewer.Follow(stream)
		d.Signal(syscall.SIGCONT)
		r.reaches(h[0], group, h[1], h[2])
		check()
	})
}

// addIdleMembers adds members q0 and up, whose links are down.
func (r *rig) addIdleMembers(n int) {
	r.Sysctl("ipv6/conf/default/disable_ipv6", "1")

	var batch strings.Builder
	for i := range n {
		fmt.Fprintf(&batch, "link add q%d master br0 type veth peer name far%[1]d\n", i)
	}
	r.Exec("ip", "-batch", r.WriteFile("links", batch.String()))
}

func TestMembersPastTheLimit(t *testing.T) {
	alone(t, []string{"tc"}, func(r *rig) {
		h := r.bridged(3, "")
		r.addIdleMembers(252)
		d := r.runOnBridge("--bridge-mode", "forward")
		r.inMode(d, bridge.Forward, "asked for")
		stranger := r.Host("stranger")
		r.hosts = append(r.hosts, stranger)
		r.Sh("ip link set stranger master br0")
		r.warns(d, "stranger, so the bridge alone decides what goes there; the limit is 256")
		r.inMode(d, bridge.Prune, "only the bridge reaches stranger")
		h[1].Join(group)
		r.reaches(h[0], group, h[1], stranger)
		r.reaches(h[0], group2, stranger)
		r.Delete("q0")
		r.inMode(d, bridge.Forward, "asked for")
		r.reaches(h[0], group, h[1])
	})
}

func TestNewOrRenamedMemberLosesNothing(t *testing.T) {
	alone(t, []string{"prune"}, func(r *rig) {
		h := r.bridged(2, "")
		r.addIdleMembers(250)
		d := r.start(quick)
		stream := h[0].Stream(group)

		newcomer := r.Host("newcomer")
		socket := newcomer.Join(group)
		r.Sh("ip link set newcomer master br0")
		from := stream.Sent() + 1
		r.because(d, "newcomer", true, "joined", group.String())

		r.Sh("ip link set newcomer name renamed")
		r.because(d, "renamed", true, "joined", group.String())
		to := stream.Sent()
		r.Eventually(lab.Patience, func() error { return socket.Whole(stream, from, to) })
	})
}

func TestHintAtTheBridgeFlag(t *testing.T) {
	onOwn(t, func(r *rig) {
		r.bridged(1, "")
		const hint = "`snoopd run --bridge br0`"
		out, _ := r.Try(r.Binary, "run", "--socket", r.Dir+"/s", "p0")
		r.contains(out, hint)
		if r.Datapath != "xdp" { // a bridge has none
			d := r.Run("br0")
			r.warns(d, hint)
			r.contains(d.Ctl("status", "--json"), `"bridge":null`)
		}
	})
}
