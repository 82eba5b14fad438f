package e2e

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"snoopd/bridge"
	"snoopd/test/lab"
)

func TestPortFlapsAndIsMadeAgain(t *testing.T) {
	inEachVersion(t, func(r *rig, version int) {
		h := r.add(4)
		r.force(version)
		d := r.start(nil).Settle()
		stream := h[0].Stream(group)
		bystander, flapping := h[1].Join(group).Follow(stream), h[2].Join(group)
		flapping.Follow(stream)
		r.SetUp("p2", false)
		r.until("p2 is down", func() bool { return !d.Port("p2").Up })
		r.SetUp("p2", true)
		check := flapping.Follow(stream)
		d.Settle()
		check()

		r.Delete("p2")
		gone := map[bool]string{false: "missing", true: ""}[r.OnBridge()] // a bridge's member is then no port at all
		r.until("p2 is gone", func() bool { return d.Port("p2").State == gone })
		h[2].Plug(r.Net)
		r.Enlist("p2")
		if r.OnBridge() && version == 1 { // a new port is not known to have had hosts that take 10 s to answer
			r.until("p2 is taken", func() bool { return d.Port("p2").Up })
		}
		h[2].ForceIGMP(version)
		check = h[2].Join(group).Follow(stream)
		d.Settle()
		r.reaches(h[0], group, h[1], h[2])
		check()
		bystander()
	})
}

func TestPausedDaemon(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(4)
		d := r.start(quick).Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))
		d.Signal(syscall.SIGSTOP)
		h[2].Transfer(h[3], h[3].IP, 1<<20)
		time.Sleep(quickGMI + time.Second)
		r.Check(h[0].Probe(group, h, h[1]))
		r.Check(h[0].Probe(h[3].IP, h[1:], h[3]))
		d.Signal(syscall.SIGCONT)
		time.Sleep(quickGMI + time.Second)
		check()
	})
}

// interfaces describes all that snoopd might change.
func (r *rig) interfaces() (text string) {
	text = r.Exec("ip", "-d", "addr") + r.Exec("tc", "qdisc")
	for _, port := range r.ports {
		text += r.Exec("ethtool", "-k", port) + r.Exec("tc", "filter", "show", "dev", port, "ingress") +
			r.Exec("grep", "-r", ".", "/proc/sys/net/ipv4/conf/"+port, "/proc/sys/net/ipv6/conf/"+port+"/disable_ipv6")
	}
	return regexp.MustCompile(` tentative|allmulti \d+`).ReplaceAllString(text, "")
}

// pristine waits for the links to come to rest, and returns a check that they are like that again.
func (r *rig) pristine() (check func()) {
	r.until("the links are up", func() bool { return strings.Count(r.Exec("ip", "-6", "addr"), "fe80::") == len(r.ports) })
	before := r.interfaces()
	return func() {
		r.Eventually(lab.Patience, func() error {
			after := r.interfaces()
			for line := range strings.Lines(after) {
				if !strings.Contains(before, line) {
					return fmt.Errorf("an interface was left changed: %s", line)
				}
			}
			if after != before {
				return fmt.Errorf("the interfaces were:\n%s\nand are:\n%s", before, after)
			}
			return nil
		})
	}
}

func TestStopAndStartAgain(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		untouched := r.pristine()
		h[1].Join(group)
		d := r.NewDaemon(slices.Concat(quick, r.ports)...)
		for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGKILL, syscall.SIGTERM} {
			d.Launch().Settle()
			r.reaches(h[0], group, h[1])
			d.Stop(sig)
			r.passes(h[0], lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, nil))
			r.Check(h[0].Probe(group, h))
			_, err := d.TryCtl("status")
			r.expect(err != nil && strings.Contains(err.Error(), d.Socket), "status of a stopped daemon: %v", err)
			if sig == syscall.SIGINT {
				untouched()
			}
		}
	})
}

// refuses runs a command that must fail with one line.
func (r *rig) refuses(want string, command ...string) {
	r.t.Helper()
	out, err := r.Try(command...)
	r.expect(err != nil && strings.Count(out, "\n") == 1 && strings.Contains(out, want),
		"%v: %v: %q, want one line with %q", command, err, out, want)
}

func without(capabilities string) []string {
	return []string{"setpriv", "--bounding-set", capabilities, "--inh-caps", capabilities}
}

func TestBadStart(t *testing.T) {
	onOwn(t, func(r *rig) {
		r.add(3)
		r.AddAddress("p2", "192.0.2.1/24")
		untouched := r.pristine()
		run := []string{r.Binary, "run", "--socket", r.Dir + "/s", "--datapath", r.Datapath, "p0"}
		for want, args := range map[string][]string{
			"nosuch does not exist": {"p1", "nosuch"},
			"192.0.2.1":             {"p1", "p2"},
			"--force":               {"--local", "box", "p2"},
			"not an Ethernet":       {"lo"},
			"given twice":           {"p0"},
			"unknown flag":          {"--bogus"},
			"needs a unit":          {"--query-interval", "5"},
			"out of range":          {"--query-interval", "0.5s"},
			"--igmp-version":        {"--igmp-version", "4"},
			"--querier-address":     {"--querier-address", "239.1.1.1"},
			"not one of the ports":  {"--router-port", "p1"},
			"exists already":        {"--local", "p1"},
		} {
			r.refuses(want, append(slices.Clone(run), args...)...)
		}
		r.refuses("CAP_NET_RAW", append(without("-net_raw"), run...)...)
		if r.Datapath != "packet" {
			r.refuses("CAP_PERFMON", append(without("-perfmon,-sys_admin"), run...)...)
		}
		untouched()

		d := r.Run("--force", "p0", "p2")
		info, err := os.Stat(d.Socket)
		r.expect(err == nil && info.Mode().Perm() == 0o600, "the socket: %v, %v", info, err)
		r.refuses("already in use", run...)
		r.refuses("already running", r.Binary, "run", "--socket", d.Socket, "p1")
		d.Stop(syscall.SIGTERM)
		untouched()
	})
}

func TestChoiceOfDatapath(t *testing.T) {
	r := newRig(t, "")
	h := r.add(2)
	untouched := r.pristine()
	try := func(wrapper []string, datapath bridge.Datapath, reason string) *lab.Daemon {
		d := r.NewDaemon(r.ports...)
		d.Wrapper = wrapper
		st := d.Launch().Status()
		r.expect(st.Datapath == datapath && strings.Contains(st.DatapathReason, reason), "got %s: %s", st.Datapath, st.DatapathReason)
		h[0].Transfer(h[1], h[1].IP, 1<<20)
		return d
	}
	d := try(nil, bridge.TC, "veth")
	r.expect(len(d.Status().Warnings) == 0, "warnings: %v", d.Status().Warnings)
	d.Stop(syscall.SIGTERM)
	d = try(without("-bpf,-sys_admin"), bridge.Packet, "CAP_BPF")
	r.warns(d, "fell back to packet")
	r.AddAddress("lo", "10.0.0.1/32")
	silent(r, h[0])
	d.Stop(syscall.SIGTERM)
	address, _ := netlink.ParseAddr("10.0.0.1/32")
	r.Check(r.Netlink.AddrDel(r.Link("lo"), address))
	untouched()

	h[1].SetMTU("eth0", 9000)
	r.refuses("MTU", r.Binary, "run", "--socket", r.Dir+"/s", "--datapath", "xdp", "p0", "p1")
	untouched()
}

// boxAnswers returns the kinds of answer that the switch's box, which has 10.0.0.1, gives the host.
func boxAnswers(r *rig, h *lab.Host) (arp, ipv6 bool) {
	port := r.Link(h.Name).Attrs().HardwareAddr
	count := func(match func(f []byte) bool) int {
		return len(h.Tap().Frames(func(f []byte) bool { return slices.Equal(f[6:12], port) && match(f) }))
	}
	const echoReply, neighbourSolicitation = 129, 135
	isARP := func(f []byte) bool { return f[13] == 0x06 }
	isIPv6 := func(f []byte) bool {
		return f[13] == 0xdd && f[20] == 58 && (f[54] == echoReply || f[54] == neighbourSolicitation)
	}
	arps, pongs := count(isARP), count(isIPv6)
	request := slices.Concat([]byte{0, 1, 8, 0, 6, 4, 0, 1}, h.MAC, h.IP.AsSlice(), make([]byte, 6), []byte{10, 0, 0, 1})
	h.Send(lab.Ethernet(lab.Broadcast, h.MAC, 0x0806, request))
	_, _ = h.Try("ping", "-6", "-c1", "-W0.3", "ff02::1%eth0") // whether the other hosts answer is no matter
	time.Sleep(200 * time.Millisecond)
	return count(isARP) > arps, count(isIPv6) > pongs
}

func silent(r *rig, h *lab.Host) {
	arp, ipv6 := boxAnswers(r, h)
	r.expect(!arp && !ipv6, "the box answered on a port: ARP %v, IPv6 %v", arp, ipv6)
}

func TestBoxDoesNotAnswer(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(2)
		r.AddAddress("lo", "10.0.0.1/16")
		d := r.start(quiet).Settle()
		silent(r, h[0])
		d.Stop(syscall.SIGTERM)
		r.until("it answers again", func() bool { arp, ipv6 := boxAnswers(r, h[0]); return arp && ipv6 })
	})
}

func TestOtherXDPProgramIsLeftAlone(t *testing.T) {
	r := newRig(t, "xdp")
	h := r.add(2)
	const pass = 2
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP,
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, pass), asm.Return()}})
	r.Check(err)
	defer program.Close()
	index := r.Link("p1").Attrs().Index
	r.Do(func() error {
		l, err := link.AttachXDP(link.XDPOptions{Interface: index, Program: program})
		r.Defer(func() { _ = l.Close() })
		return err
	})
	untouched := r.pristine()
	r.refuses("another XDP program", r.Binary, "run", "--socket", r.Dir+"/s", "--datapath", "xdp", "p0", "p1")
	d := r.start(quiet, "--datapath", "auto")
	r.warns(d, "another XDP program")
	h[0].Transfer(h[1], h[1].IP, 1<<20)
	d.Stop(syscall.SIGTERM)
	untouched()
}

func TestXDPFarEndWithoutGRO(t *testing.T) {
	r := newRig(t, "xdp")
	h := r.add(3)
	d := r.start(quiet).Settle()
	r.warns(d, "gro on")
	h[2].Offloads("eth0", false, "rx-gro")
	r.warns(d, "XDP cannot transmit on p2")
	r.reaches(h[0], addr("224.0.0.99"), h[1], h[2])
}

func TestOddInterfaceName(t *testing.T) {
	r := newRig(t, "tc")
	r.add(1)
	r.Host("x\x1b[31m\"\x9b\xff")
	d := r.Run("--config", r.WriteFile("c", "[metrics]\nlisten = \"127.0.0.1:9469\""), "p0", "x*").Settle()
	r.SetUp("x\x1b[31m\"\x9b\xff", false)
	r.warns(d, "set down")
	text := d.Ctl("status") + d.Ctl("ports") + d.Ctl("why", "239.1.1.1") + d.Ctl("status", "--json") + d.Log() + scrape(r)
	r.contains(text, `x\x1b[31m`)
	r.expect(strings.IndexByte(text, 0x1b) < 0 && strings.IndexByte(text, 0x9b) < 0, "an escape got through:\n%q", text)
}
