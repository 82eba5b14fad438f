package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"snoopd/bridge"
	"snoopd/fdb"
	"snoopd/test/lab"
)

var group = netip.MustParseAddr("239.1.1.1")

// The models of NIC, as scripts/test-vm numbers them.
const (
	virtio = iota
	e1000
	vmxnet3
)

// testNICs switches between the emulated NICs, and returns the cases that failed.
func testNICs(selected *regexp.Regexp) (failed []string) {
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease") // without it, the case of vmxnet3 fails
	vmxnet3Path := bridge.XDP
	if strings.HasPrefix(string(release), "6.1.") {
		vmxnet3Path = bridge.TC
	}
	for _, c := range []struct {
		name string
		test func(*lab.Lab)
	}{
		{"virtio_net", func(l *lab.Lab) { testNIC(l, virtio, "virtio_net", bridge.XDP) }},
		{"e1000", func(l *lab.Lab) { testNIC(l, e1000, "e1000", bridge.TC) }},
		{"stacked", testStacked}, {"filters", testFilters}, {"wifi", testWiFi},
		// Last, since Linux 6.1's driver may crash as the NIC is closed.
		{"vmxnet3", func(l *lab.Lab) { testNIC(l, vmxnet3, "vmxnet3", vmxnet3Path) }},
	} {
		if selected.MatchString(c.name) && !runCase(c.name, "", c.test) {
			failed = append(failed, c.name)
		}
	}
	return failed
}

// findLink waits for an interface of the guest's own namespace. NICs return there when a case ends.
func findLink(l *lab.Lab, what string, match func(*netlink.LinkAttrs) bool) (found netlink.Link) {
	l.Eventually(lab.Patience, func() error {
		links, err := netlink.LinkList()
		i := slices.IndexFunc(links, func(link netlink.Link) bool { return match(link.Attrs()) })
		if err != nil || i < 0 {
			return errors.Join(err, errors.New("there is no "+what))
		}
		found = links[i]
		return nil
	})
	return found
}

// nic finds an end of a cable by the MAC address that scripts/test-vm gave it.
func nic(l *lab.Lab, model, cable, end int) netlink.Link {
	mac := fmt.Sprintf("52:54:00:%02d:%02d:%02d", model, cable, end)
	return findLink(l, "NIC "+mac, func(a *netlink.LinkAttrs) bool { return a.PermHWAddr.String() == mac })
}

// hostOn makes a host at the far end of a cable.
func hostOn(l *lab.Lab, port string, model, cable int) *lab.Host {
	h := l.NewHost(port)
	h.Adopt(nic(l, model, cable, 1), h.Device)
	h.Check(h.Netlink.SetPromiscOn(h.Link(h.Device))) // so that its tap sees what the NIC would filter
	if model == e1000 {
		h.Offloads(h.Device, false, "rx-vlan-hw-parse") // or its tap would not see a tag's priority
	}
	h.Configure()
	return h
}

func testNIC(l *lab.Lab, model int, driver string, want bridge.Datapath) {
	box := l.NewNet()
	var hosts []*lab.Host
	var ports []string
	for cable := range 3 {
		port := fmt.Sprint("p", cable)
		box.Adopt(nic(l, model, cable, 0), port)
		box.SetUp(port, true)
		hosts, ports = append(hosts, hostOn(l, port, model, cable)), append(ports, port)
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
	switches(l, hosts, model)
	passed("joins, leaves, TCP and tagged frames")
	switch {
	case model == virtio:
		raiseMTU(box, hosts)
		passed("jumbo frames after the MTU is raised")
	case want == bridge.XDP:
		box.Sh("ethtool -K p0 rxvlan on")
		carries(hosts, lab.InVLAN(broadcast(hosts[0], 100), 10))
		passed("tags after rxvlan is turned on")
	}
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
	switches(l, hosts, model)
	d.Stop(syscall.SIGTERM)
	passed("the packet datapath")
}

func broadcast(from *lab.Host, size int) []byte {
	return lab.Ethernet(lab.Broadcast, from.MAC, 0x88b5, make([]byte, size))
}

// carries waits until a frame gets unchanged from the first host to the others.
func carries(h []*lab.Host, frame []byte) {
	h[0].Eventually(lab.Patience, func() error { return h[0].ProbeFrame(frame, frame, h, h[1:]...) })
}

// raiseMTU does so under the XDP program, which virtio_net allows.
func raiseMTU(box *lab.Net, hosts []*lab.Host) {
	for _, mtu := range []int{9000, 1500} {
		for _, h := range hosts {
			h.SetMTU(h.Device, mtu)
			box.SetMTU(h.Name, mtu)
		}
		carries(hosts, broadcast(hosts[0], mtu))
	}
}

func switches(l *lab.Lab, h []*lab.Host, model int) {
	reaches(h[0], group, h)
	first, second, stream := h[1].Join(group), h[2].Join(group, h[0]), h[0].Stream(group)
	first.Follow(stream)
	unbroken := second.Follow(stream)
	reaches(h[0], group, h, h[1], h[2])
	first.Leave()
	reaches(h[0], group, h, h[2])
	unbroken()
	stream.Stop()
	second.Leave()
	reaches(h[0], group, h)

	h[0].Transfer(h[1], h[1].IP, 2<<20)
	plain := broadcast(h[0], 1500)
	untagged := h[1].Tap().Copies(plain)
	carries(h, lab.InVLAN(plain, 0xa00a))
	if model != vmxnet3 { // QEMU's makes one 802.1Q tag of two
		carries(h, lab.Tagged(lab.InVLAN(plain[:100], 10), fdb.TPIDService, 20))
	}
	if n := h[1].Tap().Copies(plain) - untagged; n > 0 {
		l.Check(fmt.Errorf("%d frames lost their tag", n))
	}
}
