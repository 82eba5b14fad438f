package snoop

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/igmp"
)

type testProxyHost struct {
	*proxyHost
	t   *testing.T
	now instant
}

func newTestProxyHost(t *testing.T) *testProxyHost {
	m := &testProxyHost{proxyHost: newProxyHost(IGMP, rand.New(rand.NewPCG(1, 2))), t: t, now: time.Second}
	m.robustness, m.mtu, m.newest = 2, 1500, igmp.V3
	return m
}

func describeMessage(m igmp.Message) string {
	if m.Version != igmp.V3 {
		return fmt.Sprintf("v%d %v", m.Version, m.Kind)
	}
	var words []string
	for _, r := range m.Records {
		words = append(words, []string{1: "IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK"}[r.Type]+"("+letters(r.Sources)+")")
	}
	return strings.Join(words, " ")
}

// sends requires these messages, separated by commas, in the given time.
func (m *testProxyHost) sends(within time.Duration, want string) {
	m.t.Helper()
	var got []string
	end := m.now + within
	for m.deadline() <= end {
		m.now = max(m.now, m.deadline())
		for _, msg := range m.advance(m.now) {
			got = append(got, describeMessage(msg))
		}
	}
	m.now = end
	if strings.Join(got, ", ") != want {
		m.t.Fatalf("sent %q, want %q", got, want)
	}
}

func in(list string) Filter { return Filter{false, sources(list)} }
func ex(list string) Filter { return Filter{true, sources(list)} }

func (m *testProxyHost) ask(specific bool, list string, response time.Duration) {
	q := igmp.Message{Kind: igmp.Query, Version: igmp.V3, MaxResponse: response, Sources: sources(list)}
	if specific {
		q.Group = group
	}
	m.heardQuery(m.now, q)
}

// RFC 3376 3.2, with its examples.
func TestMerge(t *testing.T) {
	for _, c := range []struct{ got, want Filter }{
		{ex("abcd").merge(ex("bcde")).merge(in("def")), ex("bc")},
		{in("abc").merge(in("bcd")).merge(in("ef")), in("abcdef")},
		{in("a").merge(ex("")), ex("")},
	} {
		if !c.got.equal(c.want) {
			t.Errorf("got %v, want %v", c.got, c.want)
		}
	}
}

// RFC 3376 5.1.
func TestStateChangeReports(t *testing.T) {
	m := newTestProxyHost(t)
	for _, step := range []struct {
		Filter
		want string
	}{
		{in("ab"), "ALLOW(ab)"}, {in("bc"), "ALLOW(c) BLOCK(a)"}, {ex("ab"), "TO_EX(ab)"},
		{ex("bc"), "ALLOW(a) BLOCK(c)"}, {in("d"), "TO_IN(d)"}, {in(""), "BLOCK(d)"},
	} {
		m.set(m.now, group, step.Filter)
		m.sends(0, step.want)
		m.sends(time.Second, step.want)
		m.sends(time.Hour, "")
	}
	if len(m.groups) > 0 {
		t.Error("state is left")
	}

	// A change during the retransmissions is merged with them.
	m.set(m.now, group, in("a"))
	m.sends(0, "ALLOW(a)")
	m.set(m.now, group, in("ab"))
	m.sends(time.Hour, "ALLOW(ab), ALLOW(b)")
	m.set(m.now, group, ex(""))
	m.sends(0, "TO_EX()")
	m.set(m.now, group, ex("c"))
	m.sends(time.Hour, "TO_EX(c), BLOCK(c)")
}

// RFC 3376 5.2.
func TestAnswers(t *testing.T) {
	for name, c := range map[string]struct {
		Filter
		ask  func(*testProxyHost)
		want string
	}{
		"general":                     {ex("a"), func(m *testProxyHost) { m.ask(false, "", time.Second) }, "IS_EX(a)"},
		"group":                       {in("ab"), func(m *testProxyHost) { m.ask(true, "", time.Second) }, "IS_IN(ab)"},
		"sources, including":          {in("ab"), func(m *testProxyHost) { m.ask(true, "bc", time.Second) }, "IS_IN(b)"},
		"sources, excluding":          {ex("ab"), func(m *testProxyHost) { m.ask(true, "bc", time.Second) }, "IS_IN(c)"},
		"sources that are not wanted": {in("a"), func(m *testProxyHost) { m.ask(true, "b", time.Second) }, ""},
		"rule 1: a sooner general": {in("ab"), func(m *testProxyHost) {
			m.ask(false, "", 1)
			m.ask(true, "a", time.Second)
		}, "IS_IN(ab)"},
		"rule 2: general replaces": {in("a"), func(m *testProxyHost) {
			m.ask(false, "", time.Hour)
			m.ask(false, "", time.Second)
		}, "IS_IN(a)"},
		"rule 4: group clears sources": {in("ab"), func(m *testProxyHost) {
			m.ask(true, "a", time.Hour)
			m.ask(true, "", time.Second)
		}, "IS_IN(ab)"},
		"rule 5: sources add up": {in("abc"), func(m *testProxyHost) {
			m.ask(true, "a", time.Second)
			m.ask(true, "c", time.Hour)
		}, "IS_IN(ac)"},
	} {
		t.Run(name, func(t *testing.T) {
			m := newTestProxyHost(t)
			m.set(m.now, group, c.Filter)
			m.advance(m.now)
			m.now += time.Minute
			m.advance(m.now)
			c.ask(m)
			m.sends(0, "") // never at once
			m.sends(time.Second, c.want)
			m.sends(2*time.Hour, "")
		})
	}
}

// RFC 3376 7.2.1, RFC 2236 and RFC 1112.
func TestUnderOlderQueriers(t *testing.T) {
	m := newTestProxyHost(t)
	m.set(m.now, group, in("a"))
	m.heardVersion(m.now, igmp.V2, m.now+time.Hour)
	m.sends(time.Minute, "") // the change of mode cancelled the report
	m.ask(false, "", time.Second)
	m.sends(time.Second, "v2 report")
	m.set(m.now, group, ex(""))
	m.sends(time.Minute, "")
	m.set(m.now, group, Filter{})
	m.sends(0, "v2 leave")

	m.set(m.now, group, ex(""))
	m.sends(10*time.Second, "v2 report, v2 report")
	m.ask(true, "", time.Second)
	m.set(m.now, group, Filter{})
	m.sends(time.Minute, "v2 leave") // and not the answer

	m.heardVersion(m.now, igmp.V1, m.now+time.Minute)
	m.set(m.now, group, ex(""))
	m.sends(10*time.Second, "v1 report, v1 report")
	m.set(m.now, group, Filter{})
	m.sends(2*time.Hour, "")
	m.set(m.now, group, ex(""))
	m.sends(0, "TO_EX()")
}

// RFC 3376 4.2.16.
func TestReportsAreSplitAtTheMTU(t *testing.T) {
	records := slices.Repeat([]igmp.Record{{Type: igmp.IsExclude, Group: group}}, 184)
	records = append(records, igmp.Record{Type: igmp.Allow, Group: group, Sources: manySources(0, 400)},
		igmp.Record{Type: igmp.ToExclude, Group: group, Sources: manySources(0, 400)})
	var got []string
	for _, m := range pack(records, IGMP, 1500) {
		ip, _ := igmp.Build(routerA, m)
		got = append(got, fmt.Sprint(len(m.Records), ":", len(m.Records[0].Sources), ":", len(ip)))
	}
	if want := "[183:0:1496 1:0:40 1:365:1500 1:35:180 1:365:1500]"; fmt.Sprint(got) != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestProxy(t *testing.T) {
	h := resynced(t, func(c *Config) { c.IGMP.Proxy, c.IGMP.Address = true, addr("10.0.0.2") })
	upstream := func(want string) {
		t.Helper()
		h.wait(11 * time.Second)
		var got []string
		for _, s := range h.take() {
			if s.Message.Kind == igmp.Report {
				h.expect(s.Port == 3 && s.Source == addr("10.0.0.2"), "sent %+v", s)
				got = append(got, describeMessage(s.Message))
			}
		}
		h.expect(strings.Join(got, ", ") == want, "sent %q, want %q", got, want)
	}
	h.report(igmp.Allow, "a")
	h.hear(3, routerA, igmp.Message{Kind: igmp.Hello, Period: 200 * time.Second})
	upstream("ALLOW(a), IS_IN(a), ALLOW(a), IS_IN(a)")
	v := h.hear(1, hostAddr(2), v3(igmp.Allow, group, sources("ab")))
	h.expect(len(v.To) == 0, "a host's report was forwarded")
	upstream("ALLOW(b), ALLOW(b)")
	h.hear(3, hostAddr(3), v3(igmp.ToExclude, group, nil)) // the router's own side is not told of itself
	h.report(igmp.Block, "a")
	upstream("")
	h.hear(3, routerA, general(125*time.Second))
	upstream("IS_IN(ab), IS_IN(ab)") // a querier that is new is answered twice
	h.wait(114 * time.Second)
	h.hear(3, routerA, general(125*time.Second))
	upstream("IS_IN(ab)")
	h.empties()
}
