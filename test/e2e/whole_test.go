package e2e

import (
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// These tests are of what a Linux bridge does by itself, and must go on doing under snoopd.

// keeps has a host join a group of each family. Only that host must get their streams, whole, for over a membership interval.
func (r *rig) keeps(sender, viewer *lab.Host) {
	var checks []func()
	for _, g := range []netip.Addr{group, group6} {
		checks = append(checks, viewer.Join(g).Follow(sender.Stream(g)))
	}

	time.Sleep(quickGMI + time.Second)
	r.reaches(sender, group, viewer)
	r.reaches(sender, group6, viewer)
	for _, check := range checks {
		check()
	}
}

// As the CNI plugin `bandwidth` has it.
func TestRateLimitedMember(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, "")
		limit := func(port string) {
			r.Sh("ip link add ifb" + port + " up type ifb")
			r.Sh("tc qdisc add dev ifb" + port + " root tbf rate 10mbit burst 64k limit 1m")
			r.Sh("tc qdisc add dev " + port + " root tbf rate 10mbit burst 64k limit 1m")
			r.Sh("tc qdisc add dev " + port + " ingress")
			r.Sh("tc filter add dev " + port + " parent ffff: protocol all u32 match u32 0 0 action mirred egress redirect dev ifb" + port)
		}

		limit("p1")
		d := r.start(quick).Settle()
		limit("p0")
		r.keeps(h[0], h[1])

		shaped := r.Link("ifbp0").Attrs().Statistics.RxPackets
		r.expect(shaped > 1000, "the sender's streams have bypassed its shaper, which saw %d frames", shaped)
		r.expect(len(d.Status().Warnings) == 0, "warnings: %q", d.Status().Warnings)
	})
}

func TestMemberWithoutFloods(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, querying)
		r.box() // the bridge needs an address to send MLD queries
		r.Sh("bridge link set dev p1 mcast_flood off")
		d := r.start(quick).Settle()

		r.until("neighbour discovery works", func() bool {
			_, err := h[0].Try("ping", "-c1", "-W1", h[1].IP6.String())
			return err == nil
		})
		check := h[1].Join(group).Follow(h[0].Stream(group))

		flooded := h[1].Tap()
		stream := h[0].Stream(group2)
		d.Stop(syscall.SIGKILL)
		d.Launch().Settle().Stop(syscall.SIGKILL) // it floods as it starts
		r.reaches(h[0], group, h[1])
		check()
		r.expect(flooded.Count(stream) == 0, "the member was flooded to")
	})
}

// limitGroups sets a member's mcast_max_groups, which older versions of iproute2 do not know.
func (r *rig) limitGroups(port string, limit uint32) {
	header := nl.NewIfInfomsg(unix.AF_BRIDGE)
	header.Index = int32(r.Link(port).Attrs().Index)
	settings := nl.NewRtAttr(unix.IFLA_PROTINFO|unix.NLA_F_NESTED, nil)
	settings.AddRtAttr(unix.IFLA_BRPORT_MCAST_MAX_GROUPS, nl.Uint32Attr(limit))

	r.Do(func() error {
		request := nl.NewNetlinkRequest(unix.RTM_SETLINK, unix.NLM_F_ACK)
		request.AddData(header)
		request.AddData(settings)
		_, err := request.Execute(unix.NETLINK_ROUTE, 0)
		return err
	})
}

func TestBridgesLimitOfGroups(t *testing.T) {
	inPrune(t, func(r *rig) {
		r.add(2)
		h := r.hosts
		h[1].Sysctl("ipv6/conf/eth0/disable_ipv6", "1")
		r.Bridge(querying, r.ports...)
		r.SetUp("br0", true)
		r.limitGroups("p1", 1)
		d := r.runOnBridge().Settle()

		h[1].Join(group)
		r.reaches(h[0], group, h[1])
		h[1].Join(group2)
		r.because(d, "p1", false, "mcast_max_groups of 1; 10.0.0.12", group2.String())
		r.contains(d.Ctl("why", group2.String()), "--bridge-mode forward would deliver it")
		r.reaches(h[0], group2)

		d.Stop(syscall.SIGTERM)
		r.warns(r.runOnBridge("--bridge-mode", "forward"), "bypasses mcast_max_groups on p1")
		r.reaches(h[0], group2, h[1])
	})
}

func TestMulticastToUnicast(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(4, "")
		r.Sh("ip link set p1 type bridge_slave mcast_to_unicast on")
		r.every(time.Second, h[3], h[3].Query(routerAddress, time.Second))
		r.runOnBridge().Settle()

		h[1].Join(ssm, h[0])
		frame := h[0].Data(ssm, 100)
		r.passesAs(h[0], frame, slices.Concat(h[1].MAC, frame[len(h[1].MAC):]), h[1])
		r.reaches(h[2], ssm, h[3]) // which the bridge, at IGMPv2, would send to p1 too
	})
}

func TestPromiscuousBridgeDevice(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(2, "")
		box := r.box()
		d := r.start(quick).Settle()

		r.Sh("ip link set br0 promisc on")
		r.because(d, "br0", true, "promiscuous", group.String())
		r.Check(h[0].Probe(group, append(h, box), box))
	})
}

func TestDropFilterAtTheBridgeDevicesEgress(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(2, "")
		box := r.box()
		r.runOnBridge().Settle()
		h[1].Join(group)
		r.reaches(box, group, h[1])

		r.Sh("ip link add sink up type ifb")
		r.Sh("tc qdisc add dev br0 clsact")
		r.Sh("tc filter add dev br0 egress protocol ip u32 match ip dst 239.1.1.1 action mirred egress mirror dev sink drop")
		r.Check(box.Probe(group, h))
	})
}

func TestDeafPortIsNotTrimmed(t *testing.T) {
	t.Parallel()
	for evidence, options := range map[string]string{"has heard no report": "", "may keep its reports": "mcast_snooping 0"} {
		t.Run(evidence, func(t *testing.T) {
			onBridge(t, func(r *rig) {
				h := r.bridged(3, options)
				d := r.start(quick).Settle()

				ahead := r.attachAtTCX("p1", link.Head(), tcxPass)
				check := h[1].Join(group).Follow(h[0].Stream(group))
				r.warns(d, evidence)
				r.warns(d, "p1: ")
				r.because(d, "p1", true, "trims nothing there", group2.String())
				r.reaches(h[0], group2, h[1])

				r.Check(ahead.Close())
				r.calm(d, "p1: ")
				r.reaches(h[0], group2)
				check()
			})
		})
	}
}

func TestPolicyHoldsOnADeafPort(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(2, "")
		r.configured(quick, "[[port]]\nname = 'p1'\ndeny = ['239.1.1.2']").Settle()
		r.attachAtTCX("p1", link.Head(), tcxPass)

		h[1].Join(group2)
		h[1].Join(group)
		r.reaches(h[0], group, h[1])
		r.Check(h[0].Probe(group2, h))
	})
}

func TestPortThatDropsOurQueriesIsNotTrimmed(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, "mcast_snooping 0")
		r.nft("table netdev t { chain c { type filter hook egress device p1 priority 0; ip protocol igmp drop; }; }")
		check := h[1].Join(group).Follow(h[0].Stream(group))

		d := r.start(quick).Settle()
		r.warns(d, "p1: a filter or a full queue at its egress drops snoopd's queries")
		r.reaches(h[0], group, h[1])
		r.reaches(h[0], group6)
		check()
	})
}

func TestOwnGroupsAndRouterPortsOnABridgeThatFilters(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(4, querying)
		before := r.settingsOfBridge()
		d := r.runOnBridge("--router-port", "p2").Settle()

		d.Ctl("groups", "add", group.String(), "p1")
		r.reaches(h[0], group, h[1], h[2])
		stream := h[0].Stream(group)
		time.Sleep(2 * quickGMI) // what was written must be renewed
		stream.Stop()
		for _, host := range h[1:3] {
			r.Eventually(lab.Patience, func() error { return host.Tap().Whole(stream, 0, stream.Sent()) })
		}

		d.Stop(syscall.SIGKILL)
		r.reaches(h[0], group)
		r.expect(r.settingsOfBridge() == before, "before:\n%s\nafter:\n%s", before, r.settingsOfBridge())
	})
}

func TestForwardIsSuggestedForABusyFlood(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(8, "")
		d := r.runOnBridge().Settle()
		for range 5 {
			h[0].Stream(group)
		}
		r.warns(d, "floods a busy stream")
	})
}

func TestXDPNeedsForward(t *testing.T) {
	r := newRig(t, "xdp")
	r.bridged(2, "")
	r.warns(r.runOnBridge(), "it needs --bridge-mode forward")
	r.expect(!r.Link("p0").Attrs().Xdp.Attached, "XDP was attached")
}

func TestWatchSendsNothingAndChangesNothing(t *testing.T) {
	on(t, []string{"tc"}, func(r *rig) {
		h := r.bridged(3, "")
		r.force(2)
		for _, host := range h {
			host.Tap()
		}
		before := r.settingsOfBridge()
		d := r.runOnBridge("--bridge-mode", "watch", "--router-port", "p2")

		h[1].Join(group)
		r.Check(h[0].Probe(group2, h, h[1], h[2]))
		report := group2Report(h[0], group2)
		r.Check(h[0].ProbeFrame(report, report, h, h[1], h[2]))

		_, err := d.TryCtl("groups", "add", group.String(), "p1")
		r.expect(err != nil && strings.Contains(err.Error(), "changes nothing"), "groups add: %v", err)

		time.Sleep(quickGMI)
		own := h[1].Tap().Controls(func(c lab.Control) bool { return c.Kind != igmp.Report && c.Kind != igmp.Leave })
		r.expect(len(own) == 0, "snoopd has sent %v", own)
		r.expect(r.settingsOfBridge() == before, "before:\n%s\nnow:\n%s", before, r.settingsOfBridge())
	})
}

func TestWatchExplainsTheBridge(t *testing.T) {
	on(t, []string{"tc"}, func(r *rig) {
		h := r.bridged(4, "")
		d := r.runOnBridge("--bridge-mode", "watch")
		m := r.startMonitor(d)
		top := func() string { return d.Ctl("top", "--count", "1", "--interval", "0.4s") }

		h[0].Stream(group)
		r.contains(d.Ctl("status"), "mode watch", "the bridge floods, since there is no querier")
		r.because(d, "p2", true, "the bridge floods, since there is no querier", group.String())
		r.contains(top(), group.String(), "<  #  #  #")

		h[1].Join(group)
		r.every(time.Second, h[3], h[3].Query(routerAddress, time.Second))
		r.reaches(h[0], group, h[1], h[3])
		r.because(d, "p1", true, "the bridge has an entry", group.String())
		r.because(d, "p2", false, "has no entry", group.String())
		r.because(d, "p3", true, "router port", group.String())
		r.contains(top(), "<  #  .  #")
		r.contains(d.Ctl("status"), routerAddress.String())
		r.contains(d.Ctl("groups"), group.String())
		r.sees(m, "querier", "", "the bridge has a querier, and filters")
		r.sees(m, "join", "p1", "")

		r.contains(d.Ctl("capture", "--past"), "p1", "report", "query")
		r.contains(d.Ctl("capture", "--data", group.String(), "-c", "20"), "p0     in ", "p1     out")
	})
}

// snoopd may get the copy of a specific query after its answer, so another querier's must end no membership.
func TestLeaveUnderAnotherQuerier(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, "mcast_snooping 0")
		router := h[0]
		d := r.start(rare).Settle()
		r.elect(router, d)

		staying := h[1].Join(group).Follow(router.Stream(group))
		leaving := h[2].Join(group)
		r.reaches(router, group, h[1], h[2])
		leaving.Leave()
		r.reaches(router, group, h[1])

		router.Send(router.Message(routerAddress, igmp.Message{Kind: igmp.Query, Version: igmp.V3, Group: group}))
		time.Sleep(2 * time.Second)
		staying()
	})
}
