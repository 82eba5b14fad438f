package e2e

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"snoopd/test/lab"
)

func broadcastFrom(h *lab.Host) []byte { return lab.Ethernet(lab.Broadcast, h.MAC, experimental, nil) }

// withAndWithoutHitless runs a test on both ways in which the kernel's programs are attached.
func withAndWithoutHitless(t *testing.T, test func(r *rig, hitless string)) {
	t.Parallel()
	for _, hitless := range []string{"--hitless=true", "--hitless=false"} {
		t.Run(hitless, func(t *testing.T) { inKernel(t, func(r *rig) { test(r, hitless) }) })
	}
}

func TestVethThatARuntimeWants(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(2)
		r.Bridge("mcast_snooping 0")
		r.AddAddress("br0", "10.0.0.1/16")
		r.SetUp("br0", true)
		d := r.Run(append(slices.Clone(quiet), "p*")...).Settle()
		isTheirs := func(container *lab.Host) {
			r.until("it reaches its gateway", func() bool { _, err := container.Try("ping", "-c1", "-W1", "10.0.0.1"); return err == nil })
			r.passes(container, broadcastFrom(container))
			r.expect(d.Port(container.Name).Name == "", "%s is still a port", container.Name)
		}

		// Up first, and then into the bridge. On a busy machine the moment may have passed by then.
		made := time.Now()
		prompt := r.Host("p2")
		r.sh("ip link set p2 master br0")
		inTime := time.Since(made) < time.Second
		isTheirs(prompt)
		r.expect(!inTime || !strings.Contains(d.Log(), "taken as a port"), "it was taken")

		slow := r.Host("p3")
		r.passes(slow, broadcastFrom(slow), h...)
		r.sh("ip link set p3 master br0")
		isTheirs(slow)
		r.sh("ip link set p3 nomaster")
		r.passes(slow, broadcastFrom(slow), h...)
	})
}

func TestAddressesOnAndAboveAPort(t *testing.T) {
	onOwn(t, func(r *rig) {
		r.add(3)
		r.sh("ip link add link p1 name upper type macvlan")
		r.AddAddress("upper", "192.0.2.1/24")
		r.sh("ip addr add 2001:db8::1/64 dev p2 mngtmpaddr valid_lft 600 preferred_lft 600") // as the kernel makes them
		run := []string{r.Binary, "run", "--socket", r.Dir + "/s", "--datapath", r.Datapath}
		r.refuses("upper, which has the address 192.0.2.1", append(run, "p1")...)
		r.refuses("2001:db8::1", append(run, "p2")...)

		r.AddAddress("p0", "169.254.1.1/16")
		d := r.start(quiet, "--wait")
		r.expect(d.Port("p0").Up && !d.Port("p1").Up && d.Port("p2").Up, "%+v", d.Status().Ports)
		r.sh("ip addr flush dev p0")
		r.AddAddress("p0", "198.51.100.1/24")
		r.warns(d, "p0: the address 198.51.100.1 is dead")
		r.sh("ip addr flush dev p0")
		r.calm(d, "p0: the address")
	})
}

func TestRemovedProgramsAreRepaired(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(3)
		untouched := r.pristine()
		d := r.start(quick, "--hitless").Settle()
		filters := func() string { // an XDP program that is attached again has a new ID
			return regexp.MustCompile(`xdp=\d+`).ReplaceAllString(r.sh("tc filter show dev p1 ingress"), "xdp")
		}
		before := filters()
		for _, harm := range []string{
			"tc qdisc del dev p1 clsact", "tc filter del dev p1 ingress", "ip link set p1 xdp off", "ip link set p1 promisc off",
		} {
			r.sh(harm)
			joined := h[1].Join(group)
			r.reaches(h[0], group, h[1])
			joined.Leave()
			r.reaches(h[0], group)
			r.until(harm+" is undone", func() bool {
				attrs := r.Link("p1").Attrs()
				return attrs.RawFlags&unix.IFF_PROMISC != 0 && attrs.Xdp.Attached == (r.Datapath == "xdp") && filters() == before
			})
		}

		// With no daemon to repair it, the record of what to put back is gone too.
		d.Stop(syscall.SIGTERM)
		r.sh("tc qdisc del dev p1 clsact")
		d.Launch().Settle()
		r.passes(h[1], broadcastFrom(h[1]), h[0], h[2])
		r.calm(d, "another XDP")
		d.Stop(syscall.SIGTERM)
		r.sh("tc qdisc del dev p2 clsact")
		r.contains(d.Ctl("detach", "--state-dir", d.StateDir), "put back p0, p1, p2")
		untouched()
	})
}

func (r *rig) addFilter(port, rest string) {
	_, _ = r.Try("tc", "qdisc", "add", "dev", port, "clsact") // snoopd may have added it
	r.sh("tc filter add dev " + port + " ingress " + rest)
}

func TestOtherTCFilters(t *testing.T) {
	withAndWithoutHitless(t, func(r *rig, hitless string) {
		h := r.add(3)
		analyser := r.Host("mirror")
		r.hosts = append(r.hosts, analyser)
		const mirror = "protocol all u32 match u32 0 0 action mirred egress mirror dev mirror"
		r.addFilter("p0", "pref 10 "+mirror+" continue")
		d := r.start(quiet, hitless).Settle()
		check := h[2].Join(group).Follow(h[1].Stream(group))
		r.addFilter("p1", "pref 10 "+mirror+" continue")
		r.passes(h[0], broadcastFrom(h[0]), h[1], h[2], analyser)
		r.passes(h[1], broadcastFrom(h[1]), h[0], h[2], analyser)
		check()
		r.calm(d, "tc filter")

		r.addFilter("p2", mirror)
		r.warns(d, "p2: the tc filter u32 at pref")
		r.sh("tc filter del dev p2 ingress")
		r.calm(d, "tc filter")
		r.passes(h[2], broadcastFrom(h[2]), h[0], h[1])
		r.addFilter("p2", "pref 60000 "+mirror+" continue")
		r.warns(d, "at pref 60000 is bypassed")

		d.Ctl("detach")
		r.Check(d.Wait())
		r.contains(r.sh("tc filter show dev p1 ingress"), "mirred")
	})
}

// Verdicts of a TCX program. No later program or filter sees a frame after either.
const (
	tcxPass = 0
	tcxDrop = 2
)

// attachAtTCX attaches a program that gives one verdict on all that arrives on a device.
func (r *rig) attachAtTCX(device string, place link.Anchor, verdict int32) (attached link.Link) {
	firewall, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, verdict), asm.Return()},
	})
	r.Check(err)
	defer firewall.Close()
	index := r.Link(device).Attrs().Index
	r.Do(func() (err error) {
		attached, err = link.AttachTCX(link.TCXOptions{
			Interface: index, Program: firewall, Attach: ebpf.AttachTCXIngress, Anchor: place,
		})
		return err
	})
	r.Defer(func() { _ = attached.Close() }) // the test may have
	return attached
}

func TestOtherTCXProgram(t *testing.T) {
	withAndWithoutHitless(t, func(r *rig, hitless string) {
		h := r.add(2)
		d := r.start(quiet, hitless).Settle()
		attached := r.attachAtTCX("p0", link.Tail(), tcxDrop)
		r.passes(h[0], broadcastFrom(h[0]))
		r.warns(d, "p0: the TCX program")
		r.Check(attached.Close())
		r.passes(h[0], broadcastFrom(h[0]), h[1])
		r.calm(d, "TCX")
	})
}

func TestPacketDatapathWarnsOfFilters(t *testing.T) {
	r := newRig(t, "packet")
	r.add(2)
	d := r.start(quiet)
	r.addFilter("p0", "protocol all u32 match u32 0 0 action mirred egress mirror dev p1")
	r.warns(d, "use --datapath tc")
}

func TestChangesUnderXDP(t *testing.T) {
	withAndWithoutHitless(t, func(r *rig, hitless string) {
		h := r.add(3)
		d := r.start(quiet, hitless).Settle()
		isXDP := r.Datapath == "xdp"
		r.sh("ethtool -K p0 rxvlan on")
		r.until("rxvlan is off", func() bool { return !isXDP || strings.Contains(r.sh("ethtool -k p0"), "rx-vlan-offload: off") })
		r.passes(h[0], lab.InVLAN(broadcastFrom(h[0]), 10), h[1], h[2])

		for _, host := range h[:2] {
			r.SetMTU(host.Name, 9000)
			r.until("XDP is off the port", func() bool { return !r.Link(host.Name).Attrs().Xdp.Attached })
			host.SetMTU(host.Device, 9000)
		}
		r.passes(h[0], lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, bytes.Repeat([]byte{7}, 9000)), h[1])
		if isXDP {
			r.warns(d, "the MTU of p0, p1 has been raised")
		}
		h[0].SetMTU(h[0].Device, 1500)
		r.SetMTU("p0", 1500)
		r.until("XDP is back", func() bool { return r.Link("p0").Attrs().Xdp.Attached == isXDP })
		r.passes(h[0], broadcastFrom(h[0]), h[1], h[2])
	})
}

func TestPortWhoseXDPFramesAreDropped(t *testing.T) {
	t.Run("idle", func(t *testing.T) { dropsXDPFrames(newRig(t, "xdp"), 0) })
	t.Run("after a flood, in which the tracer may rest", func(t *testing.T) { dropsXDPFrames(newRig(t, "xdp"), 3000) })
}

func dropsXDPFrames(r *rig, bursts int) {
	h := r.add(3)
	d := r.NewDaemon(slices.Concat(quiet, r.ports)...)
	d.Wrapper = []string{"unshare", "--mount", "sh", "-c", `mount -t tracefs tracefs /sys/kernel/tracing; exec "$@"`, "sh"}
	d.Launch().Settle()
	for range bursts {
		h[0].Send(slices.Repeat([][]byte{broadcastFrom(h[0])}, 100)...)
	}
	time.Sleep(time.Second)
	check := h[2].Join(group).Follow(h[0].Stream(group))
	h[1].SetMTU("eth0", 1000) // snoopd cannot see it
	large := lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, make([]byte, 1400))
	r.every(100*time.Millisecond, h[0], large)
	r.warns(d, "being dropped on their way out of p1 (")
	r.expect(d.Port("p1").Drops["tx_error"] > 0 && d.Port("p2").Drops["tx_error"] == 0, "%+v", d.Status().Ports)
	check()
}
