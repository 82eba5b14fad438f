package e2e

import (
	"slices"
	"syscall"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

var withPrograms = slices.Concat(lab.Datapaths[:2], lab.BridgeModes)

// ignoredReport requires that a port's report of the group has made no membership.
// Nothing shows that a report will never be read, so this gives the daemon time to read it.
func (r *rig) ignoredReport(d *lab.Daemon, port string) {
	r.t.Helper()
	time.Sleep(500 * time.Millisecond)
	m, joined := membership(d, port, group)
	r.expect(!joined, "the report has made the membership %+v", m)
}

func TestRefusedJoinGetsNoFrame(t *testing.T) {
	on(t, withPrograms, func(r *rig) {
		h := r.add(5)
		d := r.configured(quiet, "[[port]]\nname = 'p1'\ndeny = ['239.1.1.1']\n[[port]]\nname = 'p2'\nmax_groups = 1").Settle()
		h[2].Join(group2)
		r.reaches(h[0], group2, h[2])

		damaged := h[3].Report(igmp.ToExclude, group)
		damaged[40]++ // IGMP's checksum
		h[3].Send(damaged)
		for _, host := range []*lab.Host{h[1], h[2], h[4]} {
			host.Send(host.Report(igmp.ToExclude, group))
		}
		r.because(d, "p4", true, "joined", group.String())
		r.Check(h[0].Probe(group, h, h[4]))

		r.reload(d, "[igmp]\nssm_strict = true")
		d.Settle()
		h[4].Send(h[4].Report(igmp.ToExclude, ssm))
		r.because(d, "p4", false, "ssm_strict", ssm.String())
		r.Check(h[0].Probe(ssm, h))
	})
}

// Once a stream has begun it has no gap, however closely the frames follow the join.
func TestStreamIsWholeFromItsFirstFrame(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(2)
		r.start(quiet).Settle()
		tap := h[1].Tap()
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
		}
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

// Such a chain comes between the programs and the daemon's socket.
func TestReportThatAFirewallDropsJoinsNothing(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(2)
		d := r.start(quiet).Settle()
		r.nft("table netdev t { chain c { type filter hook ingress device p1 priority 0; policy drop; }; }")
		h[1].Send(h[1].Report(igmp.ToExclude, group))
		r.ignoredReport(d, "p1")
		r.Check(h[0].Probe(group, h))
	})
}

func TestJoinThroughAnotherSwitch(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.add(2)
		edge := r.NewNet()
		viewer := edge.Host("v")
		r.Connect("down", edge, "up")
		r.hosts = append(r.hosts, viewer)
		r.ports = append(r.ports, "down")

		core := r.start(quiet, "--querier-address", "10.0.0.1")
		edge.Run(append(slices.Clone(quiet), "up", "v")...).Settle()
		core.Settle()
		r.reaches(h[0], group)

		check := viewer.Join(group).Follow(h[0].Stream(group))
		r.because(core, "down", true, "", group.String())
		r.reaches(h[0], group, viewer)
		check()
	})
}
