package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"snoopd/test/lab"
)

// The cases here need kinds of device and of tc action that not every kernel has.

// warns waits until the daemon has a warning with this in it, or has none.
func warns(d *lab.Daemon, part string, want bool) {
	d.Eventually(lab.Patience, func() error {
		if all := strings.Join(d.Status().Warnings, "\n"); strings.Contains(all, part) != want {
			return fmt.Errorf("want %q to be %v of the warnings: %s", part, want, all)
		}
		return nil
	})
}

// testStacked has a bond, a VLAN device and a NIC as ports.
func testStacked(l *lab.Lab) {
	box, trunked := l.NewNet(), l.NewHost("v100")
	for cable, name := range []string{"member", "trunk", "plain"} {
		box.Adopt(nic(l, virtio, cable, 0), name)
	}
	box.Sh("ip link add bond0 type bond mode active-backup miimon 100")
	box.Sh("ip link set member master bond0")
	trunked.Adopt(nic(l, virtio, 1, 1), "trunk")
	for n, name := range map[*lab.Net]string{box: "v100", trunked.Net: trunked.Device} {
		n.Sh("ip link set trunk up mtu 1600")
		n.Sh("ip link add " + name + " link trunk mtu 1500 type vlan id 100")
	}
	trunked.Sh("ip link set eth0 promisc on")
	trunked.Configure()
	hosts := []*lab.Host{hostOn(l, "bond0", virtio, 0), trunked, hostOn(l, "plain", virtio, 2)}

	box.AddAddress("v100", "192.0.2.1/24")
	out, err := box.Try(l.Binary, "run", "--socket", l.Dir+"/s", "trunk")
	if err == nil || !strings.Contains(out, "v100, which has the address 192.0.2.1") {
		l.Check(fmt.Errorf("the trunk under an address was not refused: %s", out))
	}
	box.Sh("ip addr flush dev v100")
	say("stacked: a NIC under an addressed VLAN device is refused")

	for _, datapath := range []string{"auto", "packet"} {
		d := box.Run("--up", "--datapath", datapath, "bond0", "v100", "plain").Settle()
		switches(l, hosts, virtio)
		say("stacked: a bond and a VLAN device on %s", d.Status().Datapath)
		d.Stop(syscall.SIGTERM)
	}
}

func testFilters(l *lab.Lab) {
	box := l.NewNet()
	hosts, ports := box.Hosts(2)
	d := box.Run(ports...).Settle()
	const limit = "tc filter add dev p0 ingress pref 10 matchall action police rate 1gbit burst 1m mtu 500 conform-exceed "
	box.Sh("tc qdisc replace dev p0 clsact")
	box.Sh(limit + "drop/ok")
	warns(d, "end its actions with `continue`", true)
	box.Sh("tc filter del dev p0 ingress")
	box.Sh(limit + "drop/continue")
	warns(d, "tc filter", false)
	carries(hosts, broadcast(hosts[0], 100))
	tooMuch := broadcast(hosts[0], 1000)
	l.Check(hosts[0].ProbeFrame(tooMuch, tooMuch, hosts))
	say("filters: a policer works before snoopd, or is warned of")
}

func testWiFi(l *lab.Lab) {
	l.Check(exec.Command("modprobe", "mac80211_hwsim", "radios=1").Run())
	findLink(l, "wlan0", func(a *netlink.LinkAttrs) bool { return a.Name == "wlan0" })
	box := l.NewNet()
	d := box.Run("--up", "--wait", "wlan0")
	l.Check(exec.Command("iw", "phy", "phy0", "set", "netns", fmt.Sprint(d.Process.Pid)).Run())
	warns(d, "a Wi-Fi client", true)
	warns(d, "set down", false)
	l.Eventually(lab.Patience, func() error {
		_, err := box.Try("iw", "dev", "wlan0", "scan", "freq", "2412")
		return err
	})
	if mtu := d.Port("wlan0").MTU; mtu != 1500 {
		l.Check(fmt.Errorf("a scan made the MTU %d", mtu))
	}
	say("wifi: a client is warned of, and a scan changes nothing")
}

// makeBusy sends enough frames for a fan. All at once, their copies could overflow the kernel's queue.
func makeBusy(h *lab.Host, group netip.Addr) {
	for range 6 {
		h.Send(slices.Repeat([][]byte{h.Data(group, 100)}, 100)...)
		time.Sleep(20 * time.Millisecond)
	}
}

// testFans has mirred make the copies of a busy stream, up to the daemon's death.
func testFans(l *lab.Lab) {
	box := l.NewNet()
	box.Sh("modprobe tun")
	hosts, ports := box.Hosts(7)
	d, group := box.Run(ports...).Settle(), netip.MustParseAddr("239.1.1.1")
	stream := hosts[0].Stream(group)
	var checks []func()
	for _, h := range hosts[1:6] {
		checks = append(checks, h.Join(group).Follow(stream))
	}
	l.Eventually(lab.Patience, func() error {
		makeBusy(hosts[0], group)
		text, _ := box.Try("tc", "-s", "filter", "show", "dev", "snoopd-fan0", "egress") // it may not be there yet
		if len(regexp.MustCompile(`Sent [1-9]`).FindAllString(text, -1)) != 5 {
			return fmt.Errorf("the fans are: %s", text)
		}
		return nil
	})
	reaches(hosts[0], group, hosts, hosts[1:6]...)
	d.Stop(syscall.SIGKILL)
	for _, check := range checks {
		check()
	}
	if links := box.Sh("ip link"); strings.Contains(links, "snoopd-fan") {
		l.Check(fmt.Errorf("after the kill: %s", links))
	}
}

// testWithout keeps the guest's kernel from loading a module that fans need.
func testWithout(l *lab.Lab, module string) {
	const loader = "/proc/sys/kernel/modprobe"
	box := l.NewNet()
	hosts, ports := box.Hosts(6)
	d, group := box.Run(ports...).Settle(), netip.MustParseAddr("239.1.1.1")
	box.Sh("modprobe -a tun cls_u32 act_mirred")
	box.Sh("modprobe -r " + module)
	before, err := os.ReadFile(loader)
	l.Check(errors.Join(err, os.WriteFile(loader, []byte("/bin/false"), 0)))
	defer func() { l.Check(os.WriteFile(loader, before, 0)) }()

	stream := hosts[0].Stream(group)
	var checks []func()
	for _, h := range hosts[1:] {
		checks = append(checks, h.Join(group).Follow(stream))
	}
	for range 5 {
		makeBusy(hosts[0], group)
	}
	for _, check := range checks {
		check()
	}
	if sent, links := d.Port("p1").TxFrames, box.Sh("ip link"); sent < 3000 || strings.Contains(links, "snoopd-fan") {
		l.Check(fmt.Errorf("p1 got %d frames, and the links are: %s", sent, links))
	}
}
