package snoop

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"snoopd/igmp"
)

// generals describes and forgets the general queries on a port, as "seconds/response".
func (h *harness) generals(port Port, since time.Time) (text []string) {
	for _, s := range h.take() {
		if s.Port == port && s.Message.Kind == igmp.Query && !s.Message.Group.IsValid() {
			text = append(text, fmt.Sprint(s.at.Sub(since).Seconds(), "/", s.Message.MaxResponse.Seconds()))
		}
	}
	return text
}

func TestStart(t *testing.T) {
	h := newHarness(t, nil)
	start := h.now
	h.wait(1800 * time.Millisecond)
	h.expect(h.floods(0), "the flood ended before the answers could be in")
	h.wait(200 * time.Millisecond)
	h.expect(!h.floods(0), "the flood outlasts 2 s")
	h.wait(300 * time.Second)
	got := fmt.Sprint(h.generals(0, start))
	h.expect(got == "[0/0.5 0.7/0.5 31.25/10 156.25/10 281.25/10]", "queries: %s", got)

	h = newHarness(t, func(c *Config) { c.IGMP.Version = igmp.V1 })
	h.wait(10800 * time.Millisecond)
	h.expect(h.floods(0), "IGMPv1 hosts were not given 10 s")
	h.wait(200 * time.Millisecond)
	h.expect(!h.floods(0), "the flood outlasts 11 s")
}

func TestYieldAndTakeOver(t *testing.T) {
	h := resynced(t, nil)
	v := h.hear(3, addr("10.255.255.254"), general(60*time.Second))
	h.expect(slices.Equal(v.To, []Port{0, 1, 2}) && h.floods(3) && !h.Queriers(h.now)[0].Self, "verdict %+v", v)
	heard := h.now
	h.wait(time.Second)
	h.expect(fmt.Sprint(h.generals(0, heard)) == "[0/0.5 0.7/0.5]", "the hosts were not hurried for the new router")
	h.expect(slices.Equal(h.report(igmp.ToExclude, "").To, []Port{3}), "the report does not go to the router alone")
	h.is("EX 140") // its QQIC

	h.hear(1, hostAddr(1), v3(igmp.ToExclude, group, nil))
	h.hear(1, hostAddr(1), v3(igmp.ToInclude, group, nil))
	q := h.take()[0]
	h.expect(q.Port == 1 && q.Source == nobody && q.Message.Interval == time.Minute, "the non-querier's check: %+v", q)

	h.wait(125 * time.Second)
	got := fmt.Sprint(h.generals(0, heard))
	h.expect(got == "[125/0.5 125.7/0.5]" && h.Queriers(h.now)[0].Self && h.floods(3), "takeover: %s", got)
	h.wait(10 * time.Second)
	h.expect(h.forwarded() == "abcde" && !h.floods(3), "after the takeover: %s", h.state())
	h.empties()
}

func TestElection(t *testing.T) {
	h := resynced(t, addressed)
	h.hear(1, addr("10.0.0.9"), general(125*time.Second))
	h.wait(2 * time.Second)
	h.take()
	h.hear(2, nobody, general(125*time.Second))
	h.hear(3, routerA, igmp.Message{Kind: igmp.Query, Version: igmp.V3, Group: group})
	h.expect(h.Queriers(h.now)[0].Self && h.floods(1) && !h.floods(2) && !h.floods(3),
		"a loser, 0.0.0.0 and a specific query: %+v", h.Routers(h.now))

	h.wait(2 * time.Second)
	told := h.take()
	h.expect(len(told) == 2 && told[0].Port == 2 && told[0].Source == ours, "0.0.0.0 was not told of the querier: %+v", told)

	h.hear(3, routerA, general(125*time.Second))
	h.expect(h.Queriers(h.now)[0].Address == routerA && h.warned("two or more"), "the lowest address did not win")
	h.wait(time.Second)
	h.take() // the hosts are queried for its sake
	h.wait(oqpi - time.Second - 1)
	h.expect(!slices.ContainsFunc(h.take(), func(s sent) bool { return s.Source == ours }), "queried as non-querier")
	h.wait(1)
	h.expect(h.take()[0].Source == ours, "no takeover")
	h.empties()
}

func TestQueriersWithoutAddress(t *testing.T) {
	h := resynced(t, nil)
	h.hear(1, nobody, general(125*time.Second))
	h.expect(h.Queriers(h.now)[0].Self && h.floods(1), "0.0.0.0 must mark a router port and not win")
	h.hear(3, routerA, general(125*time.Second))
	h.wait(11 * time.Second)
	h.expect(!h.floods(1), "the port of 0.0.0.0 stays a router port beside a real querier")
	v := h.hear(1, nobody, general(125*time.Second))
	h.expect(slices.Equal(v.To, []Port{0, 2}) && !h.floods(1), "a query from 0.0.0.0 went towards the querier: %v", v.To)
	h.wait(2 * time.Second)
	h.take()

	for _, id := range []Port{2, 3} {
		h.SetLink(h.now, id, false, 1500)
		h.SetLink(h.now, id, true, 1500)
	}
	h.hear(3, hostAddr(1), v3(igmp.ToExclude, group, nil))
	h.hear(3, hostAddr(1), v3(igmp.ToInclude, group, nil))
	h.wait(5 * time.Second)
	asked := h.take()
	h.expect(len(asked) == 6 && !slices.ContainsFunc(asked, func(s sent) bool { return s.Port == 3 }), "asked %+v", asked)
}

func TestWithoutOurQuerier(t *testing.T) {
	h := resynced(t, func(c *Config) { c.IGMP.Querier = false })
	h.expect(h.floods(0) && h.warned("no querier"), "no flood without a querier")
	h.hear(3, routerA, general(125*time.Second))
	h.wait(10 * time.Second)
	h.expect(h.floods(0), "filtering before the response time is over")
	h.wait(time.Second)
	h.expect(!h.floods(0) && !h.warned("no querier"), "still flooding")

	h.SetLink(h.now, 1, false, 1500)
	h.SetLink(h.now, 1, true, 1500)
	h.wait(100 * time.Second)
	h.expect(h.floods(1) && !h.floods(0), "a new link must flood until it has been asked")
	h.hear(3, routerA, general(125*time.Second))
	h.wait(11 * time.Second)
	h.expect(!h.floods(1), "the new link still floods")
	h.wait(oqpi)
	asked := slices.ContainsFunc(h.take(), func(s sent) bool { return !s.Message.Group.IsValid() })
	h.expect(h.floods(0) && !asked, "after the querier went")
}

func TestOtherQueriersSpecificQueries(t *testing.T) {
	h := exclude(t)
	query := igmp.Message{Kind: igmp.Query, Version: igmp.V3, Group: group, MaxResponse: time.Second, Suppress: true}
	h.hear(3, routerA, query)
	h.is("EX 260 a=260 b=260 c=0 d=0")
	query.Suppress, query.Sources = false, sources("ace")
	h.hear(3, routerA, query)
	h.is("EX 260 a=2 b=260 c=0 d=0")
	query.Sources = nil
	h.hear(3, routerA, query)
	h.is("EX 2 a=2 b=260 c=0 d=0")
}

func TestOlderQuerier(t *testing.T) {
	h := include(t)
	h.hear(3, routerA, igmp.Message{Kind: igmp.Query, Version: igmp.V2, MaxResponse: 10 * time.Second})
	h.report(igmp.Block, "a")
	q := h.take()[0].Message
	h.expect(q.Version == igmp.V2 && q.Sources == nil && h.warned("older version IGMPv2"), "under a v2 querier: %+v", q)
	h.hear(3, routerA, igmp.Message{Kind: igmp.Query, Version: igmp.V1, MaxResponse: 10 * time.Second})
	h.report(igmp.Block, "b")
	h.is("IN a=2 b=260")
}

func TestSlowerQuerierCutsNothing(t *testing.T) {
	h := resynced(t, func(c *Config) { c.IGMP.QueryInterval, c.IGMP.QueryResponseInterval = time.Second, time.Second/2 })
	h.report(igmp.ToExclude, "")
	h.hear(3, routerA, general(125*time.Second))
	h.wait(10 * time.Second)
	h.expect(h.forwarded() == "abcde", "expired before the host's answer was due")
}

func TestPauseRunsNoTimerDown(t *testing.T) {
	h := include(t)
	h.now = h.now.Add(time.Hour)
	h.wait(time.Second)
	h.expect(h.forwarded() == "ab" && len(h.take()) == 4, "after a pause: %s", h.state())
}

func TestRouterAnnouncements(t *testing.T) {
	h := resynced(t, nil)
	h.hear(1, routerA, igmp.Message{Kind: igmp.Hello, Period: 105 * time.Second})
	h.hear(1, hostAddr(7), igmp.Message{Kind: igmp.Hello}) // another router says goodbye
	h.hear(2, routerA, igmp.Message{Kind: igmp.Advertisement, Period: 20 * time.Second})
	h.hear(3, routerA, igmp.Message{Kind: igmp.Advertisement, Period: 20 * time.Second})
	h.hear(3, routerA, igmp.Message{Kind: igmp.Termination})
	for _, step := range []struct {
		wait time.Duration
		want string
	}{{time.Second, "[p1 p2 p3]"}, {2 * time.Second, "[p1 p2]"}, {58 * time.Second, "[p1 p2]"}, {time.Second, "[p1]"},
		{43 * time.Second, "[]"}} {
		h.wait(step.wait)
		got := fmt.Sprint(h.routerPorts())
		h.expect(got == step.want, "router ports %s, want %s", got, step.want)
	}
}

func TestTopologyChangesAreBounded(t *testing.T) {
	h := resynced(t, nil)
	start := h.now
	for range 60 {
		h.TopologyChange(h.now, 1)
		h.wait(100 * time.Millisecond)
	}
	h.wait(20 * time.Second)
	got := fmt.Sprint(h.generals(0, start))
	h.expect(got == "[0/0.5 0.7/0.5 2/0.5 2.7/0.5 4/0.5 4.7/0.5 6/0.5 6.7/0.5]", "queries: %s", got)
}

func TestLastMLDQueryIsAnsweredBeforeTheFloodEnds(t *testing.T) {
	for _, other := range []bool{false, true} {
		h := newHarness(t, func(c *Config) { c.MLD.QueryInterval, c.MLD.QueryResponseInterval = 4*time.Second, 3*time.Second })
		end := h.now.Add(1900 * time.Millisecond)
		h.wait(1200 * time.Millisecond)
		if other {
			h.hear(3, addr("fe80::1"), general(125*time.Second))
			h.sent = nil
		}
		h.wait(600 * time.Millisecond)
		asked := slices.DeleteFunc(h.sent, func(s sent) bool { return s.Port != 0 || s.Source.Is4() || s.Message.Kind != igmp.Query })
		last := asked[len(asked)-1]
		h.expect(last.at.Add(last.Message.MaxResponse).Before(end), "the last query: %+v", last)
	}
}

func TestMLDYieldsToARouter(t *testing.T) {
	h := newHarness(t, nil)
	h.wait(0)
	h.expect(slices.ContainsFunc(h.sent, func(s sent) bool {
		return s.Message.Kind == igmp.Query && s.Source.Is6() && s.Source.IsLinkLocalUnicast()
	}), "no MLD query")
	h.hear(3, addr("fe80::a8bb:ccff:fedd:eeff"), general(125*time.Second))
	h.hear(0, addr("::"), v3(igmp.ToExclude, addr("ff15::1"), nil))
	h.hear(0, addr("::"), v3(igmp.ToExclude, addr("ff02::1:ff00:1"), nil))
	q := h.Queriers(h.now)
	h.expect(q[0].Self && !q[1].Self && q[1].Version == 2 && len(h.table) == 1, "%+v, %v", q, h.table)
	h.empties()
}

func TestWideTrunkIsQueriedOnlyInTheVLANsInUse(t *testing.T) {
	h := resynced(t, nil)
	trunk := PortConfig{Name: "p0"}
	for vlan := range uint16(4094) {
		trunk.Tagged = append(trunk.Tagged, vlan+1)
	}
	h.SetPort(h.now, 0, trunk)
	h.SetPort(h.now, 1, PortConfig{Name: "p1", VLAN: 10})
	h.wait(5 * time.Second)
	asked := map[uint16]bool{}
	for _, s := range h.take() {
		if s.Port == 0 {
			asked[s.VLAN] = true
		}
	}
	h.expect(len(asked) == 1 && asked[10], "the trunk was asked in %d VLANs", len(asked))
}
