package e2e

import (
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/test/lab"
)

func unicast(from, to *lab.Host) []byte { return lab.Ethernet(to.MAC, from.MAC, experimental, nil) }

func TestIsolatedPorts(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(4)
		d := r.configured(quick, "[[port]]\nname = 'p[01]'\nisolated = true").Settle()
		for _, host := range h[:3] {
			host.Join(group)
		}
		r.passes(h[0], broadcastFrom(h[0]), h[2], h[3])
		r.passes(h[1], broadcastFrom(h[1]), h[2], h[3])
		r.passes(h[0], unicast(h[0], h[1]))
		r.passes(h[2], unicast(h[2], h[1]), h[1])
		r.passes(h[0], unicast(h[0], h[2]), h[2])
		r.reaches(h[0], group, h[2])
		r.reaches(h[2], group, h[0], h[1])
		r.because(d, "p1", false, "both isolated", group.String(), "--from", "p0")
		r.expect(d.Port("p0").Drops["isolated"] > 0, "drops: %v", d.Port("p0").Drops)

		// The querier cannot reach p1's host, nor hear it, and that host keeps its stream.
		check := h[1].Join(group).Follow(h[2].Stream(group))
		query := h[0].Query(h[0].IP, time.Second)
		r.passes(h[0], query, h[2], h[3])
		r.every(time.Second, h[0], query)
		r.passes(h[1], h[1].Report(igmp.ToExclude, group2))
		time.Sleep(2 * quickGMI)
		check()
	})
}

func TestLearningOff(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		d := r.configured(quick, "").Settle()
		r.passes(h[1], broadcastFrom(h[1]), h[0], h[2])
		r.passes(h[0], unicast(h[0], h[1]), h[1])
		r.reload(d, "[[port]]\nname = 'p1'\nlearning = false")
		r.passes(h[1], broadcastFrom(h[1]), h[0], h[2])
		r.passes(h[0], unicast(h[0], h[1]), h[1], h[2])
		r.expect(!slices.ContainsFunc(d.MACs(), func(m bridge.MAC) bool { return m.Port == "p1" }), "%v", d.MACs())
	})
}

func TestStormLimit(t *testing.T) {
	onOwn(t, func(r *rig) {
		const limit, sent = 20, 200
		h := r.add(3)
		d := r.configured(quick, "[[port]]\nname = 'p0'\nstorm_limit = 20").Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))
		known := h[2].Listen(h[2].IP).Follow(h[0].Stream(h[2].IP))
		h[0].Join(group2)
		for _, frame := range [][]byte{
			broadcastFrom(h[0]), lab.Ethernet(net.HardwareAddr{2, 9, 9, 9, 9, 9}, h[0].MAC, experimental, nil),
			h[0].Data(addr("224.0.0.9"), 50),
		} {
			time.Sleep(time.Second)
			dropped, start := d.Port("p0").Drops["storm_limit"], time.Now()
			h[1].Tap()
			h[0].Send(slices.Repeat([][]byte{frame}, sent)...)
			r.until("each is passed or counted", func() bool {
				return h[1].Tap().Copies(frame)+int(d.Port("p0").Drops["storm_limit"]-dropped) >= sent
			})
			got, most := h[1].Tap().Copies(frame), limit*(2+int(time.Since(start).Seconds()))
			r.expect(got >= limit/2 && got <= most, "%d of %d frames were flooded", got, sent)
		}
		r.warns(d, "p0: it sends more than its storm_limit of 20")
		stop := r.every(time.Millisecond, h[0], broadcastFrom(h[0]))
		query := h[0].Query(addr("0.0.0.0"), time.Second)
		r.Check(h[0].ProbeFrame(query, query, h, h[1], h[2]))
		time.Sleep(quickGMI)
		r.reaches(h[1], group2, h[0])
		stop()
		check()
		known()
	})
}

func TestForwardLinkLocal(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(2)
		r.configured(quick, `forward_link_local = ["01:80:c2:00:00:02"]`).Settle()
		to := func(last byte) []byte {
			return lab.Ethernet(net.HardwareAddr{1, 0x80, 0xc2, 0, 0, last}, h[0].MAC, 0x8809, nil)
		}
		r.passes(h[0], to(2), h[1])
		r.passes(h[0], to(3))
	})
}

func TestRangeOfVLANs(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(2)
		d := r.configured(quick, "[[port]]\nname = 'p*'\ntagged = ['10-20', 30]")
		for vlan, want := range map[uint16][]*lab.Host{9: nil, 10: h[1:], 15: h[1:], 20: h[1:], 21: nil, 30: h[1:]} {
			r.passes(h[0], lab.InVLAN(broadcastFrom(h[0]), vlan), want...)
		}
		r.contains(d.Ctl("ports"), "10-20t,30t")
	})
}

func TestPortsAddAndDel(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(5)
		r.ports = []string{"p[0-2]"}
		args := []string{"--config", r.WriteFile("snoopd.toml", "")}
		if r.Datapath != "packet" {
			args = append(args, "--hitless")
		}
		d := r.start(quick, args...).Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))
		for command, want := range map[string]string{
			"add p4 nosuch": "nosuch does not exist", "del p3": "not a port", "add p3 --vlan 5 --tagged 4-6": "both tagged and untagged",
		} {
			_, err := d.TryCtl(append([]string{"ports"}, strings.Fields(command)...)...)
			r.expect(err != nil && strings.Contains(err.Error(), want), "%s: %v", command, err)
		}
		d.Ctl("ports", "add", "p3", "--router", "always")
		d.Ctl("ports", "add", "p3", "p1", "--fast-leave")
		d.Ctl("ports", "del", "p2")
		added := h[3].Join(group2).Follow(h[0].Stream(group2))
		edited := func() {
			r.passes(h[0], broadcastFrom(h[0]), h[1], h[3])
			r.reaches(h[0], ssm, h[3])
			r.contains(strings.Join(d.Port("p3").Features, " "), "router always", "fast_leave")
			check()
			added()
		}
		edited()
		r.reload(d, "forward_lldp = true")
		edited()
		if r.Datapath != "packet" {
			d.Stop(syscall.SIGKILL)
			d.Launch()
			edited()
		}
		d.Ctl("ports", "add", "p2")
		d.Ctl("ports", "del", "p3")
		r.passes(h[0], broadcastFrom(h[0]), h[1], h[2])
	})
}

func TestPortsAddOnABridge(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(2, "")
		d := r.start(quick, "--hitless").Settle()
		for command, want := range map[string]string{
			"add p9": "`ip link set p9 master br0`", "del p1": "`ip link set p1 nomaster`",
			"add p1 --vlan 5": "`bridge vlan add dev p1 vid 5",
		} {
			_, err := d.TryCtl(append([]string{"ports"}, strings.Fields(command)...)...)
			r.expect(err != nil && strings.Contains(err.Error(), want), "%s: %v", command, err)
		}
		d.Ctl("ports", "add", "p0", "--router", "always")
		d.Ctl("groups", "add", group.String(), "p1")
		d.Stop(syscall.SIGTERM)
		r.expect(r.bridgeHas("mcast_snooping 1"), "the bridge's snooping was not put back")
		d.Launch().Settle()
		r.reaches(h[0], group, h[1])
		r.reaches(h[0], group2)
		r.reaches(h[1], group2, h[0])
	})
}
