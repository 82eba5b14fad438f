package main

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"snoopd/bridge"
	"snoopd/fdb"
	"snoopd/test/lab"
)

// testBridges runs snoopd on Linux bridges, and returns the cases that failed.
func testBridges(selected *regexp.Regexp) (failed []string) {
	run := func(name, mode string, test func(*lab.Lab)) {
		switch {
		case !selected.MatchString(name):
		case runCase(name, mode, test):
			say("%s: passed", name)
		default:
			failed = append(failed, name)
		}
	}
	for _, mode := range lab.BridgeModes {
		run("vlans/"+mode, mode, testVLANFiltering)
		run("diverted/"+mode, mode, testVLANDeviceOnAMember)
		run("shaper/"+mode, mode, testShaperOnTheBridgeDevice)
		run("kill/"+mode, mode, testKillOnABridge)
		run("mroute/"+mode, mode, testRouterOnTheBox)
		run("ring/"+mode, mode, testRing)
		run("proxmox/"+mode, mode, testProxmox)
	}
	run("vlan-snooping", "prune", testSnoopingOfEachVLAN)
	run("broute", "prune", testBroutedMember)
	run("batman", "prune", testBatmanMember)
	run("watch", "", testWatch)
	for seed := range uint64(twinSeeds) {
		run(fmt.Sprint("twins/", seed), "prune", func(l *lab.Lab) { testTwins(l, seed) })
	}
	run("fans", "forward", testFans)
	run("no-mirred", "tc", func(l *lab.Lab) { testWithout(l, "act_mirred") })
	run("no-u32", "tc", func(l *lab.Lab) { testWithout(l, "cls_u32") })
	run("docker", "", testDocker)
	run("docker/guide", "", testTheGuideOnDocker)
	run("libvirt", "", testLibvirt)
	return failed
}

func reaches(from *lab.Host, to netip.Addr, among []*lab.Host, want ...*lab.Host) {
	from.Eventually(lab.Patience, func() error { return from.Probe(to, among, want...) })
}

// trunkHost is a host whose VLAN device is on a port.
func trunkHost(sw *lab.Net, port, protocol string, vlan int) *lab.Host {
	h := sw.NewHost(port)
	sw.Connect(port, h.Net, "trunk")
	h.Sh(fmt.Sprintf("ip link add eth0 link trunk type vlan protocol %s id %d", protocol, vlan))
	h.Sh("ip link set eth0 promisc on")
	h.Configure()
	return h
}

func testVLANFiltering(l *lab.Lab) {
	for _, protocol := range []string{"802.1Q", "802.1ad"} {
		sw := l.NewNet()
		h, ports := sw.Hosts(4) // the last is in VLAN 20
		trunk := trunkHost(sw, "trunk", protocol, 10)
		h = append(h, trunk)
		sw.Bridge("vlan_filtering 1 vlan_default_pvid 0 vlan_protocol "+protocol, append(ports, "trunk")...)
		for _, vlan := range []string{
			"p0 vid 10 pvid untagged", "p1 vid 10 pvid untagged", "p2 vid 10 pvid untagged", "p3 vid 20 pvid untagged",
			"trunk vid 2-4094", "br0 vid 10 self",
		} {
			sw.Sh("bridge vlan add dev " + vlan)
		}
		sw.Sh("ip link add br0.10 link br0 type vlan id 10 protocol " + protocol)
		d := sw.Run().Settle()
		box := sw.AsHost("br0", "br0.10")
		box.Configure()

		stream := h[0].Stream(group)
		h[3].Join(group)
		checks := []func(){h[1].Join(group).Follow(stream), trunk.Join(group).Follow(stream), box.Join(group).Follow(stream)}
		reaches(h[0], group, h, h[1], trunk)
		reaches(trunk, group, h, h[1])
		reaches(box, group, h, h[1], trunk)
		reaches(h[3], group, h)
		d.Ctl("flush") // the queries must be tagged as each port needs
		d.Settle()
		if a := d.Why(group.String(), "--from", "p0")["p3"]; a.Forwarded || !strings.Contains(a.Reason, "in VLAN 10") {
			l.Check(fmt.Errorf("why: %+v", a))
		}
		// To the bridge a tag of the other sort is no tag, so it must not pick a VLAN.
		other := map[string]uint16{"802.1Q": fdb.TPIDService, "802.1ad": fdb.TPIDCustomer}[protocol]
		wire, data := &lab.Host{Net: trunk.Net, Name: "trunk", Device: "trunk"}, trunk.Data(group, 100)
		l.Check(wire.ProbeFrame(lab.Tagged(data, other, 10), data, h[:4]))
		for _, check := range checks {
			check()
		}

		sw.Sh("bridge vlan del dev p3 vid 20")
		sw.Sh("bridge vlan add dev p3 vid 10 pvid untagged")
		reaches(h[0], group, h, h[1], h[3], trunk)
		sw.Sh("bridge vlan set dev p1 vid 10 state blocking")
		reaches(h[0], group, h, h[3], trunk)
		stream.Stop()
		d.Stop(syscall.SIGTERM)
	}
}

// The frames of a VLAN device on a member never reach the bridge.
func testVLANDeviceOnAMember(l *lab.Lab) {
	sw := l.NewNet()
	sender, other := trunkHost(sw, "a", "802.1Q", 10), trunkHost(sw, "b", "802.1Q", 10)
	sw.Run("a", "b").Settle()
	other.Join(group)
	reaches(sender, group, []*lab.Host{other}, other)
	sw.Sh("ip link add a.10 link a type vlan id 10")
	box := sw.AsHost("a.10", "a.10")
	box.Configure()
	box.Join(group).Follow(sender.Stream(group))
	reaches(sender, group, []*lab.Host{other})
}

// Before Linux 6.6 the programs are in clsact filters, which a kill leaves.
func testKillOnABridge(l *lab.Lab) {
	sw := l.NewNet()
	h, ports := sw.Hosts(4)
	sw.Bridge("", ports...)
	sw.SetUp("br0", true)
	sw.Sh("bridge mdb add dev br0 port p2 grp 239.1.1.1 permanent")
	for _, port := range ports { // the kernel drops a port's frames for a moment as this is added
		sw.Sh("tc qdisc add dev " + port + " clsact")
	}
	unbroken := h[1].Join(group).Follow(h[0].Stream(group))
	d := sw.NewDaemon()
	for range 2 {
		d.Launch().Settle()
		reaches(h[0], group, h, h[1], h[2])
		d.Stop(syscall.SIGKILL)
		reaches(h[0], group, h, h[1:]...)
	}
	d.Ctl("detach", "--state-dir", d.StateDir)
	unbroken()
	left := sw.Sh("tc qdisc show dev br0") + sw.Sh("ip -d link show br0") + sw.Sh("tc filter show dev p1 ingress") +
		sw.Sh("tc filter show dev p1 egress")
	if strings.Contains(left, "clsact") || strings.Contains(left, "snoopd") || !strings.Contains(left, "mcast_snooping 1") {
		l.Check(fmt.Errorf("detach has left: %s", left))
	}
}

// Where the kernel has no TCX, this filter comes before snoopd's, and takes the box's frames away from it.
func testShaperOnTheBridgeDevice(l *lab.Lab) {
	const shaper = " u32 match u32 0 0 action mirred egress redirect dev ifb9"
	sw := l.NewNet()
	h, ports := sw.Hosts(3)
	sw.Bridge("", ports...)
	sw.SetUp("br0", true)
	sw.Sh("ip link add ifb9 up type ifb")
	sw.Sh("tc qdisc add dev br0 clsact")
	sw.Sh("tc filter add dev br0 ingress pref 10" + shaper)
	d := sw.NewDaemon().Launch().Settle()
	box := sw.AsHost("br0", "br0")
	box.Configure()
	box.Join(group).Follow(h[0].Stream(group))()

	h[1].Join(group)
	l.Eventually(lab.Patience, func() error {
		if a := d.Why(group.String())["p1"]; !strings.Contains(a.Reason, "joined") {
			return fmt.Errorf("why: %+v", a)
		}
		return h[0].Probe(group, h, h[1])
	})
}

// testRouterOnTheBox has igmpproxy route between the bridge and an uplink.
func testRouterOnTheBox(l *lab.Lab) {
	sw := l.NewNet()
	h, ports := sw.Hosts(2)
	sw.Bridge("", ports...)
	sw.AddAddress("br0", routerAddress.String()+"/16")
	far := l.NewHost(uplink)
	far.IP = farAddress
	far.Plug(sw)
	sw.AddAddress(uplink, uplinkAddress.String()+"/16")
	sw.Sysctl("ipv4/ip_forward", "1")
	d := sw.Run().Settle()
	config := l.WriteFile("igmpproxy.conf", "phyint "+uplink+" upstream\nphyint br0 downstream\n")
	sw.Start(command("igmpproxy -n " + config))
	l.Eventually(lab.Patience, func() error {
		if q := d.Status().Queriers[0]; q.Port != "br0" {
			return fmt.Errorf("the querier is %+v", q)
		}
		return nil
	})
	send(far, group)
	if _, ok := join(h[0], group).await(time.Now(), lab.Patience); !ok {
		l.Check(fmt.Errorf("the box does not route %v to its member", group))
	}
	d.Settle()
	idle := watch(h[1], streamsTo(netip.PrefixFrom(group, 32)))
	if _, ok := idle.await(time.Now(), time.Second); ok {
		l.Check(fmt.Errorf("the routed stream is not pruned"))
	}
}

// testRing has three snooped bridges with STP, and cuts the link that carries the streams.
func testRing(l *lab.Lab) {
	const limit = 2500 * time.Millisecond
	boxes := []*lab.Net{l.NewNet(), l.NewNet(), l.NewNet()}
	var members, idle []*lab.Host
	var daemons []*lab.Daemon
	for i, box := range boxes {
		box.Connect("next", boxes[(i+1)%3], "previous")
	}
	for i, box := range boxes {
		members, idle = append(members, box.Host("member")), append(idle, box.Host("idle"))
		// The first is the root, and the last blocks towards the second.
		options := fmt.Sprint("stp_state 1 forward_delay 400 hello_time 100 max_age 600 priority ", 4096*i)
		box.Bridge(options, "member", "idle", "next", "previous")
		daemons = append(daemons, box.Run("--querier-address", fmt.Sprint("10.0.0.", i+1)))
	}
	other := netip.MustParseAddr("239.1.1.2")
	flows := []struct {
		*lab.Receiver
		stream *lab.Stream
	}{{members[2].Join(group), members[0].Stream(group)}, {members[1].Join(other), members[2].Stream(other)}}
	prunes := func() {
		l.Eventually(3*lab.Patience, func() error { return members[0].Probe(group, slices.Concat(members, idle), members[2]) })
		for _, f := range flows {
			f.Follow(f.stream)()
		}
	}
	prunes()
	if p := daemons[2].Port("previous"); p.State != "blocked" || daemons[2].Status().Bridge.Mode != bridge.BridgeMode(l.Datapath) {
		l.Check(fmt.Errorf("the standby port: %+v", p))
	}

	boxes[2].Delete("next")
	var forwarding time.Time
	for end := time.Now().Add(lab.Patience); forwarding.IsZero(); time.Sleep(10 * time.Millisecond) {
		before := time.Now()
		if strings.Contains(boxes[2].Sh("bridge link show dev previous"), "forwarding") {
			forwarding = before
		} else if before.After(end) {
			l.Check(fmt.Errorf("the standby port does not forward"))
		}
	}
	counts := []int{flows[0].Count(flows[0].stream), flows[1].Count(flows[1].stream)}
	for i, f := range flows {
		for f.Count(f.stream) == counts[i] && time.Since(forwarding) < lab.Patience {
			time.Sleep(10 * time.Millisecond)
		}
	}
	took := time.Since(forwarding)
	say("ring/%s: both streams are back %v after the standby port forwards", l.Datapath, took.Round(10*time.Millisecond))
	if took > limit {
		l.Check(fmt.Errorf("the limit is %v", limit))
	}
	checks := []func(){flows[0].Follow(flows[0].stream), flows[1].Follow(flows[1].stream)}
	prunes()
	for _, check := range checks {
		check()
	}
}
