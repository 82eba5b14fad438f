package main

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"snoopd/test/lab"
	"snoopd/test/twin"
)

// These cases are of what a Linux bridge must go on doing under snoopd, and need a distribution's kernel.

const twinSeeds = 8

func testTwins(l *lab.Lab, seed uint64) {
	scenario := twin.Draw(seed, true)
	passed := false
	defer func() {
		if !passed {
			fmt.Println(scenario)
		}
	}()

	twin.Run(l, scenario)
	passed = true
}

func runAll(n *lab.Net, lines string) {
	for line := range strings.Lines(lines) {
		n.Sh(line)
	}
}

// testProxmox has a VLAN-aware bridge on a bond. Two guests are behind firewall bridges, and two have a rate limit.
func testProxmox(l *lab.Lab) {
	sw := l.NewNet()
	far := trunkHost(sw, "nic", "802.1Q", 10)
	guarded, guardedIdle := sw.Host("tap0"), sw.Host("tap1")
	limited, idle := sw.Host("tap2"), sw.Host("tap3")

	sw.Bridge("vlan_filtering 1", "tap2", "tap3")
	runAll(sw, `ip link add bond0 type bond mode active-backup
		ip link set nic down
		ip link set nic master bond0
		ip link set bond0 up master br0
		bridge vlan add dev bond0 vid 2-4094`)
	for _, n := range []string{"0", "1"} {
		runAll(sw, strings.ReplaceAll(`ip link add fwbrN up type bridge
			ip link add fwprN up master br0 type veth peer name fwlnN
			ip link set fwlnN up master fwbrN
			ip link set tapN master fwbrN`, "N", n))
	}
	for _, port := range []string{"fwpr0", "fwpr1", "tap2", "tap3"} {
		sw.Sh("bridge vlan add dev " + port + " vid 10 pvid untagged")
	}
	for _, tap := range []string{"tap0", "tap2"} {
		runAll(sw, strings.ReplaceAll(`tc qdisc add dev TAP root handle 1: htb default 1
			tc class add dev TAP parent 1: classid 1:1 htb rate 100mbit burst 1mb
			tc qdisc add dev TAP handle ffff: ingress
			tc filter add dev TAP parent ffff: prio 50 basic police rate 100mbit burst 1mb mtu 64kb drop`, "TAP", tap))
	}
	sw.Sh("modprobe br_netfilter")
	sw.Sysctl("bridge/bridge-nf-call-iptables", "1")
	sw.Sh("iptables -A FORWARD -m physdev --physdev-is-bridged --physdev-out tap0 -d 239.9.9.9 -j DROP")
	sw.SetUp("br0", true)

	// The host itself is in the VLAN too, behind a firewall that hides its joins.
	runAll(sw, `bridge vlan add dev br0 vid 10 self
		ip link add link br0 name br0.10 type vlan id 10
		iptables -A OUTPUT -p igmp -j DROP`)
	box := sw.AsHost("br0", "br0.10")
	box.Configure()

	stream := far.Stream(group)
	guarded.Join(group).Follow(stream)
	limited.Join(group).Follow(stream)
	d := sw.Run().Settle()
	if uplinks := d.Status().Uplinks; len(uplinks) == 0 || uplinks[0].Port != "bond0" {
		l.Check(errors.New("the bond is no uplink"))
	}
	box.Join(group).Follow(stream)()

	among := []*lab.Host{guarded, guardedIdle, limited, idle}
	checks := []func(){guarded.Join(group).Follow(stream), limited.Join(group).Follow(stream)}
	reaches(far, group, among, guarded, limited)
	reaches(limited, group, among, guarded)
	guarded.Transfer(limited, limited.IP6, 1<<16)
	d.Stop(syscall.SIGKILL)
	for _, check := range checks {
		check()
	}
}

func testSnoopingOfEachVLAN(l *lab.Lab) {
	sw := l.NewNet()
	h, ports := sw.Hosts(4)
	sw.Bridge("vlan_filtering 1 mcast_vlan_snooping 1", ports...)
	sw.SetUp("br0", true)
	for _, port := range ports {
		sw.Sh("bridge vlan add dev " + port + " vid 10 pvid untagged")
	}
	d := sw.Run().Settle()
	h[1].Join(group)

	sw.Sh("bridge vlan set dev p2 vid 10 mcast_router 2")
	reaches(h[0], group, h, h[1], h[2])

	// Once the VLAN filters, snoopd's static group needs an entry in it.
	sw.Sh("bridge vlan global set dev br0 vid 10 mcast_query_response_interval 100")
	sw.Sh("bridge vlan global set dev br0 vid 10 mcast_querier 1")
	time.Sleep(2 * time.Second)
	d.Ctl("groups", "add", group.String(), "p3", "--vlan", "10")
	reaches(h[0], group, h, h[1], h[2], h[3])

	sw.Sh("bridge vlan global set dev br0 vid 10 mcast_snooping 0")
	reaches(h[0], group, h, h[1], h[3])
}

// A member is bridged for IPv6, and routed for IPv4.
func testBroutedMember(l *lab.Lab) {
	sw := l.NewNet()
	h, ports := sw.Hosts(2)
	sw.Bridge("", ports...)
	sw.SetUp("br0", true)
	sw.Sh("ebtables-legacy -t broute -A BROUTING -i p0 -p IPv4 -j DROP")

	box := sw.AsHost("p0", "p0")
	box.Configure()
	socket, stream := box.Join(group), h[0].Stream(group)
	socket.Follow(stream)

	sw.Run().Settle()
	socket.Follow(stream)()
}

// batman-adv sends a group only to the nodes that it believes to have listeners, by their bridges' tables and queriers.
func testBatmanMember(l *lab.Lab) {
	sw := l.NewNet()
	h, ports := sw.Hosts(2)
	far := l.NewHost("far")
	sw.Connect("mesh", far.Net, "mesh")
	for node, name := range map[*lab.Net]string{sw: "bat0", far.Net: far.Device} {
		node.Sh("ip link add " + name + " up type batadv")
		node.Sh("ip link set mesh master " + name)
	}
	far.Configure()
	sw.Bridge("", append(ports, "bat0")...)
	sw.SetUp("br0", true)

	socket, stream := h[0].Join(group), far.Stream(group)
	time.Sleep(30 * time.Second) // for which its loop avoidance drops multicast
	socket.Follow(stream)
	sw.Run().Settle()

	check := socket.Follow(stream)
	time.Sleep(5 * time.Second) // for the mesh to hear of any change
	reaches(far, group, h, h[0])
	check()
}

// Where the kernel has no TCX, watch mode listens on sockets, and adds no qdisc.
func testWatch(l *lab.Lab) {
	sw := l.NewNet()
	h, ports := sw.Hosts(3)
	sw.Bridge("", ports...)
	sw.SetUp("br0", true)
	d := sw.Run("--bridge", "br0", "--bridge-mode", "watch")

	h[1].Join(group).Follow(h[0].Stream(group))
	l.Eventually(lab.Patience, func() error {
		if a := d.Why(group.String())["p1"]; !a.Forwarded || !strings.Contains(a.Reason, "no querier; "+h[1].IP.String()) {
			return fmt.Errorf("why: %+v", a)
		}
		return nil
	})
	if qdiscs := sw.Sh("tc qdisc show"); strings.Contains(qdiscs, "clsact") {
		l.Check(fmt.Errorf("it has added a qdisc: %s", qdiscs))
	}
}
