package snoop

import (
	"slices"
	"testing"
	"time"

	"snoopd/igmp"
)

func fastLeave(h *harness) *harness {
	h.SetPort(h.now, 0, PortConfig{Name: "p0", FastLeave: true})
	return h
}

func TestFastLeave(t *testing.T) {
	h := fastLeave(resynced(t, nil))
	h.hear(0, hostAddr(2), v3(igmp.Allow, group, sources("ab")))
	h.report(igmp.ToExclude, "") // which deletes a and b from the router's state
	for _, step := range []struct {
		host       byte
		typ        igmp.RecordType
		list, want string
	}{{1, igmp.Block, "bc", "abde"}, {1, igmp.ToInclude, "", "ab"}, {2, igmp.Block, "a", "b"}, {2, igmp.Block, "b", ""}} {
		h.hear(0, hostAddr(step.host), v3(step.typ, group, sources(step.list)))
		h.expect(h.forwarded() == step.want, "after %+v: %q", step, h.forwarded())
	}
	h.empties()
}

func TestPastTheTrackingBoundLeavesAreQueried(t *testing.T) {
	h := fastLeave(resynced(t, func(c *Config) { c.Limits.HostsPerGroup = 1 }))
	h.report(igmp.ToExclude, "")
	h.hear(0, hostAddr(2), v3(igmp.ToExclude, group, nil))
	h.report(igmp.ToInclude, "")
	h.is("EX 2")
	h.expect(h.warned("tracking limit"), "no warning")
	h.empties()
}

func TestOldHostFromBeforeTheStartMaySpeakForOthers(t *testing.T) {
	h := fastLeave(newHarness(t, nil))
	h.old(igmp.Report, igmp.V2)
	h.wait(time.Minute)
	h.old(igmp.Leave, igmp.V2)
	h.is("EX 2")
}

func TestStaticEntryOutlastsReports(t *testing.T) {
	h := resynced(t, nil)
	h.SetStatic(h.now, 0, 0, group, Filter{Sources: sources("a")})
	h.report(igmp.ToExclude, "ab")
	h.expect(h.forwarded() == "acde", "merged: %q", h.forwarded())
	h.report(igmp.ToInclude, "")
	h.SetLink(h.now, 0, false, 1500)
	h.wait(time.Hour)
	h.expect(h.forwarded() == "a", "alone: %q", h.forwarded())
	h.SetStatic(h.now, 0, 0, group, Filter{})
	h.empties()
}

func TestSaveAndRestore(t *testing.T) {
	h := exclude(t)
	h.hear(3, routerA, general(60*time.Second))
	h.hear(2, routerA, igmp.Message{Kind: igmp.Hello, Period: holdForever})
	vlans, groups := h.SaveVLANs(h.now), slices.Collect(h.SaveGroups(h.now))

	next := newHarness(t, nil)
	next.now = h.now.Add(5 * time.Second)
	next.Engine, next.sent = New(next.now, DefaultConfig()), nil
	for p := range h.ports.all {
		next.SetPort(next.now, p.id, p.cfg)
		next.SetLink(next.now, p.id, true, 1500)
	}
	next.Restore(next.now, vlans, groups, []string{"p0"})
	next.wait(0)
	next.is("EX 255 a=255 b=255 c=0 d=0")
	asked := next.take()
	next.expect(!next.floods(0) && next.floods(1) && next.Queriers(next.now)[0].Expires == 120 && len(asked) == 3,
		"asked %+v", asked)
	next.wait(time.Hour)
	next.expect(next.floods(2) && !next.floods(3), "router ports: %+v", next.Routers(next.now))
}
