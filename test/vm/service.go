package main

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"time"

	"snoopd/bridge"
	"snoopd/test/lab"
)

// service is the packaged snoopd, which systemd started at boot with test/vm/etc.
type service struct{ *lab.Lab }

func (s service) run(line string) string {
	out, err := command(line).CombinedOutput()
	if err != nil {
		s.Check(fmt.Errorf("%s: %w: %s", line, err, out))
	}
	return strings.TrimSpace(string(out))
}

func (s service) property(name string) string {
	return s.run("systemctl show snoopd --value -p " + name)
}

// awaits waits for the datapath and for the states of lan0, lan1, lan2 and never0, with no port flooded.
func (s service) awaits(want string) {
	s.Eventually(3*lab.Patience, func() error {
		var st bridge.Status
		s.Check(json.Unmarshal([]byte(s.run("snoopd status --json")), &st))
		got := string(st.Datapath)
		for _, p := range st.Ports {
			got += " " + p.State
		}
		if got != want || len(st.Flooding) > 0 {
			return fmt.Errorf("the switch is %q, want %q: %+v", got, want, st)
		}
		return nil
	})
}

// replaces runs a command, and waits until another process serves.
func (s service) replaces(command string) {
	before := s.property("MainPID")
	s.run(command)
	s.Eventually(6*lab.Patience, func() error {
		if pid := s.property("MainPID"); pid == before || s.property("SubState") != "running" {
			time.Sleep(time.Second) // systemctl is slow here, and the daemon needs the processor
			return fmt.Errorf("no new process runs after %s", command)
		}
		return nil
	})
}

func testService(l *lab.Lab) {
	s := service{l}
	passed := false
	l.Defer(func() {
		if !passed {
			log, _ := exec.Command("journalctl", "-u", "snoopd", "-n", "80", "-o", "short-monotonic").CombinedOutput()
			fmt.Printf("%s", log)
		}
	})
	s.run("udevadm settle")
	var h []*lab.Host
	for cable := range 3 {
		h = append(h, hostOn(l, fmt.Sprint("lan", cable), virtio, cable))
	}
	s.awaits("xdp up up missing missing")
	stream := h[0].StreamOf(group, 0, 25*time.Minute)
	checks := []func(){h[1].Join(group).Follow(stream)}
	if n := s.property("NRestarts"); n != "0" {
		l.Check(fmt.Errorf("it restarted %s times at boot", n))
	}
	say("service: it switches after a cold boot, with two NICs absent")

	late, err := os.ReadFile("/late-nic")
	l.Check(err)
	l.Check(os.WriteFile("/sys/bus/virtio/drivers/virtio_net/bind", late, 0))
	s.awaits("xdp up up up missing")
	checks = append(checks, h[2].Join(group).Follow(stream))
	say("service: the late NIC is taken")

	for _, datapath := range []string{"xdp", "tc"} {
		const watchdog = "systemctl kill -s STOP snoopd"
		events := []string{"systemctl restart snoopd", "systemctl kill -s KILL snoopd", "dpkg -i /test/snoopd_2_amd64.deb", watchdog}
		if datapath == "xdp" {
			events = append(events, watchdog, watchdog, watchdog, watchdog, watchdog, watchdog, watchdog)
		} else { // this takes the XDP programs off, which may reset the NICs
			s.run("sed -i s/xdp/tc/ /etc/snoopd.toml")
			s.replaces("systemctl restart snoopd")
			s.awaits("tc up up up missing")
			checks = []func(){h[1].Join(group).Follow(stream), h[2].Join(group).Follow(stream)}
		}
		for _, event := range events {
			s.replaces(event)
			s.awaits(datapath + " up up up missing")
			for _, unbroken := range checks {
				unbroken()
			}
			say("service: %s loses no frame in `%s`", datapath, event)
		}
	}
	if version := s.run("snoopd version"); !strings.HasPrefix(version, "snoopd 2 ") {
		l.Check(fmt.Errorf("the upgrade left %s", version))
	}
	stream.Stop()
	s.run("systemctl stop snoopd")
	l.Check(h[0].Probe(netip.MustParseAddr("224.0.0.99"), h))
	say("service: nothing is forwarded after a stop")
	s.templates(h)
	passed = true
}

// templates runs a named switch on two of the NICs, and then snoops on a bridge of all three.
func (s service) templates(h []*lab.Host) {
	s.Check(os.WriteFile("/etc/snoopd/lab.toml", []byte(`port = [{ name = "lan0" }, { name = "lan1" }]`), 0o644))
	s.run("systemctl start snoopd@lab snoopd-bridge@br0")
	s.run("systemctl reload snoopd@lab")
	if list := s.run("snoopd list"); !strings.Contains(list, "switches/lab/") || !strings.Contains(list, "switches/br0/") {
		s.Check(fmt.Errorf("the switches are:\n%s", list))
	}
	reaches(h[0], group, h, h[1])
	s.run("systemctl stop snoopd@lab")

	s.run("ip link add br0 up type bridge")
	for cable := range 3 {
		s.run(fmt.Sprintf("tc qdisc replace dev lan%d clsact", cable)) // as before Linux 6.6 it must be, to lose nothing
		s.run(fmt.Sprintf("ip link set lan%d up master br0", cable))
	}
	other := group.Next()
	unbroken := h[2].Join(other).Follow(h[0].Stream(other))
	for _, event := range []string{
		"snoopd status", "systemctl restart snoopd-bridge@br0", "systemctl kill -s KILL snoopd-bridge@br0",
	} {
		s.run(event)
		reaches(h[0], other, h, h[2])
	}
	s.run("systemctl start snoopd-bridge@br0") // which waits until it is back
	reaches(h[0], other, h, h[2])
	s.run("systemctl stop snoopd-bridge@br0")
	unbroken()
	if link := s.run("ip -d link show br0"); !strings.Contains(link, "mcast_snooping 1") {
		s.Check(fmt.Errorf("after the stop: %s", link))
	}
	say("service: snoopd@ and snoopd-bridge@ work")
}
