package main

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"snoopd/bridge"
	"snoopd/test/lab"
)

func command(line string) *exec.Cmd {
	words := strings.Fields(line)
	return exec.Command(words[0], words[1:]...)
}

// serve starts a runtime's daemon in a namespace, and waits until a command of its client works.
func serve(n *lab.Net, daemon, ready string) {
	log, err := os.Create(n.Dir + "/daemon.log")
	n.Check(err)
	defer log.Close()
	cmd := command(daemon)
	cmd.Stdout, cmd.Stderr = log, log
	n.Start(cmd)
	n.Eventually(6*lab.Patience, func() error {
		if out, err := n.Try(strings.Fields(ready)...); err != nil {
			text, _ := os.ReadFile(log.Name())
			return fmt.Errorf("%s: %s\n%s", ready, out, text)
		}
		return nil
	})
}

// snoopsOnGuests starts three guests, each of which gives its namespace, and tries a stream between them.
func snoopsOnGuests(d *lab.Daemon, start func(n int) *lab.Host) {
	h := []*lab.Host{start(0), start(1)}
	unbroken := h[1].Join(group).Follow(h[0].Stream(group))
	h = append(h, start(2))
	d.Settle() // a spanning tree holds a new port back
	reaches(h[0], group, h, h[1])
	h[0].Transfer(h[2], h[2].IP, 1<<20)
	unbroken()
	st := d.Status()
	warnings := slices.DeleteFunc(st.Warnings, func(w string) bool { return strings.HasPrefix(w, "before Linux 6.6") })
	if st.Bridge.Mode != bridge.Prune || len(warnings) > 0 || len(st.Ports) != 4 {
		d.Check(fmt.Errorf("the status is %+v, %+v", st.Bridge, st))
	}
	say("%s: %s", st.Bridge.Name, st.Bridge.Reason)
}

// prints waits until a command of snoopd's has all the parts in its output, and shows that.
func prints(n *lab.Net, line string, parts ...string) {
	n.Eventually(6*lab.Patience, func() error {
		out, _ := n.Try(strings.Fields(n.Binary + " " + line)...) // an error is in the text
		if slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(out, part) }) {
			return fmt.Errorf("snoopd %s lacks some of %q:\n%s", line, parts, out)
		}

		say("$ snoopd %s\n%s", line, out)
		return nil
	})
}

func pidOf(l *lab.Lab, text string) int {
	pid, err := strconv.Atoi(strings.TrimSpace(text))
	l.Check(err)
	return pid
}

// testLibvirt has libvirt plug containers into a NAT network, as it does the taps of virtual machines.
func testLibvirt(l *lab.Lab) {
	const virsh = "virsh -c lxc:///system "
	box := l.NewNet()
	box.Sh("modprobe -a br_netfilter fuse")
	box.Sh("mkdir -p /var/lib/libvirt/dnsmasq /var/log/libvirt/lxc")
	_, _ = box.Try("useradd", "--system", "libvirt-qemu") // it may be there
	d := box.Run("--bridge", "virbr0")
	serve(box, "libvirtd", virsh+"list")
	box.Sh(virsh + "net-create " + l.WriteFile("net.xml", `<network><name>lab</name><bridge name="virbr0" stp="on" delay="0"/>
		<forward mode="nat"/><dns enable="no"/><ip address="10.0.0.1" netmask="255.255.0.0"/></network>`))
	snoopsOnGuests(d, func(n int) *lab.Host {
		box.Sh(virsh + "create " + l.WriteFile("guest.xml", fmt.Sprintf(`<domain type="lxc"><name>c%d</name><memory>65536</memory>
			<os><type>exe</type><init>/usr/bin/sleep</init><initarg>600</initarg></os><devices><console type="pty"/>
			<interface type="network"><source network="lab"/></interface></devices></domain>`, n)))
		controller := pidOf(l, box.Sh(fmt.Sprint(virsh+"-q domid c", n)))
		children, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", controller))
		l.Check(err)
		guest := l.NetOf(pidOf(l, string(children)))
		h := guest.AsHost(box.PortOf(guest), "eth0")
		h.Configure()
		return h
	})
	prints(box, "why "+group.String()+" --port c1 --socket "+d.Socket, "from c0 (", "c1  yes")

	for n := range 3 {
		box.Sh(fmt.Sprint(virsh+"destroy c", n))
	}
}
