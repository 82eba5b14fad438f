package e2e

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
	"snoopd/test/lab"
)

func port(name string, settings ...string) string {
	return portTables(name) + strings.Join(settings, "\n") + "\n"
}

func TestVLANModes(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(7)
		a10, b10, a20, trunk, trunk2, hybrid := h[0], h[1], h[2], h[3], h[4], h[5] // and h[6], in VLAN 1
		config := port("p0", "vlan = 10") + port("p1", "vlan = 10") + port("p2", "vlan = 20") +
			port("p3", "tagged = [10, 20]") + port("p4", "tagged = [10, 20]") + port("p5", "vlan = 20", "tagged = [10]") +
			"[[vlan]]\nid = 10\nquerier_address = \"10.0.10.1\"\n"
		d := r.configured(quiet, config).Settle()
		delivers := func(from *lab.Host, frame, plain []byte, tci uint16, untagged []*lab.Host, tagged ...*lab.Host) {
			for range 2 { // the second time XDP has its devmap
				r.passesAs(from, frame, plain, untagged...)
				r.passesAs(from, frame, lab.InVLAN(plain, tci), tagged...)
			}
		}
		hosts := func(hosts ...*lab.Host) []*lab.Host { return hosts }
		all := lab.Ethernet(lab.Broadcast, a10.MAC, experimental, make([]byte, 1500))
		delivers(a10, all, all, 10, hosts(b10), trunk, trunk2, hybrid)
		delivers(a10, lab.InVLAN(all, 0xa000), all, 0xa00a, hosts(b10), trunk, trunk2, hybrid)
		all = lab.Ethernet(lab.Broadcast, trunk.MAC, experimental, nil)
		delivers(trunk, lab.InVLAN(all, 20), all, 20, hosts(a20, hybrid), trunk2)

		// Multicast to tagged ports alone, to both kinds, and to untagged ones alone.
		data := a10.Data(group, 200)
		trunk2.Send(lab.InVLAN(trunk2.Report(igmp.ToExclude, group), 10))
		hybrid.Send(lab.InVLAN(hybrid.Report(igmp.ToExclude, group), 10))
		delivers(a10, data, data, 10, nil, trunk2, hybrid)
		b10.Join(group)
		delivers(a10, data, data, 10, hosts(b10), trunk2, hybrid)
		a20.Join(group)
		hybrid.Join(group)
		data = trunk.Data(group, 200)
		delivers(trunk, lab.InVLAN(data, 20), data, 20, hosts(a20, hybrid))
		r.because(d, "p2", false, "not in VLAN 10", group.String(), "--from", "p0")
		a10.Transfer(b10, b10.IP, 1<<20)

		// No tag of a host's own takes a frame to another VLAN.
		hop := lab.Ethernet(lab.Broadcast, a20.MAC, experimental, []byte("hopping"))
		a20.Send(lab.InVLAN(hop, 10), lab.InVLAN(lab.InVLAN(hop, 10), 0), lab.Tagged(hop, 0x88a8, 10))
		trunk.Send(hop, lab.InVLAN(hop, 30))
		r.passes(a20, lab.InVLAN(lab.InVLAN(hop, 10), 20), trunk, trunk2)
		for _, host := range h {
			leaked := host.Tap().Frames(func(f []byte) bool { return strings.Contains(string(f), "hopping") && f[15] != 20 })
			r.expect(len(leaked) == 0, "%s got %x", host.Name, leaked)
		}
		r.expect(d.Port("p2").Drops["vlan"] == 3, "drops: %v", d.Port("p2").Drops)

		check := b10.Join(group2).Follow(a10.Stream(group2))
		r.reload(d, strings.Replace(config, "\"10.0.10.1\"", "\"10.0.10.2\"", 1)+
			port("p6", "vlan = 10")+"[[vlan]]\nid = 20\nsnooping = false")
		ours := func(vlan uint16) func(lab.Control) bool {
			return func(c lab.Control) bool { return generalQuery(c) && c.Source == addr("10.0.10.2") && c.VLAN == vlan }
		}
		r.until("VLAN 10 is queried", func() bool {
			return len(h[6].Tap().Controls(ours(0))) > 0 && len(trunk.Tap().Controls(ours(10))) > 0
		})
		data = a20.Data(group2, 100)
		delivers(a20, data, data, 20, hosts(hybrid), trunk, trunk2)
		check()
	})
}

func TestVLANModesOnAndOffLoseNothing(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(4)
		d := r.configured(quiet, "").Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))
		for range 2 {
			r.reload(d, port("p3", "vlan = 10"))
			r.reaches(h[0], addr("224.0.0.99"), h[1], h[2])
			r.reaches(h[0], group, h[1])
			r.reload(d, "")
			r.reaches(h[0], group, h[1])
		}
		check()
	})
}

func TestTCPAcrossATrunk(t *testing.T) {
	onOwn(t, func(r *rig) {
		other := r.NewNet()
		near, far := r.Host("p0"), other.Host("p0")
		r.Connect("up", other, "up")
		config := r.WriteFile("c", port("p0", "vlan = 10")+port("up", "tagged = [10]"))
		r.Run("--config", config)
		other.Run("--config", config).Settle()
		near.Transfer(far, far.IP, 8<<20)
		bothWays(r, near, far)()
	})
}

func TestMLD(t *testing.T) {
	t.Parallel()
	for version := 1; version <= 2; version++ {
		t.Run(fmt.Sprint("v", version), func(t *testing.T) {
			onAll(t, func(r *rig) {
				h := r.add(3)
				h[1].ForceMLD(version)
				r.awaitLinkLocal(h[1].Net, h[1].Device)
				receiver := h[1].Join(group6)
				time.Sleep(300 * time.Millisecond)
				d := r.configured(quick, "")
				check := receiver.Follow(h[0].Stream(group6))
				time.Sleep(2 * quickGMI)
				r.reaches(h[0], group6, h[1])
				check()
				m, _ := membership(d, "p1", group6)
				q := d.Status().MLDQueriers[0]
				r.expect(m.Version == version && q.Self && q.Address.IsLinkLocalUnicast(), "%+v, %+v", m, q)
				receiver.Leave()
				r.reaches(h[0], group6)

				// Neighbour discovery needs no report, even where link scope is filtered.
				r.reaches(h[0], addr("ff02::1:3"), h[1], h[2])
				r.reload(d, "[mld]\nsnoop_link_scope = true")
				h[2].Join(addr("ff02::1:3"))
				r.reaches(h[0], addr("ff02::1:3"), h[2])
				r.reaches(h[0], addr("ff02::1:ff12:3456"), h[1], h[2])
				r.reload(d, "[mld]\nsnooping = false")
				r.reaches(h[0], group6, h[1], h[2])
			})
		})
	}
}

func TestFastLeave(t *testing.T) {
	t.Parallel()
	for version := 2; version <= 3; version++ {
		t.Run(fmt.Sprint("v", version), func(t *testing.T) {
			onAll(t, func(r *rig) {
				sender := r.add(1)[0]
				a, b := r.hub("shared")
				r.force(version)
				// A leave that is checked by query would outlast the lab's patience.
				d := r.start([]string{"--last-member-interval", "25s"}, "--fast-leave", "shared").Settle()
				staying := b.Join(group)
				stream := sender.Stream(group)
				check := staying.Follow(stream)
				time.Sleep(200 * time.Millisecond)
				leaving := a.Join(group)
				r.until("both hosts are known", func() bool { m, _ := membership(d, "shared", group); return len(m.Hosts) == 2 })
				r.contains(d.Ctl("groups", "--hosts"), a.MAC.String(), b.MAC.String())
				leaving.Leave()
				r.until("one host is left", func() bool { m, _ := membership(d, "shared", group); return len(m.Hosts) == 1 })
				time.Sleep(300 * time.Millisecond)
				check()
				if version == 3 {
					staying.Block(sender)
					r.reaches(sender, group)
				}
				staying.Leave()
				if version == 2 { // its kernel is silent unless it was the last to report
					b.Send(b.Message(b.IP, igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: group}))
				}
				r.because(d, "shared", false, "fast leave", group.String())
				r.reaches(sender, group)
			})
		})
	}
}

func TestStaticGroups(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(5)
		config := fmt.Sprintf("[[static]]\ngroup = %q\nports = [\"p2\"]\n[[static]]\ngroup = %q\nsources = [%q]\nports = [\"p3\"]\n",
			group, group, h[0].IP)
		d := r.configured(quick, config+port("p4", "flood_unregistered = true")).Settle()
		r.reaches(h[0], group, h[2], h[3])
		r.reaches(h[1], group, h[2])
		r.reaches(h[0], group2, h[4])
		r.because(d, "p4", true, "flood_unregistered", group2.String())
		receiver := h[2].Join(group)
		r.because(d, "p2", true, "static entry for any source; "+h[2].IP.String(), group.String())
		receiver.Leave()
		d.Ctl("flush")
		time.Sleep(quickGMI)
		r.reaches(h[1], group, h[2])

		d.Ctl("groups", "add", group6.String(), "p1", "p2", "--source", h[0].IP6.String())
		r.reload(d, "")
		r.reaches(h[0], group6, h[1], h[2])
		r.reaches(h[3], group6)
		r.reaches(h[0], group)
		d.Ctl("groups", "del", group6.String(), "p2")
		r.reaches(h[0], group6, h[1])
		_, err := d.TryCtl("groups", "del", group6.String(), "p2")
		r.expect(err != nil, "an entry was removed twice")
	})
}

func TestPolicy(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(4)
		config := port("p1", `allow = ["239.1.0.0/16"]`, `deny = ["239.1.1.2/32"]`) + port("p2", "max_groups = 1") +
			port("p3", `router = "never"`)
		d := r.configured(quiet, config).Settle()
		m := r.monitor(d)
		h[1].Send(h[1].Report(igmp.ToExclude, group, group2, ssm))
		h[2].Send(h[2].Report(igmp.ToExclude, ssm, group))
		r.reaches(h[0], group, h[1])
		r.reaches(h[0], group2)
		r.reaches(h[0], ssm, h[2])
		r.because(d, "p1", false, "deny list", group2.String())
		r.because(d, "p1", false, "allow list", ssm.String())
		r.because(d, "p2", false, "max_groups", group.String())
		r.sees(m, snoop.EventRefused, "p1", "deny list")
		r.sees(m, snoop.EventLimit, "p2", "max_groups")

		r.passes(h[3], h[3].Query(addr("10.0.0.1"), time.Minute))
		r.because(d, "p3", false, "router is set to never", group.String())
		r.expect(d.Status().Queriers[0].Self && !d.Port("p3").Router, "the guarded query counted")
		for reason, port := range map[string]string{"denied": "p1", "not_allowed": "p1", "max_groups": "p2", "router_guard": "p3"} {
			r.expect(d.Port(port).Refused[reason] == 1, "%s: %v", port, d.Port(port).Refused)
		}

		r.reload(d, "[igmp]\nrequire_router_alert = true\nreport_subnets = [\"10.0.0.0/24\"]\nignore_v1 = true\nignore_v2 = true\n"+
			port("p1", `deny = ["239.1.1.1"]`))
		r.reaches(h[0], group)
		bare := lab.Multicast(h[3].MAC, lab.IP(h[3].IP, addr("224.0.0.22"), layers.IPProtocolIGMP,
			h[3].Report(igmp.ToExclude, group2)[38:54]))
		for why, frame := range map[string][]byte{
			"Router Alert": bare,
			"report_subnets": h[3].Message(addr("192.0.2.1"),
				igmp.Message{Kind: igmp.Report, Version: igmp.V3, Records: []igmp.Record{{Type: igmp.ToExclude, Group: group2}}}),
			"version": h[3].Message(h[3].IP, igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: group2}),
		} {
			h[3].Send(frame)
			r.because(d, "p3", false, why, group2.String())
		}
		r.reaches(h[0], group2)
		h[3].Join(group2)
		r.reaches(h[0], group2, h[3])
		r.contains(d.Ctl("status"), "require_router_alert", "deny [239.1.1.1/32]")
	})
}

func TestSSM(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(4)
		h[2].ForceIGMP(2)
		unmapped := addr("232.2.2.2")
		d := r.configured(quick, fmt.Sprintf("[igmp]\nssm_strict = true\n[[ssm_map]]\ngroups = \"232.1.0.0/16\"\nsources = [%q]",
			h[0].IP)).Settle()
		old := h[2].Join(ssm)
		check := old.Follow(h[0].Stream(ssm))
		h[2].Join(unmapped)
		h[3].Join(unmapped, h[0])
		time.Sleep(quickGMI + time.Second)
		r.reaches(h[0], ssm, h[2])
		r.reaches(h[1], ssm)
		r.reaches(h[0], unmapped, h[3])
		r.because(d, "p2", false, "ssm_strict", unmapped.String())
		r.because(d, "p2", true, "ssm_map", ssm.String())
		check()
		old.Leave()
		r.reaches(h[0], ssm)
	})
}

func TestProxy(t *testing.T) {
	t.Parallel()
	for version := 2; version <= 3; version++ {
		t.Run(fmt.Sprint("v", version), func(t *testing.T) {
			onAll(t, func(r *rig) {
				h := r.add(3)
				upstream := r.NewNet()
				far, ports := upstream.Hosts(2)
				r.Connect("up", upstream, "up")
				r.ports = append(r.ports, "up")
				wire := &lab.Host{Net: upstream, Device: "up"}
				wire.Tap()
				upstream.Bridge(fmt.Sprint(querierBridge, " mcast_membership_interval 300 mcast_igmp_version ", version),
					append(ports, "up")...)
				upstream.AddAddress("br0", "10.0.0.1/16")
				upstream.SetUp("br0", true)
				upstream.Exec("bridge", "link", "set", "dev", "up", "mcast_router", "0") // only its table may send streams our way
				d := r.configured(quick, "[igmp]\nproxy = true\nquerier_address = \"10.0.0.2\"\n"+
					"[[static]]\ngroup = \"239.5.5.5\"\nports = [\"p2\"]")
				r.until("the bridge is the querier", func() bool { return !d.Status().Queriers[0].Self })
				inTable := func(entry string, want bool) {
					r.until(fmt.Sprintf("%q is %v in the bridge's table", entry, want), func() bool {
						return strings.Contains(upstream.Exec("bridge", "-d", "mdb", "show"), "port up grp "+entry) == want
					})
				}
				inTable("239.5.5.5", true)
				r.because(d, "up", true, "proxy", group.String())
				a, b := h[0].Join(group), h[1].Join(group)
				check := b.Follow(far[0].Stream(group))
				if version == 3 {
					first := h[0].Join(ssm, far[0])
					h[1].Join(ssm, far[1])
					inTable(fmt.Sprint(ssm, " src ", far[0].IP), true)
					inTable(fmt.Sprint(ssm, " src ", far[1].IP), true)
					first.Leave()
					inTable(fmt.Sprint(ssm, " src ", far[0].IP), false)
					r.reaches(far[1], ssm, h[1])
				}
				a.Leave()
				time.Sleep(2 * quickGMI)
				check()
				inTable("239.5.5.5", true)
				b.Leave()
				inTable(group.String(), false)

				reports := wire.Tap().Controls(func(c lab.Control) bool {
					snoopers := addr("224.0.0.106") // which a bridge joins, until snoopd runs on it
					ofABridge := c.Group == snoopers || len(c.Records) == 1 && c.Records[0].Group == snoopers
					return c.Source.Is4() && (c.Kind == igmp.Report || c.Kind == igmp.Leave) && !ofABridge
				})
				r.expect(len(reports) > 0 && int(reports[len(reports)-1].Version) == version, "the bridge heard %d reports", len(reports))
				for _, c := range reports {
					r.expect(c.Source == addr("10.0.0.2"), "the bridge heard a real host: %+v", c.Packet)
				}
			})
		})
	}
}

func TestTopologyChange(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		h[1].Tap()
		d := r.start(nil).Settle()
		solicitations := h[1].Tap().Controls(func(c lab.Control) bool { return c.Kind == igmp.Solicitation })
		r.expect(len(solicitations) == 4, "%d router solicitations, want two of each family", len(solicitations))
		m := r.monitor(d)
		station := net.HardwareAddr{2, 9, 9, 9, 9, 9}
		r.passes(h[1], lab.Ethernet(lab.Broadcast, station, experimental, nil), h[0], h[2])
		known := func() bool {
			return slices.ContainsFunc(d.MACs(), func(m bridge.MAC) bool { return m.MAC == station.String() })
		}
		r.passes(h[0], bpdu(h[0], 0), h[1], h[2])
		r.expect(known(), "a plain BPDU flushed the MACs")

		before, stream := len(h[1].Tap().Controls(generalQuery)), h[0].Stream(group)
		for range 50 {
			h[0].Send(bpdu(h[0], topologyChange))
		}
		r.sees(m, snoop.EventTopology, "p0", "topology change")
		r.until("it floods", func() bool { return h[2].Tap().Count(stream) > 0 })
		d.Settle()
		r.reaches(h[0], group)
		asked := len(h[1].Tap().Controls(generalQuery)) - before
		forgot := !known() || r.OnBridge() // whose MAC addresses are its own business
		r.expect(forgot && asked >= 2 && asked <= 3, "after the change: %d queries, %v", asked, d.MACs())
	})
}

const topologyChange = 0x01

// bpdu returns an RSTP BPDU of a designated port that forwards, with further flags.
func bpdu(from *lab.Host, flags byte) []byte {
	body := []byte{0x42, 0x42, 3, 0, 0, 2, 2, 0x3c | flags, 38: 0}
	return lab.Ethernet(net.HardwareAddr{1, 0x80, 0xc2, 0, 0, 0}, from.MAC, uint16(len(body)), body)
}
