package snoop

import (
	"strings"
	"testing"
	"time"

	"snoopd/igmp"
)

func TestQueriesThatHostsIgnore(t *testing.T) {
	query := igmp.Packet{Source: routerA, Destination: allHosts[IGMP], Message: general(125 * time.Second)}
	for name, change := range map[string]func(*igmp.Packet){
		"to one host":    func(p *igmp.Packet) { p.Destination = hostAddr(1) },
		"to a group":     func(p *igmp.Packet) { p.Destination = group },
		"stray":          func(p *igmp.Packet) { p.Stray = true },
		"from a group":   func(p *igmp.Packet) { p.Source = group },
		"from loopback":  func(p *igmp.Packet) { p.Source = addr("127.0.0.1") },
		"from broadcast": func(p *igmp.Packet) { p.Source = addr("255.255.255.255") },
		"about a group, to one host": func(p *igmp.Packet) {
			p.Group, p.Destination, p.MaxResponse = group, hostAddr(1), time.Second
		},
	} {
		t.Run(name, func(t *testing.T) {
			h, pkt := include(t), query
			h.report(igmp.IsExclude, "")
			change(&pkt)
			h.goesTo(h.receive(3, pkt), 0, 1, 2)
			h.routersAre("")
			h.is("EX 270")
			h.expect(h.Queriers(h.now)[0].Self && strings.Contains(h.seen[len(h.seen)-1].Cause, "not every host"), "it counted")
		})
	}
}

func TestMembershipDoesNotEndUnqueried(t *testing.T) {
	h := underRouter(t, nil)
	h.report(igmp.ToExclude, "")
	for range 2 {
		h.wait(111 * time.Second)
		h.hear(3, routerA, general(125*time.Second)) // and no host takes it
		h.wait(14 * time.Second)
	}
	h.sends(9*time.Second, 0, "query") // after the first that it missed
	h.sends(3*time.Second, 0, "relay query relay query")
	h.sends(0, 1, "")
}

func TestTakeOverHoldsMemberships(t *testing.T) {
	h := resynced(t, nil)
	h.hear(0, hostAddr(1), oldReport(igmp.V1, group))
	h.wait(14 * time.Second)
	h.hear(3, routerA, general(125*time.Second))
	h.wait(oqpi + 10*time.Second) // its time ran out 1 s after the takeover, and the host takes 10 s
	h.expect(h.forwarded() == "abcde", "expired before the answer was due")
	h.wait(time.Second)
	h.is("none")
}

func TestUnansweredCheckOfAnotherIsRepeated(t *testing.T) {
	query := igmp.Message{Kind: igmp.Query, Version: igmp.V3, Group: group, MaxResponse: time.Second}
	for list, want := range map[string]string{"": "Q(G)", "ae": "Q(G,a)", "e": ""} {
		for _, answered := range []bool{false, true} {
			h := exclude(t)
			h.take()
			query.Sources = sources(list)
			h.hear(3, routerA, query)
			if answered {
				h.report(igmp.IsExclude, "")
			}
			h.wait(time.Second)
			h.expect(h.specific() == "", "asked before the answer was due")
			h.wait(100 * time.Millisecond)
			for _, s := range h.sent {
				h.expect(s.Message.MaxResponse == 900*time.Millisecond, "the answer could come too late: %+v", s)
			}
			got := h.specific()
			h.expect(answered && got == "" || !answered && got == want, "after Q(G,%s), answered %v: %q", list, answered, got)
		}
	}
}

func TestCheckTowardsARouterQueriesOurSideToo(t *testing.T) {
	h := resynced(t, addressed)
	h.hear(3, routerB, hello)
	h.hear(1, hostAddr(2), v3(igmp.ToExclude, group, nil))
	h.hear(3, hostAddr(3), v3(igmp.ToExclude, group, nil))
	h.quiet().hear(3, hostAddr(3), v3(igmp.ToInclude, group, nil))
	h.sends(0, 3, "check")
	h.sends(0, 1, "check")
	h.sends(0, 2, "")
}

func TestLastCallIsMadeOnceAndForSourcesToo(t *testing.T) {
	h := underRouter(t, nil)
	for _, g := range manyGroups(3) {
		h.hear(0, hostAddr(1), v3(igmp.Allow, g, sources("a")))
		h.wait(200 * time.Millisecond)
	}
	for range 2 {
		h.wait(111 * time.Second)
		h.hear(3, routerA, general(125*time.Second))
		h.wait(14 * time.Second)
	}
	h.sends(0, 0, "query") // after the first that they missed
	h.sends(12*time.Second, 0, "relay query relay query")
}

func TestWhoElseHearsACheckTowardsARouter(t *testing.T) {
	leave := func(h *harness) {
		h.hear(3, routerB, hello)
		h.hear(2, otherSwitch, advertisementOf(proxyRobustness))
		h.hear(3, hostAddr(3), v3(igmp.ToExclude, group, nil))
		h.quiet().hear(3, hostAddr(3), v3(igmp.ToInclude, group, nil))
	}
	h := resynced(t, addressed)
	leave(h)
	h.sends(0, 2, "check")
	h = resynced(t, func(c *Config) { c.IGMP.Address, c.IGMP.Proxy = ours, true })
	leave(h)
	h.sends(0, 2, "") // the proxy answers for that side

	h = resynced(t, noQuerier)
	h.hear(3, hostAddr(3), v3(igmp.ToExclude, group, nil))
	h.hear(3, hostAddr(3), v3(igmp.ToInclude, group, nil))
	h.take()
	h.sends(time.Second, 0, "check") // nothing is known of anybody
}
