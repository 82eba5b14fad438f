package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// withFans is where tc makes the copies. On xdp it does so beside a port with a shaper, or for tagged and untagged ports at once.
var withFans = []string{"xdp", "tc", "forward"}

// alone is on without other tests beside it, for a test that needs a whole CPU or the kernel's lock on interfaces.
func alone(t *testing.T, datapaths []string, test func(*rig)) {
	for _, datapath := range datapaths {
		t.Run(datapath, func(t *testing.T) { test(newRig(t, datapath)) })
	}
}

func (r *rig) shape(port string) {
	r.Sh("tc qdisc add dev " + port + " root tbf rate 10gbit burst 1m limit 1m")
}

// busy sends enough frames to have fans made.
func (r *rig) busy(from *lab.Host, frame []byte) (stop func()) {
	return r.every(20*time.Millisecond, from, slices.Repeat([][]byte{frame}, 30)...)
}

// fansTo waits until the fans have carried frames to so many ports.
func (r *rig) fansTo(ports int) {
	used := regexp.MustCompile(`Sent [1-9]`)
	r.Eventually(lab.Patience, func() error {
		got := 0
		for _, device := range r.fanDevices() {
			text, _ := r.Try("tc", "-s", "filter", "show", "dev", device, "egress") // it may have gone
			got += len(used.FindAllString(text, -1))
		}
		if got != ports {
			return fmt.Errorf("fans go to %d ports, want %d", got, ports)
		}
		return nil
	})
}

func (r *rig) fanDevices() []string {
	return regexp.MustCompile(`snoopd-fan\d+`).FindAllString(r.Sh("ip link"), -1)
}

func (r *rig) hasFanDevice() bool { return len(r.fanDevices()) > 0 }

func (r *rig) shaped(port string) int {
	count, err := strconv.Atoi(regexp.MustCompile(`(\d+) pkt`).FindStringSubmatch(r.Sh("tc -s qdisc show dev " + port))[1])
	r.Check(err)
	return count
}

func TestBusyStreamToManyPorts(t *testing.T) {
	on(t, withFans, func(r *rig) {
		h := r.add(40)
		r.shape("p1")
		d := r.start(quiet).Settle()
		members, sockets := slices.Clone(h[1:38]), []*lab.Receiver{}
		for _, m := range members {
			sockets = append(sockets, m.Join(group))
		}
		if r.OnBridge() {
			sockets = append(sockets, r.box().Join(group))
		}
		stream := h[0].Stream(group)
		first, last := sockets[0].Follow(stream), sockets[len(sockets)-1].Follow(stream)
		r.expect(!r.hasFanDevice(), "a slow stream has got a fan")

		stop := r.busy(h[0], h[0].Data(group, 100))
		r.fansTo(len(members))
		r.reaches(h[0], group, members...)
		counted, shaped := d.Port("p36").TxFrames, r.shaped("p1")
		r.until("snoopd and the shaper count the copies", func() bool {
			return d.Port("p36").TxFrames > counted+1000 && r.shaped("p1") > shaped+1000
		})

		sockets[5].Leave()
		h[39].Join(group)
		members[5] = h[39]
		r.reaches(h[0], group, members...)
		r.fansTo(len(members))
		r.reaches(h[0], group, members...)

		stop()
		first()
		last()
		stream.Stop()
		r.fansTo(0)
		d.Stop(syscall.SIGTERM)
		r.expect(!r.hasFanDevice(), "the device is left")
	})
}

func TestFansKeepTags(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(10)
		r.configured(quiet, "[[port]]\nname = 'p[0-4]'\nvlan = 10\n[[port]]\nname = 'p[5-8]'\ntagged = [10]").Settle()
		r.busy(h[0], broadcastFrom(h[0]))
		r.fansTo(8)
		frame := lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, []byte("another"))
		r.Check(h[0].ProbeFrame(frame, frame, h, h[1:5]...))
		r.Check(h[0].ProbeFrame(frame, lab.InVLAN(frame, 10), h, h[5:9]...))
	})
}

func TestFanIsRepaired(t *testing.T) {
	on(t, withFans, func(r *rig) {
		h := r.add(7)
		r.shape("p1")
		r.start(quiet).Settle()
		for _, m := range h[1:6] {
			m.Join(group)
		}
		r.busy(h[0], h[0].Data(group, 100))
		for _, harm := range []func(string){
			func(device string) { r.SetUp(device, true); r.Sh("tc qdisc del dev " + device + " clsact") },
			r.Delete,
		} {
			r.fansTo(5)
			for _, device := range r.fanDevices() {
				harm(device)
			}
			time.Sleep(10 * time.Millisecond) // the longest kernel tick: the program checks a fan once in each
			r.Check(h[0].Probe(group, h, h[1:6]...))
		}
		r.fansTo(5)
	})
}

func TestNoFrameIsLostWithTheFansDaemon(t *testing.T) {
	on(t, withFans, func(r *rig) {
		h := r.add(6)
		r.shape("p1")
		d := r.start(quiet, "--hitless").Settle()
		for _, m := range h[1:] {
			m.Join(group)
		}
		frame := h[0].Data(group, 100)
		for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM, syscall.SIGKILL} {
			stop := r.busy(h[0], frame)
			r.fansTo(5)
			stop()
			before, sent, burst := r.shaped("p1"), 0, slices.Repeat([][]byte{frame}, 100)
			time.AfterFunc(50*time.Millisecond, func() { d.Signal(sig) })
			for start := time.Now(); time.Since(start) < 500*time.Millisecond; sent += len(burst) {
				h[0].Send(burst...)
			}
			got := r.shaped("p1") - before
			r.expect(got >= sent, "%v: %d of %d frames left by p1", sig, got, sent)
			_ = d.Wait() // a kill is an error
			r.expect(!r.hasFanDevice(), "the device outlives the daemon")
			d.Launch().Settle()
		}
	})
}

// A port's number goes to the next interface, and the fan must not go on sending to the old one.
func TestFanFollowsItsPorts(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(7)
		r.shape("p1")
		d := r.Run(append(slices.Clone(quiet), r.ports[:6]...)...).Settle()
		r.busy(h[0], broadcastFrom(h[0]))
		r.fansTo(5)
		d.Ctl("ports", "del", "p5")
		d.Ctl("ports", "add", "p6")
		frame := lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, []byte("another"))
		r.passes(h[0], frame, h[1], h[2], h[3], h[4], h[6])
		r.fansTo(5)
		r.Check(h[0].ProbeFrame(frame, frame, h, h[1], h[2], h[3], h[4], h[6]))
	})
}

func TestFansBesideTcpdumpAndAnotherSwitch(t *testing.T) {
	on(t, []string{"tc"}, func(r *rig) {
		h := r.add(12)
		r.Run(slices.Concat(quiet, r.ports[:6])...).Settle()
		r.busy(h[0], broadcastFrom(h[0]))
		r.fansTo(5)
		r.contains(r.Sh("tcpdump -n -q -c 200 -Q out -i p2 ether broadcast"), "200 packets captured")

		other := r.Run(slices.Concat(quiet, r.ports[6:], []string{"--hitless"})...).Settle()
		r.busy(h[6], broadcastFrom(h[6]))
		r.until("the other has fans too", func() bool { return len(r.fanDevices()) == 2 })
		frame := lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, []byte("another"))
		r.Check(h[0].ProbeFrame(frame, frame, h, h[1:6]...))
		r.Check(h[6].ProbeFrame(frame, frame, h, h[7:]...))
		other.Ctl("detach")
		r.fansTo(5)
		r.Check(h[0].ProbeFrame(frame, frame, h, h[1:6]...))
	})
}

func TestBusyStreamWithoutTun(t *testing.T) {
	on(t, []string{"tc"}, func(r *rig) {
		h := r.add(6)
		d := r.startWithout("/dev/net").Settle()
		stream := h[0].Stream(group)
		var checks []func()
		for _, m := range h[1:] {
			checks = append(checks, m.Join(group).Follow(stream))
		}
		r.busy(h[0], h[0].Data(group, 100))
		r.until("the stream has been busy for some seconds", func() bool { return d.Port("p1").TxFrames > 4000 })
		for _, check := range checks {
			check()
		}
		r.expect(!r.hasFanDevice(), "there is a tap")
	})
}

// A broadcast at generic XDP fails this: it stops at the first port that cannot take the frame.
func TestOneMembersTroubleCostsTheOthersNoFrame(t *testing.T) {
	on(t, withFans, func(r *rig) {
		h := r.add(9)
		r.start(quiet).Settle()
		for _, m := range h[1:] {
			m.Join(group)
		}
		r.reaches(h[0], group, h[1:]...)
		frame := h[0].Data(group, 1400)
		// By bytes, so that the hosts' own small frames cannot make up for lost ones.
		received := func() uint64 { return h[8].Link("eth0").Attrs().Statistics.RxBytes }
		for _, trouble := range []string{"ip link set p2 down", "ip link set p3 mtu 1280", "ip link del p4"} {
			before, sent, burst := received(), uint64(0), slices.Repeat([][]byte{frame}, 20)
			var troubled atomic.Bool
			time.AfterFunc(300*time.Millisecond, func() { defer troubled.Store(true); r.Sh(trouble) })
			for ; !troubled.Load() && sent < 5e6; sent += uint64(len(burst)) {
				h[0].Send(burst...)
			}
			r.Eventually(time.Second, func() error {
				if got := (received() - before) / uint64(len(frame)); got < sent {
					return fmt.Errorf("%s: another member got %d of %d frames", trouble, got, sent)
				}
				return nil
			})
		}
	})
}

func TestPatternDoesNotTakeTheFans(t *testing.T) {
	on(t, []string{"tc"}, func(r *rig) {
		h := r.add(6)
		d := r.Run(append(slices.Clone(quiet), "--up", "*")...).Settle()
		r.busy(h[0], broadcastFrom(h[0]))
		r.fansTo(5)
		d.Ctl("ports", "add", "p1", "--fast-leave") // which has it look at all interfaces again
		st := d.Status()
		r.expect(len(st.Ports) == len(h) && len(st.Warnings) == 0, "ports %+v, warnings %q", st.Ports, st.Warnings)
	})
}

func TestMoreBusySetsThanFans(t *testing.T) {
	alone(t, []string{"tc"}, func(r *rig) {
		h := r.add(11)
		d := r.start(quiet).Settle()
		groups := lab.Groups(group, 63)
		var frames [][]byte
		members := make([][]*lab.Host, len(groups))
		for i, g := range groups {
			members[i] = slices.Clone(h[1:5])
			for bit, m := range h[5:] {
				if i>>bit&1 != 0 {
					members[i] = append(members[i], m)
				}
			}
			for _, m := range members[i] {
				m.Send(m.Report(igmp.ToExclude, g))
			}
			frames = append(frames, slices.Repeat([][]byte{h[0].Data(g, 100)}, 600)...)
		}
		r.until("all have joined", func() bool { return len(d.Groups()) == len(slices.Concat(members...)) })
		before, rounds := d.Port("p1").TxFrames, 0
		r.until("there are as many fans as can be", func() bool {
			h[0].Send(frames...)
			rounds++
			return len(r.fanDevices()) >= 32
		})
		r.expect(len(r.fanDevices()) == 32, "devices: %v", r.fanDevices())
		for i := 0; i < len(groups); i += 7 {
			r.Check(h[0].Probe(groups[i], h, members[i]...))
		}
		counted, sent := int(d.Port("p1").TxFrames-before), rounds*len(frames)
		r.expect(counted >= sent && counted < sent+200, "p1 counts %d frames of %d", counted, sent)
		r.Eventually(2*lab.Patience, func() error {
			if left := r.fanDevices(); len(left) > 0 {
				return fmt.Errorf("idle devices stay: %v", left)
			}
			return nil
		})
	})
}

func TestFanCarriesTheShortestFrames(t *testing.T) {
	on(t, []string{"tc"}, func(r *rig) {
		h := r.add(6)
		r.start(quiet).Settle()
		r.busy(h[0], broadcastFrom(h[0]))
		r.fansTo(5)
		for _, size := range []int{14, 17, 18} {
			frame, tap := lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, nil)[:size], h[5].Tap()
			for range 20 {
				h[0].Send(append(slices.Repeat([][]byte{broadcastFrom(h[0])}, 5), frame)...)
			}
			r.until(fmt.Sprint("all frames of ", size, " bytes have come"), func() bool { return tap.Copies(frame) == 20 })
		}
	})
}
