package snoop

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/igmp"
)

var (
	ours        = addr("10.0.0.5")
	otherSwitch = addr("10.0.0.7")
	routerB     = addr("10.0.0.2")
	hello       = igmp.Message{Kind: igmp.Hello, Period: 105 * time.Second}
)

func advertisementOf(kind int) igmp.Message {
	return igmp.Message{Kind: igmp.Advertisement, Period: 90 * time.Second, Robustness: kind}
}

func oldReport(v igmp.Version, g netip.Addr) igmp.Message {
	return igmp.Message{Kind: igmp.Report, Version: v, Group: g}
}

// sends lets time pass, and requires what has gone to a port for IGMP, as "claim query solicitation".
func (h *harness) sends(wait time.Duration, port Port, want string) {
	h.t.Helper()
	h.wait(wait)
	h.drain()
	var words []string
	h.sent = slices.DeleteFunc(h.sent, func(s sent) bool {
		if s.Port != port || !s.Source.Is4() {
			return false
		}
		word := s.Message.Kind.String()
		switch m := s.Message; {
		case m.Kind == igmp.Advertisement:
			word = [...]string{provisionalRobustness: "claim", proxyRobustness: "relay"}[m.Robustness]
		case m.Group == routersGroup[IGMP]:
			word = "probe"
		case m.Group.IsValid():
			word = "check"
		}
		words = append(words, word)
		return true
	})
	h.expect(strings.Join(words, " ") == want, "port %d got %q, want %q", port, words, want)
}

// quiet lets the resyncs end, and forgets what they sent.
func (h *harness) quiet() *harness {
	h.wait(3 * time.Second)
	h.take()
	return h
}

// underRouter has routerA as the querier on p3, in snoopd's own network.
func underRouter(t *testing.T, change func(*Config)) *harness {
	h := resynced(t, change)
	h.SetPort(h.now, 3, PortConfig{Name: "p3", Uplink: UplinkNever})
	h.hear(3, routerA, general(125*time.Second))
	h.wait(11 * time.Second)
	return h.quiet()
}

func (h *harness) flap(port Port) {
	h.SetLink(h.now, port, false, 1500)
	h.SetLink(h.now, port, true, 1500)
}

func (h *harness) routersAre(want string) {
	h.t.Helper()
	var got []string
	for _, r := range h.Routers(h.now) {
		got = append(got, r.Port+":"+r.Learned)
	}
	h.expect(strings.Join(got, " ") == want, "routers %q, want %q", got, want)
}

func (h *harness) goesTo(v Verdict, want ...Port) {
	h.t.Helper()
	h.expect(slices.Equal(v.To, want), "it goes to %v, want %v", v.To, want)
}

func noQuerier(c *Config) { c.IGMP.Querier = false }

func addressed(c *Config) { c.IGMP.Address = ours }

func TestWhatAPortIsSent(t *testing.T) {
	h := newHarness(t, nil)
	h.sends(5*time.Second, 0, "claim query solicitation claim query solicitation")

	h = underRouter(t, nil)
	h.flap(0)
	h.sends(5*time.Second, 0, "relay query solicitation relay query solicitation")
	h.sends(0, 1, "")
	h.flap(3)
	h.sends(5*time.Second, 3, "solicitation solicitation")
	h.sends(0, 1, "relay query relay query")
	h.SetPort(h.now, 2, PortConfig{Name: "p2", Router: RouterNever})
	h.take()
	h.sends(5*time.Second, 2, "relay query relay query")

	h = underRouter(t, noQuerier)
	h.report(igmp.ToExclude, "")
	h.Flush(h.now, func(id Port, _ uint16) bool { return id == 1 })
	h.StationMoved(h.now, 0, 0)
	h.sends(5*time.Second, 0, "relay probe check relay probe check")
	h.sends(0, 1, "relay probe relay probe")
	h.sends(0, 3, "solicitation solicitation")
	h.expect(h.floods(0) && h.warned("behind p0, p1,") && h.warned("querier = true"), "%+v", h.Warnings(h.now))
	h.hear(3, routerA, general(125*time.Second))
	h.wait(10 * time.Second)
	h.expect(h.floods(0) && h.warned("may not ask"), "the doubt ended before the answers were due")
	h.wait(3 * time.Second)
	h.expect(!h.floods(0), "still flooded")
}

func TestSwitchAdvertisementsAreToldFromRouters(t *testing.T) {
	for want, m := range map[string][]igmp.Message{
		"p1:claim": {advertisementOf(1)},
		"p1:relay": {advertisementOf(2)},
		"p1:advertisement": {
			advertisementOf(0), advertisementOf(3),
			{Kind: igmp.Advertisement, Period: 20 * time.Second, Robustness: 1},
			{Kind: igmp.Advertisement, Period: 90 * time.Second, Robustness: 2, Interval: 125 * time.Second},
		},
	} {
		for _, message := range m {
			h := resynced(t, nil)
			h.goesTo(h.hear(1, otherSwitch, message), 0, 2, 3)
			h.routersAre(want)
			h.empties()
		}
	}
}

func TestProvisionalAdvertisementEndsWhenTheQuerierIsHeard(t *testing.T) {
	for name, sign := range map[string]igmp.Message{
		"query": general(125 * time.Second), "hello": hello, "report": v3(igmp.IsExclude, routersGroup[IGMP], nil),
	} {
		t.Run(name, func(t *testing.T) {
			h := underRouter(t, nil)
			h.hear(1, otherSwitch, advertisementOf(provisionalRobustness))
			h.hear(1, nobody, advertisementOf(provisionalRobustness))
			h.hear(2, otherSwitch, advertisementOf(proxyRobustness))
			h.hear(0, routerB, hello) // it is not the querier
			h.hear(0, routerB, igmp.Message{Kind: igmp.Hello})
			h.quiet().routersAre("p1:claim p2:relay p3:query")
			h.expect(len(h.domains[domainKey{}].routers.learned[h.ports[1]]) == 1, "provisional advertisements do not share an entry")
			h.hear(3, routerA, sign)
			h.routersAre("p2:relay p3:query")
			h.expect(h.floods(1), "its hosts are taken as known")
			h.sends(2*time.Second, 1, "relay query relay query")
			h.expect(!h.floods(1), "still flooded")
		})
	}
}

func TestQuerierIsProbedOnlyIfItAnswers(t *testing.T) {
	h := underRouter(t, nil)
	h.hear(1, otherSwitch, advertisementOf(provisionalRobustness))
	h.sends(time.Second, 3, "")
	h.hear(3, routerA, v3(igmp.IsExclude, routersGroup[IGMP], nil))
	h.quiet()
	for range 5 {
		h.hear(1, otherSwitch, advertisementOf(provisionalRobustness))
	}
	h.sends(time.Second, 3, "probe")
	h.hear(3, otherSwitch, advertisementOf(provisionalRobustness))
	h.sends(time.Second, 3, "")
}

func TestQuerierWithAnAddressTakesNoProvisionalAdvertisement(t *testing.T) {
	h := resynced(t, addressed)
	h.hear(1, otherSwitch, advertisementOf(provisionalRobustness))
	for range 3 {
		h.hear(1, otherSwitch, general(125*time.Second))
		h.wait(200 * time.Millisecond)
	}
	h.routersAre("")
	h.sends(5*time.Second, 1, "claim query claim query")
	h.hear(1, otherSwitch, igmp.Message{Kind: igmp.Solicitation})
	h.sends(5*time.Second, 1, "claim query claim query")

	h.wait(10 * time.Minute) // the address may be a router's by now
	h.hear(1, otherSwitch, general(125*time.Second))
	h.routersAre("p1:query")
}

func TestQueryFromNoAddressMarksOnlyAPortThatMayHideARouter(t *testing.T) {
	h := underRouter(t, nil)
	h.flap(1)
	h.hear(1, nobody, general(125*time.Second))
	h.hear(2, nobody, general(125*time.Second))
	h.routersAre("p1:claim p3:query")
}

func TestAddressesOfSwitchesAreBounded(t *testing.T) {
	h := resynced(t, nil)
	d, many := h.domains[domainKey{}], manySources(0, 300)
	for _, a := range many {
		h.hear(1, a, advertisementOf(provisionalRobustness))
	}
	h.expect(len(d.routers.switches) == maxSwitches, "%d addresses", len(d.routers.switches))
	h.wait(5 * time.Minute)
	h.hear(1, many[0], advertisementOf(provisionalRobustness))
	h.wait(5 * time.Minute)
	h.hear(1, otherSwitch, advertisementOf(provisionalRobustness))
	h.expect(len(d.routers.switches) == 2, "%d addresses", len(d.routers.switches))
}

func TestResyncsAreBounded(t *testing.T) {
	for name, c := range map[string]struct {
		cause func(*harness)
		want  int
	}{
		"solicitations": {func(h *harness) { h.hear(0, nobody, igmp.Message{Kind: igmp.Solicitation}) }, 20},
		"moves":         {func(h *harness) { h.StationMoved(h.now, 0, 0) }, 12},
		"moves elsewhere": {func(h *harness) {
			h.StationMoved(h.now, 0, 7)
			h.StationMoved(h.now, 9, 0)
		}, 0},
	} {
		h := resynced(t, nil)
		start := h.now
		for range 1000 {
			c.cause(h)
			h.wait(10 * time.Millisecond)
			h.expect(!h.floods(0), "%s: it floods", name)
		}
		h.wait(10 * time.Second)
		got := h.generals(0, start)
		h.expect(len(got) == c.want, "%s: %d queries: %v", name, len(got), got)
	}
}

func TestRouterIsFoundByItsReport(t *testing.T) {
	h := resynced(t, nil)
	h.SetPort(h.now, 2, PortConfig{Name: "p2", Router: RouterNever})
	h.hear(2, routerB, v3(igmp.IsExclude, routersGroup[IGMP], nil))
	h.hear(1, routerB, v3(igmp.ToInclude, routersGroup[IGMP], nil))
	h.hear(1, routerB, v3(igmp.IsExclude, addr("224.0.0.2"), nil))
	h.quiet().routersAre("")

	h.hear(3, routerA, v3(igmp.IsExclude, routersGroup[IGMP], nil))
	h.routersAre("p3:report")
	h.sends(5*time.Second, 0, "relay query relay query")
	h.hear(3, routerA, v3(igmp.IsExclude, routersGroup[IGMP], nil))
	h.sends(5*time.Second, 0, "")
	h.hear(3, routerA, v3(igmp.ToExclude, routersGroup[IGMP], nil)) // it has restarted
	h.sends(5*time.Second, 0, "relay query relay query")
	h.wait(gmi - 6*time.Second)
	h.take()
	h.sends(2*time.Second, 3, "probe")
	h.routersAre("p3:report")
	h.wait(time.Second)
	h.routersAre("")
}

func TestRoutersDoNotSuppressEachOther(t *testing.T) {
	h := underRouter(t, nil)
	report := oldReport(igmp.V2, routersGroup[IGMP])
	h.hear(1, otherSwitch, advertisementOf(provisionalRobustness))
	h.goesTo(h.hear(2, routerB, report), 1, 3)
	h.goesTo(h.hear(3, routerA, report))
	h.quiet()
	h.goesTo(h.hear(2, routerB, report))
	h.sends(time.Second, 3, "relay")
	h.sends(100*time.Second, 3, "relay")
	h.sends(0, 2, "")
	h.sends(0, 0, "")
}

func TestQuerierThatRestartsHearsOfTheMembersAtOnce(t *testing.T) {
	h := resynced(t, nil)
	const asked = "relay query relay query"
	for i, step := range []struct {
		after time.Duration
		want  string
	}{{0, asked}, {31, ""}, {125, ""}, {60, asked}, {31, ""}, {125, ""}, {70, asked}, {10, ""}, {15, ""}} {
		h.wait(max(step.after-3, 0) * time.Second)
		h.hear(3, routerA, general(125*time.Second))
		t.Log("query", i)
		h.sends(3*time.Second, 0, step.want)
	}
}

func TestWhereReportsGoWhileRoutersAreUnknown(t *testing.T) {
	h := newHarness(t, nil)
	h.SetPort(h.now, 3, PortConfig{Name: "p3", Router: RouterNever})
	h.goesTo(h.report(igmp.ToExclude, ""), 1, 2)
	h.goesTo(h.hear(1, hostAddr(2), oldReport(igmp.V2, group))) // others are about to answer
	h.quiet()
	h.goesTo(h.hear(1, hostAddr(2), oldReport(igmp.V2, group)), 2)
	h.goesTo(h.hear(1, hostAddr(2), oldReport(igmp.V2, addr("224.0.0.251"))))
	h.goesTo(h.hear(1, hostAddr(2), igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: group}), 0, 2)
	h.goesTo(h.hear(1, hostAddr(2), oldReport(igmp.V1, addr("239.2.2.2"))))
	h.wait(8 * time.Second)
	h.goesTo(h.hear(1, hostAddr(2), oldReport(igmp.V1, addr("239.2.2.2"))), 0, 2)
	h.wait(gmi)
	h.goesTo(h.report(igmp.ToExclude, "")) // any router would have spoken by now

	h.flap(2)
	h.goesTo(h.report(igmp.ToExclude, ""), 2)
	h.wait(time.Second)
	h.hear(1, routerA, hello)
	h.goesTo(h.report(igmp.ToExclude, ""), 1)
	h.SetLink(h.now, 1, false, 1500)
	h.goesTo(h.report(igmp.ToExclude, ""))
}

func TestWithoutAnyQuerierReportsFlood(t *testing.T) {
	h := resynced(t, noQuerier)
	h.SetPort(h.now, 2, PortConfig{Name: "p2", Router: RouterNever})
	h.goesTo(h.hear(0, hostAddr(1), oldReport(igmp.V2, group)), 1, 3)
	h.SetPort(h.now, 3, PortConfig{Name: "p3", Router: RouterAlways})
	h.goesTo(h.hear(0, hostAddr(1), oldReport(igmp.V2, group)), 3)
}

func TestRecoveryWarningsAboutLinuxBridges(t *testing.T) {
	h := resynced(t, nil)
	h.hear(3, routerA, v3(igmp.IsExclude, routersGroup[IGMP], nil))
	h.expect(len(h.Warnings(h.now)) == 0, "with no bridge: %v", h.Warnings(h.now))
	h.hear(3, nobody, v3(igmp.IsExclude, bridgesGroup[IGMP], nil))
	h.expect(h.warned("p3: a Linux bridge there may not know of IGMP router 10.0.0.1"), "%v", h.Warnings(h.now))
	h.hear(3, routerA, hello)
	h.expect(len(h.Warnings(h.now)) == 0, "after a hello: %v", h.Warnings(h.now))

	h.quiet().hear(3, nobody, v3(igmp.ToExclude, bridgesGroup[IGMP], nil)) // the bridge has restarted
	h.sends(100*time.Millisecond, 3, "")
	h.sends(3*time.Second, 3, "query solicitation query solicitation")
	h.expect(h.warned("may not know"), "the old hello still counts")

	router6 := addr("fe80::1")
	h.hear(2, router6, general(125*time.Second))
	h.quiet().hear(1, addr("fe80::9"), v3(igmp.ToExclude, bridgesGroup[MLD], nil))
	for i, wait := range []time.Duration{time.Minute, 9 * time.Second, 2 * time.Second} {
		h.wait(wait)
		h.expect(h.warned("p1: if there are Linux bridges in a row") == (i < 2), "step %d: %v", i, h.Warnings(h.now))
		if i == 0 {
			h.hear(2, router6, general(125*time.Second))
		}
	}
}

func TestQueriersSideIsQueriedOnlyWithoutRisk(t *testing.T) {
	h := underRouter(t, nil)
	h.TopologyChange(h.now, 3)
	h.sends(5*time.Second, 3, "claim solicitation claim solicitation")
	h.expect(h.warned("behind p3,") && h.warned("querier_address above"), "%v", h.Warnings(h.now))

	h = underRouter(t, addressed)
	h.hear(2, routerB, hello)
	h.wait(time.Second)
	sourcesOn := map[Port]netip.Addr{}
	for _, s := range h.take() {
		sourcesOn[s.Port] = s.Source
	}
	h.expect(fmt.Sprint(sourcesOn) == "map[0:0.0.0.0 1:0.0.0.0 3:10.0.0.5]" && !h.warned("may not ask"), "%v", sourcesOn)
}

func TestNewProxyAdvertisementStartsAResync(t *testing.T) {
	h := resynced(t, nil)
	h.hear(1, otherSwitch, advertisementOf(proxyRobustness))
	h.sends(3*time.Second, 0, "relay query relay query")
	h.hear(1, otherSwitch, advertisementOf(proxyRobustness))
	h.hear(2, otherSwitch, advertisementOf(provisionalRobustness))
	h.sends(3*time.Second, 0, "")
}

func TestWhichReportsOfARouterAreNews(t *testing.T) {
	h := underRouter(t, nil)
	h.hear(3, routerA, v3(igmp.IsExclude, routersGroup[IGMP], nil)) // known by its query
	h.hear(3, addr("10.0.0.3"), oldReport(igmp.V2, routersGroup[IGMP]))
	h.sends(3*time.Second, 0, "")
	h.hear(3, routerB, v3(igmp.IsExclude, routersGroup[IGMP], nil))
	h.sends(3*time.Second, 0, "relay query relay query")
}

func TestSwitchIsNotTakenForARouter(t *testing.T) {
	h := resynced(t, nil)
	h.hear(3, otherSwitch, advertisementOf(provisionalRobustness))
	h.hear(3, otherSwitch, general(125*time.Second))
	h.quiet().hear(3, nobody, v3(igmp.ToExclude, bridgesGroup[IGMP], nil))
	h.expect(!h.warned("may not know of"), "%v", h.Warnings(h.now))
}

// A switch that knows of a better querier than we do checks leaves in this direction.
func TestCheckFromNoAddressReachesOnlyAQuerierThatIsASnoopd(t *testing.T) {
	check := igmp.Message{Kind: igmp.Query, Version: igmp.V3, Group: group, MaxResponse: time.Second}
	h := resynced(t, nil)
	h.hear(3, otherSwitch, advertisementOf(provisionalRobustness))
	h.hear(3, otherSwitch, general(125*time.Second))
	h.goesTo(h.hear(0, nobody, check), 1, 2, 3)
	h.goesTo(h.hear(0, nobody, general(125*time.Second)), 1, 2)
	h.hear(3, routerA, general(125*time.Second))
	h.goesTo(h.hear(0, nobody, check), 1, 2)
}

func TestWhoIsProbed(t *testing.T) {
	for _, answers := range []bool{false, true} {
		h := underRouter(t, nil)
		h.hear(3, routerB, v3(igmp.IsExclude, routersGroup[IGMP], nil))
		for range 2 {
			h.wait(111 * time.Second)
			h.hear(3, routerA, general(125*time.Second))
			if answers {
				h.hear(3, routerA, v3(igmp.IsExclude, routersGroup[IGMP], nil))
			}
			h.wait(14 * time.Second)
		}
		h.take()
		h.sends(25*time.Second, 3, map[bool]string{true: "probe"}[answers])
	}
	h := newHarness(t, noQuerier)
	h.SetPort(h.now, 1, PortConfig{Name: "p1", Router: RouterNever})
	h.sends(3*time.Second, 1, "claim claim")
	h = newHarness(t, func(c *Config) { c.IGMP.Querier, c.IGMP.Version = false, igmp.V1 })
	h.sends(3*time.Second, 1, "claim solicitation claim solicitation")
}

func TestProxyWithoutAnyQuerierPassesReportsOnWhereItHasNoRouter(t *testing.T) {
	h := resynced(t, func(c *Config) { c.IGMP.Querier, c.IGMP.Address, c.IGMP.Proxy = false, ours, true })
	h.hear(3, routerA, hello)
	h.SetLink(h.now, 2, false, 1500)
	h.goesTo(h.report(igmp.ToExclude, ""), 1)
	h.goesTo(h.hear(0, routerB, v3(igmp.IsExclude, routersGroup[IGMP], nil)), 1, 3)
}

func TestOldReportsWaitForVersion1Hosts(t *testing.T) {
	h := newHarness(t, nil)
	h.wait(10800 * time.Millisecond)
	h.goesTo(h.hear(1, hostAddr(2), oldReport(igmp.V1, group)))
	h.wait(200 * time.Millisecond)
	h.goesTo(h.hear(1, hostAddr(2), oldReport(igmp.V1, group)), 0, 2, 3)
}

func TestQueriersSideIsWarnedOfForMLDOnlyAfterATopologyChange(t *testing.T) {
	h := resynced(t, nil)
	h.hear(2, addr("fe80::1"), general(125*time.Second))
	h.wait(20 * time.Second)
	h.hear(2, addr("fe80::9"), v3(igmp.ToExclude, bridgesGroup[MLD], nil))
	h.expect(!h.warned("in a row"), "%v", h.Warnings(h.now))
	h.TopologyChange(h.now, 2)
	h.expect(h.warned("p2: if there are Linux bridges in a row"), "%v", h.Warnings(h.now))
}

func TestMLDFloodOutlastsAnswersThatOtherQueriesPutOff(t *testing.T) {
	h := newHarness(t, nil)
	for range 3 {
		h.wait(400 * time.Millisecond)
		h.hear(3, addr("fe80::ffff:ffff:0:1"), igmp.Message{Kind: igmp.Query, Version: igmp.V3, MaxResponse: resyncResponse})
	}
	floods := func() bool { return slices.Contains(h.flood[domainKey{0, MLD}].Always, 0) }
	h.wait(1200 * time.Millisecond) // our second query waited for those answers, and went out at 1.72 s
	h.expect(floods(), "the flood ended before its answers were due")
	h.wait(100 * time.Millisecond)
	h.expect(!floods(), "the flood goes on")
}

func TestNewAddressStartsTheQuerierAnew(t *testing.T) {
	h, cfg := resynced(t, nil), DefaultConfig()
	addressed(&cfg)
	start := h.now
	h.Configure(h.now, cfg)
	h.wait(40 * time.Second)
	got := fmt.Sprint(h.generals(0, start))
	h.expect(got == "[0/0.5 0.7/0.5 31.25/10]", "queries: %s", got)
}
