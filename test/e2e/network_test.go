package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// In these tests no periodic query comes to the rescue: the routers are hosts that
// send one by hand, and snoopd's second is 150 s after its start.
var rare = []string{"--query-interval", "600s"}

const rareBridge = "mcast_query_use_ifaddr 1 mcast_query_interval 60000 " +
	"mcast_startup_query_interval 60000 mcast_query_response_interval 50"

var routerAddress, routersGroup, allRouters = addr("10.0.0.1"), addr("224.0.0.22"), addr("224.0.0.2")

// box is a further namespace with snoopd or a Linux bridge in it, a member and an idle host.
type box struct {
	*lab.Net
	member, idle *lab.Host
}

func newBox(n *lab.Net) box { return box{Net: n, member: n.Host("member"), idle: n.Host("idle")} }

func (b box) run(args ...string) *lab.Daemon {
	return b.Run(slices.Concat(rare, args, []string{"*"})...)
}

// bridge makes a Linux bridge of the box's hosts and the given ports.
func (b box) bridge(options string, ports ...string) {
	b.Bridge(options, append(ports, "member", "idle")...)
	if b.Datapath == "xdp" { // what it passes on from its own hosts must suit XDP too
		for _, p := range ports {
			b.FaceXDP(p)
		}
	}
}

// streams is one stream each way between two hosts.
type streams struct {
	receivers [2]*lab.Receiver
	streams   [2]*lab.Stream
}

func between(left, right *lab.Host, g netip.Addr) streams {
	return streams{
		receivers: [2]*lab.Receiver{right.Join(g), left.Join(g.Next())},
		streams:   [2]*lab.Stream{left.Stream(g), right.Stream(g.Next())},
	}
}

// flow waits for both, and returns a check that nothing has been lost since.
func (s streams) flow() (check func()) {
	first, second := s.receivers[0].Follow(s.streams[0]), s.receivers[1].Follow(s.streams[1])
	return func() { first(); second() }
}

// still waits until the switches have stopped flooding, and requires that the streams have not.
func (s streams) still(daemons ...*lab.Daemon) {
	for _, d := range daemons {
		d.Settle()
	}
	check := s.flow()
	time.Sleep(time.Second)
	check()
}

func (r *rig) elect(router *lab.Host, daemons ...*lab.Daemon) {
	router.Send(router.Query(routerAddress, 600*time.Second))
	for _, d := range daemons {
		r.until("the router is the querier", func() bool {
			q := d.Status().Queriers
			return len(q) > 0 && q[0].Address == routerAddress
		})
		d.Settle()
	}
}

// hearsOf waits until a further report of a group reaches a router.
func (r *rig) hearsOf(router *lab.Host, g netip.Addr, event func()) {
	reports := func() int {
		return len(router.Tap().Controls(func(c lab.Control) bool {
			names := c.Group == g || slices.ContainsFunc(c.Records, func(rec igmp.Record) bool { return rec.Group == g })
			return c.Kind == igmp.Report && names && !c.Source.IsUnspecified()
		}))
	}
	before := reports()
	event()
	r.until(fmt.Sprint("the router hears of ", g), func() bool { return reports() > before })
}

// streamsTo waits until a group that nobody has joined reaches a router.
func (r *rig) streamsTo(router, sender *lab.Host) {
	r.Eventually(lab.Patience, func() error { return sender.Probe(addr("239.9.9.9"), []*lab.Host{router}, router) })
}

func inOldAndNew(t *testing.T, test func(r *rig, version int)) {
	t.Parallel()
	for version := 2; version <= 3; version++ {
		t.Run(fmt.Sprint("v", version), func(t *testing.T) { onAll(t, func(r *rig) { test(r, version) }) })
	}
}

func TestUplinkMoves(t *testing.T) {
	onAll(t, func(r *rig) {
		router, a, b := r.Host("router"), newBox(r.Net), newBox(r.NewNet())
		a.Connect("old", b.Net, "old")
		first, second := a.run(), b.run()
		r.elect(router, first, second)
		both := between(a.member, b.member, group)
		both.still()

		a.Delete("old")
		a.Connect("new", b.Net, "new")
		a.Enlist("new")
		b.Enlist("new")
		r.until("the new link is a port", func() bool { return first.Port("new").Up && second.Port("new").Up })
		both.still(first, second)
		r.streamsTo(router, b.member)
		r.hearsOf(router, ssm, func() { b.member.Join(ssm) })
	})
}

func TestSpanningTreeFailsOver(t *testing.T) {
	onAll(t, func(r *rig) {
		router, a, b := r.Host("router"), newBox(r.Net), newBox(r.NewNet())
		// Two paths lead from A to B, each through a bridge. The second blocks.
		var paths []*lab.Net
		for i, name := range []string{"main", "standby"} {
			n := r.NewNet()
			a.Connect(name, n, "a")
			b.Connect(name, n, "b")
			n.Bridge(fmt.Sprint("stp_state 1 forward_delay 200 hello_time 100 max_age 600 priority ", 4096*(i+1)), "a", "b")
			paths = append(paths, n)
		}
		first, second := a.run(), b.run()
		for _, n := range paths {
			n.SetUp("br0", true)
		}
		states := func(n *lab.Net, state string) int { return strings.Count(n.Exec("bridge", "link"), "state "+state) }
		r.until("one path forwards", func() bool { return states(paths[0], "forwarding") == 2 && states(paths[1], "blocking") == 1 })
		router.Send(router.Query(routerAddress, 600*time.Second))
		both := between(a.member, b.member, group)
		both.flow()

		paths[0].SetUp("br0", false)
		r.until("the standby forwards", func() bool { return states(paths[1], "forwarding") == 2 })
		both.flow()
		time.Sleep(9 * time.Second) // the flag leaves the BPDUs after max_age and forward_delay
		both.still(first, second)
		r.streamsTo(router, b.member)
	})
}

func TestStartUnderAPassiveRouter(t *testing.T) {
	inOldAndNew(t, func(r *rig, version int) {
		h := r.add(4)
		router, early, late := h[0], h[1], h[2]
		r.force(version)
		router.Join(routersGroup)
		early.Join(group)
		time.Sleep(200 * time.Millisecond)
		var d *lab.Daemon
		r.hearsOf(router, group, func() { d = r.start(rare).Settle() })
		r.reaches(late, group, early, router)
		r.because(d, "p0", true, "a router's own report", group.String())
		r.hearsOf(router, group2, func() { late.Join(group2) })

		report := late.Report(igmp.ToExclude, ssm)
		r.Check(late.ProbeFrame(report, report, h, r.orFlooded(late, router)...))
		r.expect(len(d.Status().Warnings) <= 1, "warnings: %q", d.Status().Warnings) // that of xdp on veths
	})
}

func TestReportsGoWhereARouterMayBe(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(4)
		d := r.start(rare).Settle()
		goesTo := func(frame []byte, want ...*lab.Host) { r.Check(h[0].ProbeFrame(frame, frame, h, want...)) }
		goesTo(h[0].Report(igmp.ToExclude, group), h[1], h[2], h[3])
		r.passesAs(h[1], group2Report(h[1], group2), group2Report(h[1], allRouters), h[0], h[2], h[3])
		old, readdressed := group2Report(h[0], group2), group2Report(h[0], allRouters)
		r.Check(h[0].ProbeFrame(old, readdressed, h, h[2], h[3])) // h[1] is a member
		goesTo(old)
		r.elect(h[3], d)
		goesTo(h[0].Report(igmp.ToExclude, group), r.orFlooded(h[0], h[3])...)
		if r.Datapath == "prune" { // the bridge filters now, and gives old reports to its router ports alone
			return
		}

		// Now there is a router port, and another port where there may be a router.
		r.SetUp("p2", false)
		r.until("p2 is down", func() bool { return !d.Port("p2").Up })
		r.SetUp("p2", true)
		r.passesAs(h[0], old, readdressed, h[2])
		goesTo(old, h[3])

		past := r.Dir + "/past.pcapng"
		d.Ctl("capture", "--past", "-w", past)
		r.contains(r.tshark(past, "igmp.type == 0x16", "ip.dst"), "p0 in 239.1.1.2\np2 out 224.0.0.2\np3 out 239.1.1.2\n")
	})
}

func TestReaddressedReportKeepsToItsVLAN(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(5)
		config := port("p0", "tagged = [10, 20]", "isolated = true") + port("p1", "vlan = 10") + port("p2", "tagged = [10]") +
			port("p3", "vlan = 20") + port("p4", "vlan = 10", "isolated = true")
		r.configured(rare, config).Settle()
		old, readdressed := lab.InVLAN(group2Report(h[0], group2), 10), group2Report(h[0], allRouters)
		r.passesAs(h[0], old, readdressed, h[1])
		r.passesAs(h[0], old, lab.InVLAN(readdressed, 10), h[2])
	})
}

// group2Report returns an IGMPv2 report of that group with an IP destination.
func group2Report(from *lab.Host, to netip.Addr) []byte {
	report := lab.Checksummed(append([]byte{0x16, 0, 0, 0}, group2.AsSlice()...))
	return lab.Multicast(from.MAC, lab.IP(from.IP, to, layers.IPProtocolIGMP, report))
}

// Linux holds back its first IGMPv1 or IGMPv2 report for some milliseconds, and drops it on hearing another's.
func TestOldHostsJoinTogetherWhileRoutersAreUnknown(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		for _, host := range h {
			host.ForceIGMP(2)
			host.ForceMLD(1)
		}
		r.start(rare).Settle()
		var viewers []*lab.Receiver
		var groups []netip.Addr
		for _, g := range []netip.Addr{group, group6} {
			for gap := range time.Duration(8) {
				for _, host := range h[1:] {
					viewers, groups = append(viewers, host.Join(g)), append(groups, g)
					time.Sleep(gap * time.Millisecond)
				}
				g = g.Next()
			}
		}
		for i, viewer := range viewers {
			stream := h[0].Stream(groups[i])
			viewer.Follow(stream)
			stream.Stop()
		}
	})
}

func TestRouterFoundByAHelloHearsOfMembers(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(2)
		r.start(rare).Settle()
		h[1].Join(group)
		time.Sleep(200 * time.Millisecond)
		r.hearsOf(h[0], group, func() { h[0].Send(h[0].Hello(105)) })
	})
}

func TestAddressedSwitchRestarts(t *testing.T) {
	onAll(t, func(r *rig) {
		router, a, b := r.Host("router"), newBox(r.Net), newBox(r.NewNet())
		a.Connect("link", b.Net, "link")
		first, second := a.run("--querier-address", "10.0.0.2"), b.run("--querier-address", "10.0.0.3")
		r.elect(router, first, second)
		both := between(a.member, b.member, group)
		both.flow()
		second.Stop(syscall.SIGTERM)
		both.still(second.Launch(), first)
		r.streamsTo(router, b.member)
		r.hearsOf(router, ssm, func() { b.member.Join(ssm) })
	})
}

func TestLateStartBehindALinuxBridge(t *testing.T) {
	inOldAndNew(t, func(r *rig, version int) {
		a, middle, b := newBox(r.Net), newBox(r.NewNet()), newBox(r.NewNet())
		a.Connect("link", middle.Net, "a")
		b.Connect("link", middle.Net, "b")
		b.member.ForceIGMP(version)
		b.member.ForceMLD(version - 1)
		middle.bridge(rareBridge, "a", "b")
		middle.SetUp("br0", true)
		config := r.WriteFile("a.toml", "[mld]\nquerier_address = \"fe80::1\"")
		first := a.run("--querier-address", "10.0.0.2", "--config", config).Settle()
		pairs := []streams{between(a.member, b.member, group), between(a.member, b.member, group6),
			between(middle.member, b.member, addr("239.2.2.2"))}
		time.Sleep(200 * time.Millisecond)
		second := b.run("--querier-address", "10.0.0.3")
		for _, both := range pairs {
			both.still(second, first)
		}
	})
}

func TestStartUnderALinuxBridgeThatIsTheQuerier(t *testing.T) {
	inOldAndNew(t, func(r *rig, version int) {
		b, upstream := newBox(r.Net), newBox(r.NewNet())
		b.Connect("link", upstream.Net, "link")
		upstream.bridge(fmt.Sprint(rareBridge, " mcast_igmp_version ", version, " mcast_mld_version ", version-1), "link")
		upstream.member.ForceIGMP(version)
		upstream.member.ForceMLD(version - 1)
		b.member.ForceIGMP(version)
		b.member.ForceMLD(version - 1)
		upstream.AddAddress("br0", "10.0.0.1/16")
		upstream.SetUp("br0", true)
		r.awaitLinkLocal(upstream.Net, "br0")
		upstream.Exec("ip", "link", "set", "br0", "type", "bridge", "mcast_querier", "1")
		pairs := []streams{between(upstream.member, b.member, group), between(upstream.member, b.member, group6)}
		for _, g := range []netip.Addr{group, group6} { // until then the bridge floods
			r.Eventually(lab.Patience, func() error { return upstream.member.Probe(g, []*lab.Host{upstream.idle}) })
		}
		d := b.run("--querier-address", "10.0.0.2")
		for _, both := range pairs {
			both.still(d)
		}
		r.Check(upstream.member.Probe(group, []*lab.Host{upstream.idle, b.idle}))
	})
}

func TestSwitchWithoutQuerierRestarts(t *testing.T) {
	inOldAndNew(t, func(r *rig, version int) {
		a, b := newBox(r.Net), newBox(r.NewNet())
		a.Connect("link", b.Net, "link")
		b.member.ForceIGMP(version)
		second := b.run("--querier=false")
		first := a.run().Settle()
		other, viewer, stream := a.member.Join(group), b.member.Join(group), a.idle.Stream(group)
		viewer.Follow(stream)
		second.Stop(syscall.SIGTERM)
		second.Launch()
		check := viewer.Follow(stream)
		other.Leave()
		// Another querier would check that leave on every port.
		query := igmp.Message{Kind: igmp.Query, Version: igmp.V3, Group: group, MaxResponse: time.Second}
		a.idle.Send(a.idle.Message(routerAddress, query))
		time.Sleep(3 * time.Second)
		first.Settle()
		check()
	})
}

func TestWarningWhileHostsCannotBeAsked(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(2)
		d := r.configured(nil, "[igmp]\nquerier = false")
		r.elect(h[0], d)
		r.SetUp("p1", false)
		r.SetUp("p1", true)
		r.warns(d, "may not ask the IGMP hosts behind p1")
		r.elect(h[0], d)
		r.until("the warning ends", func() bool { return !strings.Contains(fmt.Sprint(d.Status().Warnings), "may not ask") })
	})
}

func TestQueriesThatHostsIgnoreElectNobody(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.start(rare).Settle()
		toOne := h[0].Query(routerAddress, time.Minute)
		copy(toOne, h[1].MAC)
		body := toOne[38:50]
		farHop := h[0].Message(addr("fe80::1"), igmp.Message{Kind: igmp.Query, Version: igmp.V3, MaxResponse: time.Second})
		farHop[21] = 64
		for _, frame := range [][]byte{
			toOne, farHop,
			lab.Ethernet(h[1].MAC, h[0].MAC, 0x0800, lab.IP(routerAddress, h[1].IP, 2, body)),
			lab.Multicast(h[0].MAC, lab.IP(routerAddress, addr("224.0.0.2"), 2, body)),
		} {
			if r.Datapath == "prune" || (r.OnBridge() && frame[0]&1 == 0) { // the bridge decides
				h[0].Send(frame)
			} else {
				r.passes(h[0], frame, h[1], h[2])
			}
			st := d.Status()
			r.expect(st.Queriers[0].Self && st.MLDQueriers[0].Self && len(st.Routers) == 0, "%x counted: %+v", frame, st)
		}
	})
}

func TestUnansweredCheckIsRepeated(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(2)
		router, member := h[0], h[1]
		member.Tap()
		d := r.start(rare).Settle()
		r.elect(router, d)
		report := member.Message(member.IP, igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: group})
		member.Send(report)
		r.reaches(router, group, member)
		router.Send(router.Message(routerAddress, igmp.Message{Kind: igmp.Query, Version: igmp.V2, Group: group,
			MaxResponse: 3 * time.Second}))
		r.until("snoopd asks again", func() bool { // the answer to the router's query is lost
			ours := func(c lab.Control) bool { return c.Kind == igmp.Query && c.Group == group && anonymous(c) }
			return len(member.Tap().Controls(ours)) > 0
		})
		r.because(d, "p1", true, "a leave is being checked", group.String())
		member.Send(report)
		time.Sleep(4 * time.Second)
		r.Check(router.Probe(group, h, member))
	})
}

func TestProxyWithoutAnAddress(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(2)
		d := r.configured(rare, "[igmp]\nproxy = true").Settle()
		r.elect(h[0], d)
		r.hearsOf(h[0], group, func() { h[1].Join(group) })
		r.warns(d, "proxy needs a querier_address")
	})
}

func TestHostsLinkDropsUnderAProxyWithoutQuerier(t *testing.T) {
	onAll(t, func(r *rig) {
		a, upstream := newBox(r.Net), newBox(r.NewNet())
		a.Connect("link", upstream.Net, "link")
		config := r.WriteFile("a.toml", "[igmp]\nproxy = true\nquerier = false\nquerier_address = \"10.0.0.2\"")
		d := a.run("--config", config)
		upstream.bridge(rareBridge+" mcast_querier 1 mcast_igmp_version 3", "link")
		upstream.Exec("bridge", "link", "set", "dev", "link", "mcast_router", "0") // only its table may send streams our way
		upstream.AddAddress("br0", "10.0.0.1/16")
		upstream.SetUp("br0", true)
		r.until("the bridge is the querier", func() bool { return len(d.Status().Queriers) > 0 })
		time.Sleep(time.Second)
		viewer, stream := a.member.Join(group), upstream.member.Stream(group)
		viewer.Follow(stream)
		a.SetUp("member", false)
		time.Sleep(3 * time.Second)
		a.SetUp("member", true)
		viewer.Follow(stream)
	})
}

func TestGroupsThatFloodDoNotFillAPort(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.configured(rare, "[mld]\nproxy = true\n"+port("p1", "max_groups = 2")).Settle()
		r.until("the host's solicited-node groups are known", func() bool { return d.Port("p1").Groups >= 2 })
		h[1].Join(group6)
		r.reaches(h[0], group6, h[1])
	})
}

func TestMemberMigrates(t *testing.T) {
	t.Parallel()
	for _, oldLink := range []string{"stays", "goes"} {
		t.Run("the old link "+oldLink, func(t *testing.T) {
			onAll(t, func(r *rig) {
				// The VM's cable ends in a hypervisor with two bridges, one on each port.
				sender, hypervisor := r.add(1)[0], r.NewNet()
				vm := hypervisor.Host("vm")
				for _, side := range []string{"left", "right"} {
					r.Connect(side, hypervisor, side)
					hypervisor.Exec("ip", "link", "add", side+"-br", "up", "type", "bridge", "mcast_snooping", "0")
					hypervisor.Exec("ip", "link", "set", side, "master", side+"-br")
				}
				hypervisor.Exec("ip", "link", "set", "vm", "master", "left-br")
				d := r.start(rare, "left", "right").Settle()
				viewer, stream := vm.Join(group), sender.Stream(group)
				viewer.Follow(stream)
				if oldLink == "goes" {
					hypervisor.SetUp("left", false)
					r.until("the link is down", func() bool { return !d.Port("left").Up })
				}
				hypervisor.Exec("ip", "link", "set", "vm", "master", "right-br")
				vm.Send(lab.Ethernet(lab.Broadcast, vm.MAC, experimental, nil))
				r.because(d, "right", true, "joined", group.String())
				viewer.Follow(stream)
			})
		})
	}
}

func TestThreeStartedApartElectOneAndPrune(t *testing.T) {
	onAll(t, func(r *rig) {
		boxes := []box{newBox(r.Net), newBox(r.NewNet()), newBox(r.NewNet())}
		boxes[0].Connect("right", boxes[1].Net, "left")
		boxes[1].Connect("right", boxes[2].Net, "left")
		var daemons []*lab.Daemon
		for i, b := range boxes {
			daemons = append(daemons, b.run("--querier-address", fmt.Sprint("10.0.0.", i+1)).Settle())
		}
		for i, d := range daemons {
			r.until("the first is the querier", func() bool { return d.Status().Queriers[0].Address == addr("10.0.0.1") })
			if i < 2 {
				r.because(d, "right", false, "nobody has joined", ssm.String())
			}
		}
		between(boxes[0].member, boxes[2].member, group).still(daemons...)
	})
}

func TestLargeTableIsFlushedAndLosesItsLink(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(4)
		sender, viewer, crowd, newcomer := h[0], h[1], h[2], h[3]
		d := r.start(rare, "--router-port", "p0").Settle()
		groups := lab.Groups(addr("239.2.0.0"), 60000)
		report := func(groups []netip.Addr) {
			for reports := range slices.Chunk(crowd.Reports(igmp.IsExclude, groups), 32) {
				crowd.Send(reports...)
				time.Sleep(10 * time.Millisecond) // an XDP veth queues only 256 frames
			}
		}
		holds := func(n int) {
			r.until(fmt.Sprint("the table has ", n, " records"), func() bool { return d.Table("records").Used == n })
		}
		check := viewer.Join(group).Follow(sender.Stream(group))
		report(groups)
		holds(60001)

		r.contains(d.Ctl("flush", "groups"), "forgot 60001 memberships")
		report(groups[:30000])
		newcomer.Join(group2)
		holds(30002)
		r.reaches(sender, groups[0], crowd)
		r.reaches(sender, groups[59999])

		r.SetUp("p2", false)
		newcomer.Join(ssm)
		holds(3)
		r.reaches(sender, ssm, newcomer)
		check()
	})
}
