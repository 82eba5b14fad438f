package main

import (
	"fmt"
	"net/netip"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"snoopd/bridge"
	"snoopd/fdb"
	"snoopd/test/lab"
)

var group = netip.MustParseAddr("239.1.1.1")

// testNICs switches between the emulated NICs, and returns the drivers that failed.
func testNICs() (failed []string) {
	models := []struct {
		driver string
		want   bridge.Datapath
	}{{"virtio_net", bridge.XDP}, {"e1000", bridge.TC}}
	for i, m := range models {
		if !runCase(m.driver, "", func(l *lab.Lab) { testNIC(l, i, m.driver, m.want) }) {
			failed = append(failed, m.driver)
		}
	}
	return failed
}

// nic finds an end of a cable by the MAC address that scripts/test-vm gave it.
func nic(l *lab.Lab, model, cable, end int) netlink.Link {
	links, err := netlink.LinkList()
	l.Check(err)
	for _, link := range links {
		if link.Attrs().HardwareAddr.String() == fmt.Sprintf("52:54:00:%02d:%02d:%02d", model, cable, end) {
			return link
		}
	}
	l.Check(fmt.Errorf("no NIC %d/%d/%d", model, cable, end))
	return nil
}

func testNIC(l *lab.Lab, model int, driver string, want bridge.Datapath) {
	box := l.NewNet()
	var hosts []*lab.Host
	var ports []string
	for cable := range 3 {
		h := l.NewHost(fmt.Sprint("p", cable))
		box.Adopt(nic(l, model, cable, 0), h.Name)
		box.SetUp(h.Name, true)
		h.Adopt(nic(l, model, cable, 1), h.Device)
		h.Check(h.Netlink.SetPromiscOn(h.Link(h.Device))) // so that its tap sees what the NIC would filter
		if driver == "e1000" {
			h.Offloads(h.Device, false, "rx-vlan-hw-parse") // or its tap would not see a tag's priority
		}
		h.Configure()
		hosts, ports = append(hosts, h), append(ports, h.Name)
	}
	passed := func(what string) { say("%s: %s", driver, what) }
	start := func(want bridge.Datapath, args ...string) *lab.Daemon {
		d := box.Run(append(args, ports...)...).Settle()
		st := d.Status()
		if st.Datapath != want {
			l.Check(fmt.Errorf("the datapath is %s: %s", st.Datapath, st.DatapathReason))
		}
		return d
	}

	d := start(want)
	passed("auto picks " + string(want) + ": " + d.Status().DatapathReason)
	switches(l, hosts)
	passed("joins, leaves, TCP and tagged frames")
	d.Stop(syscall.SIGKILL)
	time.Sleep(time.Second) // the kernel empties the program array in a work queue
	l.Check(hosts[0].Probe(netip.MustParseAddr("224.0.0.99"), hosts))
	passed("nothing is forwarded after SIGKILL")

	d = start(want, "--hitless")
	receiver, stream := hosts[1].Join(group), hosts[0].Stream(group)
	unbroken := receiver.Follow(stream)
	d.Stop(syscall.SIGKILL)
	d.Launch().Settle()
	unbroken()
	stream.Stop()
	receiver.Leave()
	d.Ctl("detach")
	l.Check(hosts[0].Probe(netip.MustParseAddr("224.0.0.99"), hosts))
	passed("a hitless restart, and detach")

	d = start(bridge.Packet, "--datapath", "packet")
	switches(l, hosts)
	d.Stop(syscall.SIGTERM)
	passed("the packet datapath")
}

func switches(l *lab.Lab, h []*lab.Host) {
	reaches := func(want ...*lab.Host) {
		l.Eventually(lab.Patience, func() error { return h[0].Probe(group, h, want...) })
	}
	reaches()
	first, second, stream := h[1].Join(group), h[2].Join(group, h[0]), h[0].Stream(group)
	first.Follow(stream)
	unbroken := second.Follow(stream)
	reaches(h[1], h[2])
	first.Leave()
	reaches(h[2])
	unbroken()
	stream.Stop()
	second.Leave()
	reaches()

	h[0].Transfer(h[1], h[1].IP, 2<<20)
	plain := lab.Ethernet(lab.Broadcast, h[0].MAC, 0x88b5, make([]byte, 1500))
	for _, frame := range [][]byte{lab.InVLAN(plain, 0xa00a), lab.Tagged(lab.InVLAN(plain[:100], 10), fdb.TPIDService, 20)} {
		l.Eventually(lab.Patience, func() error { return h[0].ProbeFrame(frame, frame, h, h[1], h[2]) })
	}
	n := h[1].Tap().Copies(plain)
	if n > 0 {
		l.Check(fmt.Errorf("%d frames lost their tag", n))
	}
}
