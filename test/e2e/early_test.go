package e2e

import (
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

var withPrograms = slices.Concat(lab.Datapaths[:2], lab.BridgeModes)

// whilePaused must be brief: on a Linux bridge the programs soon leave everything to that.
func (r *rig) whilePaused(d *lab.Daemon, f func()) {
	d.Signal(syscall.SIGSTOP)
	defer d.Signal(syscall.SIGCONT)
	f()
}

func TestJoinDoesNotWaitForTheDaemon(t *testing.T) {
	alone(t, withPrograms, func(r *rig) {
		h := r.add(4)
		h[2].ForceIGMP(2)
		h[2].ForceMLD(1)
		d := r.start(quiet).Settle()
		for _, g := range []netip.Addr{group, group6} {
			stream := h[0].Stream(g)
			var sockets []*lab.Receiver
			var checks []func()
			r.whilePaused(d, func() {
				sockets = []*lab.Receiver{h[1].Join(g, h[0]), h[2].Join(g)}
				for _, socket := range sockets {
					checks = append(checks, socket.Follow(stream))
				}
				r.Check(h[0].Probe(g, h, h[1], h[2]))
				r.Check(h[3].Probe(g, h, h[2]))
			})
			r.because(d, "p2", true, "", g.String())
			for i, socket := range sockets {
				checks[i]()
				socket.Leave()
			}
			// Early joins that the daemon had not ended would outlast this.
			r.Eventually(5*time.Second, func() error { return h[0].Probe(g, h) })
		}
	})
}

func TestRefusedJoinGetsNoFrame(t *testing.T) {
	alone(t, withPrograms, func(r *rig) {
		h := r.add(5)
		d := r.configured(quiet, "[[port]]\nname = 'p1'\ndeny = ['239.1.1.1']\n[[port]]\nname = 'p2'\nmax_groups = 1").Settle()
		h[2].Join(group2)
		r.reaches(h[0], group2, h[2])
		damaged := h[3].Report(igmp.ToExclude, group)
		damaged[40]++ // IGMP's checksum
		r.whilePaused(d, func() {
			h[3].Send(damaged)
			for _, host := range []*lab.Host{h[1], h[2], h[4]} {
				host.Send(host.Report(igmp.ToExclude, group))
			}
			r.Check(h[0].Probe(group, h, h[4]))
		})

		r.reload(d, "[igmp]\nssm_strict = true")
		d.Settle()
		r.whilePaused(d, func() {
			h[4].Send(h[4].Report(igmp.ToExclude, ssm))
			r.Check(h[0].Probe(ssm, h))
		})
	})
}

// The table takes over from an early join with no gap, however closely the frames follow each other.
func TestStreamIsWholeFromItsFirstFrame(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(2)
		r.start(quiet).Settle()
		tap, whole := h[1].Tap(), 0
		for _, g := range lab.Groups(group, 10) {
			var frames [][]byte
			for i := range 300 {
				frames = append(frames, h[0].Data(g, 100+i))
			}
			h[1].Send(h[1].Report(igmp.ToExclude, g))
			last := len(frames) - 1
			h[0].Send(frames[:last]...)
			r.reaches(h[0], g, h[1])
			h[0].Send(frames[last])
			r.until("the last frame has come", func() bool { return tap.Copies(frames[last]) > 0 })
			copies := make([]int, len(frames))
			for _, f := range tap.Frames(func(f []byte) bool { return slices.Equal(f[:6], frames[0][:6]) }) {
				if i := len(f) - len(frames[0]); i >= 0 { // or it is a probe
					copies[i]++
				}
			}
			r.expect(slices.IsSorted(copies) && slices.Max(copies) <= 1, "copies of each frame to %v: %v", g, copies)
			whole += copies[0]
		}
		r.expect(whole > 0 || r.Datapath == "packet", "no stream began with its first frame, so no early join was tried")
	})
}

func TestNoStreamStartsThatTheNextDaemonWouldCut(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(2)
		d := r.start(quiet, "--hitless").Settle()
		for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
			d.Stop(sig)
			h[1].Send(h[1].Report(igmp.ToExclude, group))
			r.Check(h[0].Probe(group, h))
			d.Launch().Settle()
		}
	})
}

// Such a chain comes between the programs and the daemon's socket: on a Linux bridge, that is at the bridge device.
func TestNoEarlyJoinPastAFirewall(t *testing.T) {
	on(t, withPrograms, func(r *rig) {
		h, device := r.add(2), "p1"
		r.start(quiet).Settle()
		if r.OnBridge() {
			device = "br0"
		}
		r.Exec("nft", "add table netdev t; add chain netdev t c { type filter hook ingress device "+device+" priority 0; }")
		r.Exec("nft", "add rule netdev t c drop")
		time.Sleep(2 * time.Second) // nothing shows that the daemon has heard of it
		h[1].Send(h[1].Report(igmp.ToExclude, group))
		r.Check(h[0].Probe(group, h))
	})
}

func TestNoEarlyJoinOnALockedMember(t *testing.T) {
	alone(t, lab.BridgeModes, func(r *rig) {
		h := r.bridged(3, "")
		r.Sh("bridge link set dev p1 locked on learning off")
		d := r.start(quiet).Settle()
		r.whilePaused(d, func() {
			for _, host := range h[1:] {
				host.Send(host.Report(igmp.ToExclude, group))
			}
			r.Check(h[0].Probe(group, h, h[2]))
		})
	})
}

func TestEarlyJoinFromAnotherSwitch(t *testing.T) {
	alone(t, lab.Datapaths[:2], func(r *rig) {
		h, edge := r.add(2), r.NewNet()
		viewer := edge.Host("v")
		r.Connect("down", edge, "up")
		r.hosts, r.ports = append(r.hosts, viewer), append(r.ports, "down")
		core := r.start(quiet, "--querier-address", "10.0.0.1")
		edge.Run(append(slices.Clone(quiet), "up", "v")...).Settle()
		core.Settle()
		r.reaches(h[0], group)
		var check func()
		r.whilePaused(core, func() {
			check = viewer.Join(group).Follow(h[0].Stream(group))
			r.Check(h[0].Probe(group, r.hosts, viewer))
		})
		r.because(core, "down", true, "", group.String())
		check()
	})
}
