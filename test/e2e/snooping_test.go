package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/test/lab"
)

func TestJoinAndLeave(t *testing.T) {
	inShort(t)
	inEachVersion(t, func(r *rig, version int) {
		if version == 1 && testing.Short() {
			r.t.Skip("an IGMPv1 membership takes long to run out")
		}
		h := r.add(4)
		r.force(version)
		d := r.start(quick, expiring).Settle()
		r.reaches(h[0], group)
		r.reaches(h[0], addr("224.0.0.251"), h[1], h[2], h[3])

		a, b := h[1].Join(group), h[2].Join(group)
		stream := h[0].Stream(group)
		stays := b.Follow(stream)
		r.reaches(h[0], group, h[1], h[2])
		r.reaches(h[0], addr("238.1.1.1")) // the same MAC address
		m, _ := membership(d, "p1", group)
		r.expect(m.Mode == "exclude" && m.Version == version && m.Reporter == h[1].IP && m.Expires > 0, "membership: %+v", m)

		a.Leave()
		if version == 1 { // it sends no leave, so its membership must run out
			time.Sleep(15 * time.Second)
		}
		r.reaches(h[0], group, h[2])
		stays()
	})
}

func TestSourceFilters(t *testing.T) {
	inShort(t)
	t.Parallel()
	for _, g := range []netip.Addr{group, group6} {
		t.Run(g.String(), func(t *testing.T) {
			onAll(t, func(r *rig) {
				h := r.add(5)
				s1, s2, only, but, old := h[0], h[1], h[2], h[3], h[4]
				old.ForceIGMP(2)
				old.ForceMLD(1)
				d := r.start(quick).Settle()
				a, b, c := only.Join(g, s1), but.Join(g), old.Join(g)
				first, second := s1.Stream(g), s2.Stream(g)
				checks := []func(){a.Follow(first), b.Follow(second), c.Follow(first), c.Follow(second)}

				b.Block(s1)
				r.reaches(s1, g, only, old)
				r.reaches(s2, g, but, old)
				m, _ := membership(d, "p2", g)
				r.expect(m.Mode == "include" && slices.Equal(m.Sources, []netip.Addr{s1.Source(g)}), "p2: %+v", m)
				m, _ = membership(d, "p3", g)
				r.expect(m.Mode == "exclude" && slices.Equal(m.Blocked, []netip.Addr{s1.Source(g)}), "p3: %+v", m)

				a.Add(s2)
				b.Unblock(s1)
				r.reaches(s1, g, only, but, old)
				r.reaches(s2, g, only, but, old)
				a.Drop(s2)
				r.reaches(s2, g, but, old)
				for _, check := range checks {
					check()
				}
				a.Leave()
				c.Leave()
				r.reaches(s1, g, but)
			})
		})
	}
}

func TestTwoHostsBehindOnePort(t *testing.T) {
	inEachVersion(t, func(r *rig, version int) {
		sender := r.add(2)[0]
		a, b := r.hub("shared")
		r.force(version)
		r.start(quick).Settle()
		staying := b.Join(group)
		stream := sender.Stream(group)
		check := staying.Follow(stream)
		leaving := a.Join(group)
		leaving.Follow(stream)
		leaving.Leave()
		time.Sleep(2 * time.Second)
		check()
		staying.Leave()
		if version > 1 {
			r.reaches(sender, group)
		}
	})
}

func TestOldHostBesideSourceFilter(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(2)
		old, picky := r.hub("shared")
		old.ForceIGMP(2)
		r.start(quick).Settle()
		a, b := old.Join(group), picky.Join(group)
		blocked, other := h[0].Stream(group), h[1].Stream(group)
		checks := []func(){a.Follow(blocked), a.Follow(other), b.Follow(other)}
		b.Block(h[0])
		time.Sleep(quickGMI + time.Second)
		for _, check := range checks {
			check()
		}
		a.Leave()
		r.reaches(h[0], group)
		checks[2]()
	})
}

func TestStreamOutlivesMembershipIntervals(t *testing.T) {
	inEachVersion(t, func(r *rig, version int) {
		h := r.add(3)
		r.force(version)
		r.start(quick).Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))
		time.Sleep(3 * quickGMI)
		if version == 1 {
			time.Sleep(20 * time.Second) // past its own, longer interval
		}
		r.reaches(h[0], group, h[1])
		check()
	})
}

func TestJoinedBeforeTheStart(t *testing.T) {
	inEachVersion(t, func(r *rig, version int) {
		h := r.add(3)
		r.force(version)
		receiver, stream := h[1].Join(group), h[0].Stream(group)
		time.Sleep(300 * time.Millisecond)
		d := r.start(nil, "--igmp-version", fmt.Sprint(version))
		check := receiver.Follow(stream)
		d.Settle()
		r.reaches(h[0], group, h[1])
		check()
	})
}

func TestControlForwarding(t *testing.T) {
	inShort(t)
	onAll(t, func(r *rig) {
		h := r.add(4)
		router, host := h[0], h[1]
		d := r.start(quiet, "--router-port", "p0").Settle()
		once := func(from *lab.Host, frame []byte, want ...*lab.Host) {
			r.Check(from.ProbeFrame(frame, frame, r.hosts, want...))
		}
		once(host, host.Report(igmp.ToExclude, group), r.orFlooded(host, router)...)
		once(host, host.Message(host.IP, igmp.Message{Kind: igmp.Report, Version: igmp.V1, Group: group2}), router)
		once(host, host.Message(addr("0.0.0.0"), igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: ssm}), router)
		once(host, host.Message(host.IP, igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: ssm}), r.orFlooded(host, router)...)
		once(router, router.Query(router.IP, time.Minute), h[1], h[2], h[3])
		r.reaches(h[2], addr("239.9.9.9"), router)

		unknown := lab.IP(host.IP, addr("239.7.7.7"), layers.IPProtocolIGMP, lab.Checksummed([]byte{0x55, 0, 0, 0, 1, 2, 3, 4}))
		once(host, lab.Multicast(host.MAC, unknown), h[0], h[2], h[3])
		once(h[2], lab.Ethernet(lab.Broadcast, h[2].MAC, 0x88b5, nil), h[0], h[1], h[3])
		once(host, lab.Ethernet(h[2].MAC, host.MAC, fdb.TypeIPv4, unknown), h[2])

		// The leave was checked on its own port alone.
		specific := func(c lab.Control) bool { return c.Kind == igmp.Query && c.Group == ssm }
		r.until("the leave is checked", func() bool { return len(host.Tap().Controls(specific)) == 2 })
		r.expect(len(h[2].Tap().Controls(specific)) == 0, "another port was asked about the leave")
		q := host.Tap().Controls(specific)[0]
		r.expect(q.RouterAlert && q.Frame[15] == 0xc0 && q.Frame[22] == 1 && q.Source.IsUnspecified(), "query: %+v", q)
		r.expect(d.Port("p0").Router && !d.Port("p1").Router, "router ports: %+v", d.Status().Routers)
	})
}

func TestDamagedIGMP(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quiet, "--router-port", "p0").Settle()
		good := h[1].Report(igmp.ToExclude, group, group2)
		damage := func(change func(ip, body []byte)) []byte {
			frame := slices.Clone(good)
			change(frame[14:], frame[38:62])
			return frame
		}
		for reason, frame := range map[string][]byte{
			"bad_checksum":    damage(func(_, body []byte) { body[2]++ }),
			"bad_ip_checksum": damage(func(ip, _ []byte) { ip[10], ip[11] = 0, 0 }),
			"bad_ip_header":   damage(func(ip, _ []byte) { ip[0] = 0x42 }),
			"truncated":       damage(func(_, body []byte) { body[7] = 3; lab.Checksummed(body) }),
			"bad_query_length": lab.Multicast(h[1].MAC,
				lab.IP(h[1].IP, addr("224.0.0.1"), layers.IPProtocolIGMP, lab.Checksummed([]byte{0x11, 1, 9: 0}))),
		} {
			if r.Datapath == "prune" { // the bridge decides
				h[1].Send(frame)
			} else {
				r.Check(h[1].ProbeFrame(frame, frame, r.hosts))
			}
			r.until(reason+" is counted", func() bool { return d.Port("p1").Drops[reason] == 1 })
		}
		r.expect(len(d.Groups()) == 0 && !d.Port("p1").Router, "damage changed the state: %+v", d.Groups())
		r.passes(h[1], good, r.orFlooded(h[1], h[0])...)
	})
}

func TestRouterPortsAreLearnedAndExpire(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(4)
		d := r.start(quiet).Settle()
		hello := h[1].Hello(2)
		r.passes(h[1], hello, h[0], h[2], h[3])
		stopHellos := r.every(300*time.Millisecond, h[1], hello)
		stopAdverts := r.every(300*time.Millisecond, h[2],
			h[2].Message(h[2].IP, igmp.Message{Kind: igmp.Advertisement, Period: time.Second}))
		r.reaches(h[0], group, h[1], h[2])
		r.because(d, "p1", true, "PIM hello", group.String())
		r.because(d, "p2", true, "advertisement", group.String())
		stopHellos()
		stopAdverts()
		r.reaches(h[0], group)
	})
}

func TestLimits(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quiet).Settle()
		groups := lab.Groups(addr("239.2.0.0"), 65537)
		for reports := range slices.Chunk(h[1].Reports(igmp.ToExclude, groups), 32) {
			h[1].Send(reports...)
			time.Sleep(10 * time.Millisecond) // an XDP veth queues only 256 frames
		}
		r.warns(d, "limit of 65536 groups")
		r.reaches(h[0], groups[0], h[1])
		r.reaches(h[0], groups[65535], h[1])
		r.reaches(h[0], groups[65536])
		r.because(d, "p1", false, "max_groups", groups[65536].String())

		for sources := range slices.Chunk(lab.Groups(addr("10.9.0.0"), 1025), 300) {
			r.reaches(h[0], ssm)
			h[2].Send(h[2].Message(h[2].IP, igmp.Message{Kind: igmp.Report, Version: igmp.V3,
				Records: []igmp.Record{{Type: igmp.Allow, Group: ssm, Sources: sources}}}))
		}
		r.reaches(h[0], ssm, h[2])
		r.warns(d, "limit of 1024 sources")
	})
}
