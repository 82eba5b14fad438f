package snoop

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"snoopd/igmp"
)

// include gives INCLUDE({a,b}), and exclude gives EXCLUDE({a,b},{c,d}), with 260 s on every timer.
func include(t *testing.T) *harness {
	h := resynced(t, nil)
	h.report(igmp.IsInclude, "ab")
	h.wait(10 * time.Second)
	return h
}

func exclude(t *testing.T) *harness {
	h := resynced(t, nil)
	h.report(igmp.IsExclude, "cd")
	h.report(igmp.Allow, "ab")
	h.wait(10 * time.Second)
	h.is("EX 260 a=260 b=260 c=0 d=0")
	return h
}

// The reports name one source from each part of the state, and one from outside it.
func TestStateTables(t *testing.T) {
	for _, row := range []struct {
		name            string
		start           func(*testing.T) *harness
		typ             igmp.RecordType
		reported        string
		state, queries  string
		forwarded, then string // at once, and after the LMQT unanswered
	}{
		// RFC 3376 6.4.1
		{"INCLUDE IS_IN", include, igmp.IsInclude, "bc", "IN a=260 b=270 c=270", "", "abc", "abc"},
		{"INCLUDE IS_EX", include, igmp.IsExclude, "bc", "EX 270 b=260 c=0", "", "abde", "abde"},
		{"EXCLUDE IS_IN", exclude, igmp.IsInclude, "bce", "EX 260 a=260 b=270 c=270 d=0 e=270", "", "abce", "abce"},
		{"EXCLUDE IS_EX", exclude, igmp.IsExclude, "bce", "EX 270 b=260 c=0 e=270", "", "abde", "abde"},
		// RFC 3376 6.4.2
		{"INCLUDE ALLOW", include, igmp.Allow, "bc", "IN a=260 b=270 c=270", "", "abc", "abc"},
		{"INCLUDE BLOCK", include, igmp.Block, "bc", "IN a=260 b=2", "Q(G,b)", "ab", "a"},
		{"INCLUDE TO_EX", include, igmp.ToExclude, "bc", "EX 270 b=2 c=0", "Q(G,b)", "abde", "ade"},
		{"INCLUDE TO_IN", include, igmp.ToInclude, "bc", "IN a=2 b=270 c=270", "Q(G,a)", "abc", "bc"},
		{"EXCLUDE ALLOW", exclude, igmp.Allow, "bce", "EX 260 a=260 b=270 c=270 d=0 e=270", "", "abce", "abce"},
		{"EXCLUDE BLOCK", exclude, igmp.Block, "bce", "EX 260 a=260 b=2 c=0 d=0 e=2", "Q(G,be)", "abe", "a"},
		{"EXCLUDE TO_EX", exclude, igmp.ToExclude, "bce", "EX 270 b=2 c=0 e=2", "Q(G,be)", "abde", "ad"},
		{"EXCLUDE TO_IN", exclude, igmp.ToInclude, "bce", "EX 2 a=2 b=270 c=270 d=0 e=270", "Q(G) Q(G,a)", "abce", "bce"},
	} {
		t.Run(row.name, func(t *testing.T) {
			h := row.start(t)
			h.report(row.typ, row.reported)
			h.is(row.state)
			first := h.specific()
			h.wait(lmqt - 1)
			h.expect(first == row.queries && h.specific() == row.queries, "sent %q, want %q twice", first, row.queries)
			h.expect(h.forwarded() == row.forwarded, "forwards %q, want %q", h.forwarded(), row.forwarded)
			h.wait(1)
			h.expect(h.forwarded() == row.then && h.specific() == "", "then forwards %q, want %q", h.forwarded(), row.then)
			h.empties()
		})
	}
}

// RFC 3376 6.3 and 6.5.
func TestTimersRunOut(t *testing.T) {
	h := include(t)
	h.report(igmp.IsInclude, "b")
	h.expect(h.forwarded() == "ab", "INCLUDE, timers running: %q", h.forwarded())
	h.wait(gmi - 10*time.Second)
	h.is("IN b=10") // INCLUDE, timer at 0: the source goes
	h.wait(10 * time.Second)
	h.is("none") // and with the last, the group
	h.expect(h.forwarded() == "", "INCLUDE, no sources: %q", h.forwarded())

	h.report(igmp.IsExclude, "")
	h.expect(h.forwarded() == "abcde", "EXCLUDE, no sources: %q", h.forwarded())
	h.report(igmp.Allow, "a")
	h.wait(10 * time.Second)
	h.report(igmp.IsExclude, "a")
	h.wait(10 * time.Second)
	h.report(igmp.Allow, "b")
	h.expect(h.forwarded() == "abcde", "EXCLUDE, timers running: %q", h.forwarded())
	h.wait(gmi - 20*time.Second)
	h.is("EX 10 a=0 b=20") // EXCLUDE, timer at 0: blocked, and kept
	h.expect(h.forwarded() == "bcde", "EXCLUDE, timer at 0: %q", h.forwarded())
	h.wait(10 * time.Second)
	h.is("IN b=10") // 6.5: EXCLUDE (X,Y) becomes INCLUDE (X)
	h.empties()
}

// RFC 3376 7.3.2.
func TestOlderHosts(t *testing.T) {
	const all = "EX 260"
	for name, row := range map[string]struct {
		mode           igmp.Version
		do             func(*harness)
		state, queries string
	}{
		"v2: report is IS_EX":     {igmp.V2, func(h *harness) { h.report(igmp.Allow, "a"); h.old(igmp.Report, igmp.V2) }, "EX 270", ""},
		"v2: leave is TO_IN":      {igmp.V2, func(h *harness) { h.old(igmp.Leave, igmp.V2) }, "EX 2", "Q(G)"},
		"v2: BLOCK is ignored":    {igmp.V2, func(h *harness) { h.report(igmp.Block, "a") }, all, ""},
		"v2: TO_EX loses sources": {igmp.V2, func(h *harness) { h.report(igmp.ToExclude, "a") }, "EX 270", ""},
		"v1: v1 report is IS_EX":  {igmp.V1, func(h *harness) { h.old(igmp.Report, igmp.V1) }, "EX 270", ""},
		"v1: v2 report is IS_EX":  {igmp.V1, func(h *harness) { h.old(igmp.Report, igmp.V2) }, "EX 270", ""},
		"v1: leave is ignored":    {igmp.V1, func(h *harness) { h.old(igmp.Leave, igmp.V2) }, all, ""},
		"v1: TO_IN only adds":     {igmp.V1, func(h *harness) { h.report(igmp.ToInclude, "a") }, all + " a=270", ""},
		"v1: BLOCK is ignored":    {igmp.V1, func(h *harness) { h.report(igmp.Block, "a") }, all, ""},
		"v1: TO_EX loses sources": {igmp.V1, func(h *harness) { h.report(igmp.ToExclude, "a") }, "EX 270", ""},
	} {
		t.Run(name, func(t *testing.T) {
			h := resynced(t, nil)
			h.old(igmp.Report, row.mode)
			h.wait(10 * time.Second)
			row.do(h)
			h.is(row.state)
			queries := h.specific()
			h.expect(queries == row.queries, "sent %q", queries)
			h.empties()
		})
	}
}

func TestCompatibilityModeReturns(t *testing.T) {
	h := resynced(t, nil)
	h.old(igmp.Report, igmp.V1)
	h.wait(100 * time.Second)
	h.old(igmp.Report, igmp.V2)
	for _, step := range []struct {
		wait time.Duration
		want int
	}{{gmi - 101*time.Second, 1}, {time.Second, 2}, {99 * time.Second, 2}, {time.Second, 3}} {
		h.report(igmp.IsExclude, "")
		h.wait(step.wait)
		for m := range h.Memberships(h.now, false) {
			h.expect(m.Version == step.want, "version %d, want %d", m.Version, step.want)
		}
	}
}

func TestSuppressedVersion1HostIsNotCutByALeave(t *testing.T) {
	h := resynced(t, nil)
	h.old(igmp.Report, igmp.V1)
	for range 3 {
		h.wait(125 * time.Second)
		h.old(igmp.Report, igmp.V2)
	}
	h.old(igmp.Leave, igmp.V2)
	h.is("EX 270")
}

func TestVersion1HostsGetTheirTenSeconds(t *testing.T) {
	h := resynced(t, func(c *Config) { c.IGMP.QueryInterval, c.IGMP.QueryResponseInterval = time.Second, time.Second/2 })
	h.old(igmp.Report, igmp.V1)
	h.is("EX 22")
}

// RFC 3376 6.6.3.
func TestAnsweredQueriesCarryTheSFlag(t *testing.T) {
	h := include(t)
	h.report(igmp.Block, "ab")
	h.report(igmp.Block, "ab") // a retransmission starts nothing new
	h.report(igmp.IsInclude, "a")
	h.wait(lmqt)
	got := h.specific()
	h.expect(got == "Q(G,ab) Q(G,a)S Q(G,b)" && h.forwarded() == "a", "sent %q, forwards %q", got, h.forwarded())

	h.report(igmp.ToExclude, "")
	h.report(igmp.ToInclude, "")
	h.report(igmp.IsExclude, "")
	h.wait(lmqt)
	got = h.specific()
	h.expect(got == "Q(G) Q(G)S" && h.forwarded() == "abcde", "sent %q, forwards %q", got, h.forwarded())
}

func manySources(first, n int) (out []netip.Addr) {
	for i := first; i < first+n; i++ {
		out = append(out, netip.AddrFrom4([4]byte{10, 8, byte(i >> 8), byte(i)}))
	}
	return out
}

func TestQueriesAreSplitAtTheMTU(t *testing.T) {
	h := resynced(t, nil)
	h.hear(1, hostAddr(1), v3(igmp.Allow, group, manySources(0, 400)))
	h.hear(1, hostAddr(1), v3(igmp.Block, group, manySources(0, 400)))
	var sizes []string
	for _, s := range h.take() {
		ip, _ := igmp.Build(s.Source, s.Message)
		sizes = append(sizes, fmt.Sprint(s.Port, ":", len(s.Message.Sources), ":", len(ip)))
	}
	h.expect(fmt.Sprint(sizes) == "[1:366:1500 1:34:172]", "sent %v", sizes)
}

func TestRecordsThatMakeNoState(t *testing.T) {
	h := resynced(t, nil)
	for _, m := range []igmp.Message{
		v3(igmp.IsInclude, group, nil), v3(igmp.ToInclude, group, nil), v3(igmp.Allow, group, nil), v3(igmp.Block, group, sources("a")),
		v3(7, group, sources("a")), v3(igmp.ToExclude, addr("224.0.0.251"), nil), v3(igmp.ToExclude, addr("10.1.1.1"), nil),
		{Kind: igmp.Leave, Version: igmp.V2, Group: group},
	} {
		h.hear(0, hostAddr(1), m)
		h.expect(len(h.Engine.table.byPort[0].groups) == 0 && len(h.take()) == 0, "%+v had an effect", m)
	}
}

func TestLimits(t *testing.T) {
	h := resynced(t, func(c *Config) { c.Limits.Records, c.Limits.PortReserve, c.Limits.SourcesPerGroup = 10, 2, 3 })
	h.report(igmp.Allow, "abc")
	h.expect(h.forwarded() == "abc", "at the source limit: %q", h.forwarded())
	h.report(igmp.Allow, "d")
	h.expect(h.forwarded() == "abcde" && h.warned("limit of 3 sources"), "past the source limit: %q", h.forwarded())

	join := func(port Port, n byte) bool {
		g := netip.AddrFrom4([4]byte{239, 2, 0, n})
		v := h.hear(port, hostAddr(1), v3(igmp.ToExclude, g, nil))
		h.expect(h.gets(port, g, routerA) == (v.Refused[RefusedTableFull] == 0), "verdict %+v", v)
		return h.gets(port, g, routerA)
	}
	for n := range byte(9) {
		h.expect(join(1, n), "join %d was refused", n)
	}
	h.expect(!join(1, 9) && join(1, 0) && h.warned("limit of 10 group and source records"), "the table's limit does not hold")
	h.expect(join(2, 0) && join(2, 1) && !join(2, 2), "a port's reserve is not 2")
	h.empties()
}

func TestMLDQueriesAreSplitAtTheMTU(t *testing.T) {
	h, g, from := resynced(t, nil), addr("ff15::1"), addr("fe80::1")
	var many []netip.Addr
	for a := addr("fd00::1"); len(many) < 100; a = a.Next() {
		many = append(many, a)
	}
	h.hear(0, from, v3(igmp.Allow, g, many))
	h.sent = nil
	h.hear(0, from, v3(igmp.Block, g, many))
	h.expect(len(h.sent) == 2 && len(h.sent[0].Message.Sources) == 89, "%d queries", len(h.sent))
}

func TestCheckIsNotRepeatedEarlyWhenAnotherTimerFires(t *testing.T) {
	h := include(t)
	h.report(igmp.Block, "a")
	h.wait(1500 * time.Millisecond)
	h.report(igmp.Block, "b")
	h.take()
	h.wait(900 * time.Millisecond)
	h.expect(h.specific() == "" && h.forwarded() == "b", "%s", h.state())
}

func TestPortWithTooManySourcesGetsAllForAMembershipInterval(t *testing.T) {
	h := resynced(t, func(c *Config) { c.Limits.SourcesPerGroup = 2 })
	h.seen = nil
	h.report(igmp.Allow, "abc")
	h.is("EX 270")
	h.expect(h.seen[0].Kind == EventLimit && h.Usage()[1].Overflows == 1 && h.warned("limit of 2 sources"), "%+v", h.seen)
	h.hear(0, addr("fe80::1"), v3(igmp.ToExclude, addr("::ffff:239.1.1.1"), nil))
	h.expect(len(h.table) == 1, "a mapped address made state: %v", h.table)
}
