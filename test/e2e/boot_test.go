package e2e

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"snoopd/test/lab"
)

func (r *rig) isUp(name string) bool { return r.Link(name).Attrs().RawFlags&unix.IFF_UP != 0 }

// sh runs a command line, whose words have no spaces, in the switch's namespace.
func (r *rig) sh(line string) string { return r.Exec(strings.Fields(line)...) }

// calm waits until the status has no warning with this in it.
func (r *rig) calm(d *lab.Daemon, part string) {
	r.until("no warning has "+part, func() bool { return !strings.Contains(strings.Join(d.Status().Warnings, "\n"), part) })
}

func TestUpAndWait(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(4)
		for _, port := range r.ports {
			r.SetUp(port, false)
		}
		r.AddAddress("p2", "192.0.2.1/24")
		d := r.Run(slices.Concat(quick, []string{"--up", "--wait", "p0", "p1", "p2", "p[3]", "late", "never"})...)
		r.expect(r.isUp("p0") && !r.isUp("p2") && !r.isUp("p3"), "the wrong ports are up:\n%s", r.sh("ip link"))
		h[1].Join(group)
		r.hosts = h[:2]
		r.reaches(h[0], group, h[1])
		never := d.Port("never")
		r.expect(never.State == "missing" && strings.Contains(never.Reason, "does not exist"), "%+v", never)
		r.warns(d, "p2 has the address 192.0.2.1")
		r.because(d, "p2", false, "has the address", group.String())

		late := r.NewHost("late")
		r.Cable("late", late.Net, late.Device)
		if r.Datapath == "xdp" {
			late.FaceXDP(late.Device)
		}
		late.Configure()
		r.sh("ip addr flush dev p2")
		late.Join(group)
		h[2].Join(group)
		r.hosts = []*lab.Host{h[0], h[1], h[2], late}
		r.reaches(h[0], group, h[1], h[2], late)
		r.calm(d, "p2 has")

		r.SetUp("p1", false)
		r.warns(d, "p1: the interface is set down")
		r.AddAddress("p2", "192.0.2.1/24")
		d.Stop(syscall.SIGTERM)
		r.expect(!r.isUp("p0") && r.isUp("p2"), "only a port that is in use stays up:\n%s", r.sh("ip link"))
	})
}

func TestWaitWithNoPort(t *testing.T) {
	onOwn(t, func(r *rig) {
		r.Run("--wait", "p0", "p1")
		h := r.add(2)
		h[1].Join(group)
		r.reaches(h[0], group, h[1])
	})
}

func TestHitlessRestartOutlivesOnePortsTrouble(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(5)
		d := r.start(quick, "--hitless").Settle()
		stream := h[0].Stream(group)
		checks := []func(){h[1].Join(group).Follow(stream), h[2].Join(group).Follow(stream)}
		r.saved(d)
		d.Stop(syscall.SIGKILL)
		r.AddAddress("p1", "169.254.7.7/16")
		r.AddAddress("p2", "192.0.2.1/24")
		r.Delete("p3")
		r.Bridge("", "p4")
		d.Launch()
		for _, part := range []string{"192.0.2.1 is dead", "p3 does not exist", "p4 belongs to br0"} {
			r.warns(d, part)
		}
		for _, check := range checks {
			check()
		}
		left := r.sh("tc filter show dev p4 ingress") + r.sh("ip link show p4")
		r.expect(!strings.Contains(left, "snoopd") && !strings.Contains(left, "xdp"), "p4 was not let go: %s", left)
	})
}

func TestStoppedHitlessSwitchSaysSo(t *testing.T) {
	inKernel(t, func(r *rig) {
		r.add(2)
		d := r.start(quiet, "--hitless")
		says := []string{"still forwards on p0, p1", "snoopd detach --state-dir " + d.StateDir}
		for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
			d.Stop(sig)
			_, err := d.TryCtl("status") // from another namespace
			r.expect(err != nil, "the status of a stopped daemon succeeds")
			r.contains(err.Error(), says...)
			d.Launch()
		}
		r.contains(d.Log(), says...)
		d.Stop(syscall.SIGKILL)
		r.refuses("still forwards on p0, p1", r.Binary, "--socket", r.Dir+"/other")
		d.Ctl("detach", "--state-dir", d.StateDir)
		r.refuses("start one with", r.Binary, "--socket", d.Socket)
	})
}

func TestPortByAltName(t *testing.T) {
	onOwn(t, func(r *rig) {
		const alt = "enx-longer-than-an-interface-name"
		h := r.add(2)
		r.sh("ip link property add dev p1 altname " + alt)
		d := r.Run(slices.Concat(quick, []string{"p*", alt})...).Settle()
		h[1].Join(group)
		r.reaches(h[0], group, h[1])
		r.expect(len(d.Status().Ports) == 2 && d.Port(alt).Up, "%+v", d.Status().Ports)
	})
}

func TestLocalInterfaceKeepsItsMAC(t *testing.T) {
	onOwn(t, func(r *rig) {
		r.add(1)
		mac := func() string { return r.Link("box").Attrs().HardwareAddr.String() }
		d := r.configured(quiet, `local = "box"`)
		first := mac()
		d.Stop(syscall.SIGTERM)
		d.Launch()
		r.expect(mac() == first, "%s became %s", first, mac())
		r.Delete("box")
		r.until("it is made again", func() bool { return strings.Contains(r.sh("ip link"), first) && d.Port("box").Up })

		other := r.NewNet()
		other.Run("--wait", "--local", "box", "p0")
		r.expect(other.Link("box").Attrs().HardwareAddr.String() != first, "two switches have %s", first)

		r.reload(d, "local = \"box\"\nlocal_mac = \"02:00:00:00:07:07\"")
		r.expect(mac() == "02:00:00:00:07:07", "local_mac gave %s", mac())
		r.refuses("unicast MAC", r.Binary, "run", "--local-mac", "01:00:00:00:00:01", "p0")
	})
}
