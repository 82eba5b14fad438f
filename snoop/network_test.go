package snoop_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
	"snoopd/snoop/internal/sim"
)

// story is a network that a test builds by hand.
type story struct {
	*sim.Network
	t *testing.T
}

// inBothFamilies runs a test for IGMP and for MLD, each with several draws of the hosts' delays.
func inBothFamilies(t *testing.T, test func(story)) {
	inFamily(t, snoop.IGMP, test)
	inFamily(t, snoop.MLD, test)
}

func inFamily(t *testing.T, family snoop.Family, test func(story)) {
	t.Run(family.String(), func(t *testing.T) {
		for seed := range uint64(20) {
			test(story{sim.New(seed, family), t})
		}
	})
}

// inOldAndNew is inBothFamilies for each version that has leaves.
func inOldAndNew(t *testing.T, test func(s story, version igmp.Version)) {
	t.Run("old", func(t *testing.T) { inBothFamilies(t, func(s story) { test(s, igmp.V2) }) })
	t.Run("new", func(t *testing.T) { inBothFamilies(t, func(s story) { test(s, igmp.V3) }) })
}

// start starts the nodes, and waits until their next periodic queries are far away.
func (s story) start(nodes ...*sim.Node) {
	for _, node := range nodes {
		node.Start()
	}
	s.Run(50 * time.Second)
}

// viewer plugs in a host that joins the first group.
func (s story) viewer(name string, version igmp.Version, at *sim.Node) *sim.Host {
	h := s.Host(name, version)
	s.Connect(at, h.Node)
	h.Join(0)
	return h
}

// flows requires that no gap from the event on is longer than limit, and that the network comes to rest.
func (s story) flows(limit time.Duration, event func()) {
	s.t.Helper()
	since := s.Now()
	event()
	if err := s.Rests(); err != nil {
		s.t.Fatal(err)
	}
	for _, g := range s.Gaps(since) {
		if g.End-max(g.Start, since) > limit {
			s.t.Fatal(s.Report(g))
		}
	}
}

func (s story) expect(ok bool, what string) {
	s.t.Helper()
	if !ok {
		s.t.Fatal(what, s.Trace(s.Now()-20*time.Second, s.Now()))
	}
}

const unjoined = sim.Groups

func TestUplinkMoves(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		r, a, b := s.Router("R", 1, version), s.Switch("A", 0), s.Switch("B", 0)
		r.Mute = true
		s.Chain(r.Node, a.Node, b.Node)
		s.viewer("ha", version, a.Node)
		s.viewer("hb", version, b.Node)
		s.start(a.Node, b.Node, r.Node)
		s.flows(sim.Promise, func() {
			s.Unplug(a.Port(b.Node))
			s.Connect(a.Node, b.Node)
		})
	})
}

func TestSpanningTreeUnblocksAPath(t *testing.T) {
	inFamily(t, snoop.IGMP, func(s story) {
		r, a, b := s.Router("R", 1, igmp.V3), s.Switch("A", 0), s.Switch("B", 0)
		left, right := s.Bridge("L1", 0, igmp.V2), s.Bridge("L2", 0, igmp.V2)
		r.Mute = true
		s.Chain(r.Node, a.Node, b.Node)
		s.Chain(a.Node, left.Node)
		s.Chain(b.Node, right.Node)
		s.viewer("ha", igmp.V2, a.Node)
		s.viewer("hb", igmp.V2, b.Node)
		s.start(a.Node, b.Node, left.Node, right.Node, r.Node)
		s.flows(sim.Promise, func() {
			s.Unplug(a.Port(b.Node))
			for hello := range 17 {
				s.TopologyChange()
				s.Run(800 * time.Millisecond) // both queries are out
				if hello == 15 {
					s.Connect(left.Node, right.Node)
				}
				s.Run(1200 * time.Millisecond)
			}
		})
	})
}

func TestStartUnderAPassiveRouter(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		r, a := s.Router("R", 1, version), s.Switch("A", 0)
		early, late, idle := s.viewer("early", version, a.Node), s.Host("late", version), s.Host("idle", version)
		s.Chain(r.Node, a.Node, late.Node)
		s.Chain(a.Node, idle.Node)
		s.start(r.Node)
		s.flows(time.Second, func() {
			a.Start()
			s.Run(2 * time.Second)
			s.expect(!a.Port(idle.Node).Passes(early.Node, 0), "an idle host is not pruned")
			s.Run(time.Second)
			late.Join(1)
			s.Run(sim.FirstReport + time.Millisecond)
			s.expect(r.Port(a.Node).Passes(r.Node, 1), "the router did not hear the join at once")
		})
	})
}

func TestRouterThatOnlyQueriesHearsJoins(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		r, a, h := s.Router("R", 1, version), s.Switch("A", 0), s.Host("h", version)
		r.Mute = true
		s.Chain(r.Node, a.Node, h.Node)
		s.start(r.Node)
		a.Start()
		s.Run(3 * time.Second)
		h.Join(0)
		s.Run(sim.FirstReport + time.Millisecond)
		s.expect(r.Port(a.Node).Passes(r.Node, 0), "the router did not hear the join at once")
	})
}

func TestOldHostsJoinTogetherWhileRoutersAreUnknown(t *testing.T) {
	join := func(s story, version igmp.Version) {
		a, b := s.Switch("A", 0), s.Switch("B", 0)
		s.Chain(a.Node, b.Node)
		var hosts []*sim.Host
		for i, at := range []*sim.Node{a.Node, a.Node, b.Node} {
			hosts = append(hosts, s.Host(fmt.Sprint("h", i), version))
			s.Connect(at, hosts[i].Node)
		}
		s.start(a.Node, b.Node)
		s.flows(2*sim.FirstReport, func() {
			for _, h := range hosts {
				h.Join(0)
			}
		})
	}
	inBothFamilies(t, func(s story) { join(s, igmp.V2) })
	inFamily(t, snoop.IGMP, func(s story) { join(s, igmp.V1) })
}

func TestRouterFoundByAHelloHearsOfMembers(t *testing.T) {
	inBothFamilies(t, func(s story) {
		r, a := s.Router("R", 1, igmp.V2), s.Switch("A", 0)
		r.Mute = true
		s.viewer("h", igmp.V2, a.Node)
		s.start(a.Node, r.Node)
		s.Connect(r.Node, a.Node)
		s.Run(10 * time.Second)
		s.flows(time.Second, func() {
			r.Send(igmp.Packet{Source: r.Address, Message: igmp.Message{Kind: igmp.Hello, Period: 105 * time.Second}})
		})
	})
}

func TestAddressedSwitchRestarts(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		for _, mute := range []bool{true, false} {
			r, a, b := s.Router("R", 1, version), s.Switch("A", 2), s.Switch("B", 3)
			r.Mute = mute
			s.Chain(r.Node, a.Node, b.Node)
			a.SetPort(a.Port(r.Node), snoop.PortConfig{Uplink: snoop.UplinkNever}) // so it may probe the router
			ha := s.viewer("ha", version, a.Node)
			s.viewer("hb", version, b.Node)
			s.start(a.Node, b.Node, r.Node)
			b.Stop()
			s.flows(sim.Promise, func() {
				b.Start()
				s.Run(5 * time.Second)
				s.expect(mute || !a.Port(b.Node).Passes(ha.Node, unjoined), "the link is not pruned again")
			})
		}
	})
}

func TestLateStartBehindALinuxBridge(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		a, l, b := s.Switch("A", 1), s.Bridge("L", 9, version), s.Switch("B", 2)
		s.Chain(a.Node, l.Node, b.Node)
		for _, node := range []*sim.Node{a.Node, l.Node, b.Node} {
			s.viewer("h"+node.Name, version, node)
		}
		s.start(l.Node, a.Node)
		s.flows(sim.Promise, b.Start)
	})
}

func TestStartUnderALinuxBridgeThatIsTheQuerier(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		l, b := s.Bridge("L", 1, version), s.Switch("B", 2)
		l.Querier = true
		s.Chain(l.Node, b.Node)
		s.viewer("hl", igmp.V3, l.Node)
		s.viewer("hb", igmp.V3, b.Node)
		s.start(l.Node)
		s.flows(sim.Promise, b.Start)
		s.expect(b.Engine.Queriers(b.Time())[0].Address == l.Address, "the bridge is no longer the querier")
	})
}

func TestSwitchWithoutQuerierRestarts(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		r, b := s.Router("R", 1, version), s.Switch("B", 0)
		r.Mute, b.Protocol().Querier = true, false
		hub := s.Hub("hub")
		s.Chain(r.Node, hub, b.Node)
		s.viewer("viewer", version, b.Node)
		s.start(b.Node, r.Node)
		other := s.viewer("other", version, hub)
		b.Stop()
		s.flows(0, func() {
			b.Start()
			s.Run(time.Millisecond)
			other.Leave(0)
		})
	})
}

func TestSwitchWithoutQuerierHasSnoopdAskForIt(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		a, b := s.Switch("A", 0), s.Switch("B", 0)
		b.Protocol().Querier = false
		s.Chain(a.Node, b.Node)
		other := s.viewer("other", version, a.Node)
		s.viewer("viewer", version, b.Node)
		s.start(b.Node, a.Node)
		b.Stop()
		s.flows(0, func() {
			b.Start()
			s.Run(3 * time.Second)
			other.Leave(0)
		})
		moved := s.Host("moved", version)
		moved.Join(1)
		s.Run(20 * time.Second)
		s.flows(sim.Promise, func() { s.Connect(b.Node, moved.Node) })
	})
}

func TestQueryThatHostsIgnoreElectsNobody(t *testing.T) {
	inBothFamilies(t, func(s story) {
		a := s.Switch("A", 0)
		first, rogue := s.viewer("first", igmp.V3, a.Node), s.viewer("rogue", igmp.V3, a.Node)
		s.viewer("second", igmp.V3, a.Node)
		s.start(a.Node)
		query := igmp.Message{Kind: igmp.Query, Version: igmp.V3, MaxResponse: time.Second}
		s.flows(0, func() {
			for range 6 {
				rogue.Send(igmp.Packet{Source: s.Address(1), Destination: first.Address, RouterAlert: true, Message: query})
				s.Run(time.Minute)
				s.expect(a.Engine.Queriers(a.Time())[0].Self, "it won the election")
			}
		})
	})
}

func reportFrom(h *sim.Host) func(*sim.Port, *igmp.Packet) bool {
	return func(from *sim.Port, pkt *igmp.Packet) bool { return from.Node == h.Node && pkt.Kind == igmp.Report }
}

func TestAnswerToAnOldQueriersCheckIsLost(t *testing.T) {
	inBothFamilies(t, func(s story) {
		r, a := s.Router("R", 1, igmp.V2), s.Switch("A", 0)
		s.Chain(r.Node, a.Node)
		leaver, unlucky := s.viewer("leaver", igmp.V2, a.Node), s.viewer("unlucky", igmp.V2, a.Node)
		s.viewer("other", igmp.V2, a.Node)
		s.start(a.Node, r.Node)
		s.LoseNth(0, reportFrom(unlucky))
		s.flows(0, func() { leaver.Leave(0) })
	})
}

func TestReportIsLostAroundATakeover(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		for _, lossAfter := range []time.Duration{0, 120 * time.Second} { // the last answer to R, or the first to A
			r, a := s.Router("R", 1, version), s.Switch("A", 0)
			s.Chain(r.Node, a.Node)
			h := s.viewer("h", version, a.Node)
			s.viewer("other", version, a.Node)
			s.start(a.Node, r.Node)
			s.flows(0, func() {
				s.LoseNth(0, func(from *sim.Port, pkt *igmp.Packet) bool { return lossAfter == 0 && reportFrom(h)(from, pkt) })
				s.Run(120 * time.Second)
				r.Stop()
				if lossAfter > 0 {
					s.LoseNth(0, reportFrom(h))
				}
			})
		}
	})
}

func TestProxyWithoutAnAddress(t *testing.T) {
	inFamily(t, snoop.IGMP, func(s story) {
		r, a := s.Router("R", 1, igmp.V3), s.Switch("A", 0)
		a.Protocol().Proxy = true
		s.Chain(r.Node, a.Node)
		s.start(a.Node, r.Node)
		s.flows(0, func() { s.viewer("h", igmp.V3, a.Node) })
		s.expect(a.Warned("/proxy"), "no warning")
	})
}

func TestHostsLinkDropsUnderAProxyWithoutQuerier(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		r, a := s.Router("R", 1, version), s.Switch("A", 2)
		a.Protocol().Proxy, a.Protocol().Querier = true, false
		s.Chain(r.Node, a.Node)
		h := s.viewer("h", version, a.Node)
		s.start(a.Node, r.Node)
		s.flows(0, func() {
			near := a.Port(h.Node)
			far := s.Unplug(near)
			s.Run(3 * time.Second)
			s.Plug(near, far)
		})
	})
}

func TestMemberMigrates(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		a, left, right := s.Switch("A", 0), s.Hub("left"), s.Hub("right")
		s.Chain(left, a.Node, right)
		s.Connect(a.Node, s.Host("sender", version).Node)
		vm := s.viewer("vm", version, left)
		s.start(a.Node)
		s.flows(time.Second, func() {
			s.Plug(s.Unplug(left.Port(vm.Node)), right.NewPort())
			vm.Announce()
		})
	})
}

func TestFastLeaveBesideASuppressedHost(t *testing.T) {
	inBothFamilies(t, func(s story) {
		r, a, hub := s.Router("R", 1, igmp.V2), s.Switch("A", 0), s.Hub("hub")
		s.Chain(r.Node, a.Node, hub)
		a.SetPort(a.Port(hub), snoop.PortConfig{FastLeave: true})
		s.start(a.Node)
		quiet, loud := s.viewer("quiet", igmp.V3, hub), s.viewer("loud", igmp.V3, hub)
		s.Run(5 * time.Second)
		s.Lose = reportFrom(quiet) // as if it were always the slower
		s.start(r.Node)
		s.Run(6 * time.Minute)
		s.Lose = nil
		loud.Leave(0)
		loud.Join(0) // so that it was the last to report
		s.flows(0, func() { loud.Leave(0) })
	})
}

func TestThreeAddressedSwitchesInARow(t *testing.T) {
	for _, order := range [][3]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
		inBothFamilies(t, func(s story) {
			row := []*sim.Switch{s.Switch("A", 1), s.Switch("B", 2), s.Switch("C", 3)}
			s.Chain(row[0].Node, row[1].Node, row[2].Node)
			h := s.viewer("h", igmp.V3, row[0].Node)
			for _, i := range order {
				row[i].Start()
				s.Run(3 * time.Second)
			}
			s.Run(time.Second)
			for i, sw := range row {
				s.expect(sw.Engine.Queriers(sw.Time())[0].Address == s.Address(1), sw.Name+" has another querier")
				s.expect(len(sw.Engine.Warnings(sw.Time())) == 0, sw.Name+" warns")
				s.expect(i == 2 || !sw.Port(row[i+1].Node).Passes(h.Node, unjoined), sw.Name+" does not prune")
			}
		})
	}
}

func TestRouterSilencedByALowerAddressIsStillServed(t *testing.T) {
	inOldAndNew(t, func(s story, version igmp.Version) {
		r, a := s.Router("R", 9, version), s.Switch("A", 1)
		s.Chain(r.Node, a.Node)
		s.viewer("h", version, a.Node)
		s.start(r.Node)
		s.flows(sim.Promise, a.Start)
	})
}

func TestBridgeAndSnoopdYieldToEachOther(t *testing.T) {
	inFamily(t, snoop.IGMP, func(s story) {
		l, a := s.Bridge("L", 1, igmp.V2), s.Switch("A", 0)
		l.Querier = true
		s.viewer("hl", igmp.V2, l.Node)
		s.viewer("ha", igmp.V2, a.Node)
		s.start(l.Node, a.Node)
		s.flows(sim.Promise, func() { s.Connect(l.Node, a.Node) }) // both query at once
	})
}

func TestLeaveOnARouterPortSparesAVersion1HostBehindALinuxBridge(t *testing.T) {
	inFamily(t, snoop.IGMP, func(s story) {
		l, a, b := s.Bridge("L", 0, igmp.V3), s.Switch("A", 0), s.Switch("B", 0)
		s.Chain(l.Node, a.Node, b.Node)
		s.viewer("old", igmp.V1, l.Node)
		leaving := s.viewer("leaving", igmp.V3, b.Node)
		s.start(l.Node, a.Node, b.Node)
		s.flows(0, func() { leaving.Leave(0) })
	})
}

func TestJudgeSeesALoss(t *testing.T) {
	inBothFamilies(t, func(s story) {
		a := s.Switch("A", 0)
		h := s.viewer("h", igmp.V3, a.Node)
		s.Connect(a.Node, s.Host("sender", igmp.V3).Node)
		s.start(a.Node)
		since := s.Now()
		a.SetPort(a.Port(h.Node), snoop.PortConfig{Deny: []netip.Prefix{netip.PrefixFrom(s.Group(0), 8)}})
		s.Run(7 * time.Second)
		gaps := s.Gaps(since)
		s.expect(len(gaps) == 1 && gaps[0].Unwarned == 7*time.Second, "the judge missed it")
	})
}
