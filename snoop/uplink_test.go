package snoop

import (
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/igmp"
)

// withUplink starts an engine whose p3 has its settings from the start.
func withUplink(t *testing.T, settings PortConfig, change func(*Config)) *harness {
	h := newHarness(t, change)
	settings.Name = "p3"
	h.SetPort(h.now, 3, settings)
	return h
}

// underForeignRouter has routerA as the querier on p3, which snoopd has taken for an ordinary port at its start.
func underForeignRouter(t *testing.T) *harness {
	h := resynced(t, nil)
	h.hear(3, routerA, general(125*time.Second))
	h.sent = nil
	return h
}

// sentTo counts the messages of both protocols.
func (h *harness) sentTo(port Port) int {
	h.drain()
	return len(slices.DeleteFunc(slices.Clone(h.sent), func(s sent) bool { return s.Port != port }))
}

func (h *harness) uplinksAre(want string) {
	h.t.Helper()
	var got []string
	for _, u := range h.Uplinks(h.now) {
		got = append(got, u.Port+":"+u.Protocol)
	}
	h.expect(strings.Join(got, " ") == want, "uplinks %q, want %q", got, want)
}

// stir does all that makes an engine speak.
func (h *harness) stir() {
	h.report(igmp.ToExclude, "")
	h.hear(3, hostAddr(9), v3(igmp.ToExclude, group, nil))
	h.hear(3, hostAddr(9), v3(igmp.ToInclude, group, nil))
	h.hear(3, nobody, igmp.Message{Kind: igmp.Solicitation})
	h.hear(1, routerB, hello)
	h.TopologyChange(h.now, 3)
	h.StationMoved(h.now, 3, 0)
	h.Flush(h.now, func(Port, uint16) bool { return true })
	h.flap(3)
	h.wait(100 * time.Second)
}

func TestNothingIsSentOnAnUplink(t *testing.T) {
	for name, h := range map[string]*harness{
		"named":                  withUplink(t, PortConfig{Uplink: UplinkAlways}, nil),
		"named, with an address": withUplink(t, PortConfig{Uplink: UplinkAlways}, addressed),
		"a router port, with no querier": withUplink(t, PortConfig{Router: RouterAlways}, func(c *Config) {
			c.IGMP.Querier, c.MLD.Querier = false, false
		}),
		"the querier's": underForeignRouter(t),
	} {
		h.stir()
		h.uplinksAre("p3:igmp p3:mld")
		h.expect(h.sentTo(3) == 0 && h.sentTo(0) > 0, "%s: %+v", name, h.sent)
		h.expect(h.floods(3), "%s: it does not get every stream", name)
	}
}

func TestUplinkGetsReportsAndNoOtherSwitchsMessages(t *testing.T) {
	h := withUplink(t, PortConfig{Uplink: UplinkAlways}, nil).quiet()

	v := h.hear(0, hostAddr(1), oldReport(igmp.V2, group))
	h.goesTo(v, 3)
	h.expect(len(v.Readdressed) == 0, "it is readdressed for %v", v.Readdressed)

	h.goesTo(h.hear(1, otherSwitch, advertisementOf(provisionalRobustness)), 0, 2)
	h.goesTo(h.hear(1, nobody, general(125*time.Second)), 0, 2)
	h.goesTo(h.hear(1, addr("fe80::ffff:ffff:0:1"), general(125*time.Second)), 0, 2)
	h.goesTo(h.hear(1, routerB, general(125*time.Second)), 0, 2, 3)
}

func TestProxyReportsToAnUplink(t *testing.T) {
	h := withUplink(t, PortConfig{Uplink: UplinkAlways}, func(c *Config) { c.IGMP.Address, c.IGMP.Proxy = ours, true }).quiet()
	h.report(igmp.ToExclude, "")
	h.sends(3*time.Second, 3, "report report")
}

func TestQuerierOnAnUplinkIsObeyed(t *testing.T) {
	for _, querier := range []string{"10.0.0.9", "0.0.0.0"} { // both would lose to ours
		h := withUplink(t, PortConfig{Uplink: UplinkAlways}, addressed).quiet()
		h.expect(strings.Contains(h.Uplinks(h.now)[0].Advice, "--querier-address"), "%+v", h.Uplinks(h.now))

		h.hear(3, addr(querier), general(125*time.Second))
		h.quiet().sends(200*time.Second, 0, "")
		h.expect(!h.Queriers(h.now)[0].Self && h.Uplinks(h.now)[0].Advice == "", "%+v", h.Queriers(h.now))

		h.wait(time.Minute)
		h.expect(h.Queriers(h.now)[0].Self && h.sentTo(0) > 0 && h.sentTo(3) == 0, "once it is gone: %+v", h.sent)
	}
}

func TestWhenTheQueriersPortIsAnUplink(t *testing.T) {
	h := underForeignRouter(t)
	u := h.Uplinks(h.now)[0]
	h.expect(u.Drawing > 200 && u.Drawing <= 255 && strings.Contains(u.Advice, "--uplink"), "%+v", u)

	h.hear(3, otherSwitch, advertisementOf(provisionalRobustness)) // another box has started there
	h.uplinksAre("p3:igmp p3:mld")
	h.hear(3, otherSwitch, advertisementOf(proxyRobustness))
	h.uplinksAre("")
	h.flap(3)
	h.uplinksAre("p3:igmp p3:mld")

	h.SetPort(h.now, 3, PortConfig{Name: "p3", Uplink: UplinkNever})
	h.uplinksAre("")

	h = resynced(t, nil)
	h.hear(3, otherSwitch, advertisementOf(provisionalRobustness))
	h.hear(3, otherSwitch, general(125*time.Second))
	h.hear(2, addr("fe80::1"), general(125*time.Second))
	h.uplinksAre("p2:mld")
}

func TestRecoveryThatAnUplinkCostsIsWarnedOf(t *testing.T) {
	h := underForeignRouter(t).quiet()
	h.TopologyChange(h.now, 3)
	h.expect(h.warned("p3: snoopd may not ask the IGMP hosts beyond an uplink"), "%v", h.Warnings(h.now))

	h.hear(3, routerA, general(125*time.Second))
	h.wait(12 * time.Second)
	h.expect(len(h.Warnings(h.now)) == 0, "%v", h.Warnings(h.now))

	h.hear(1, routerB, v3(igmp.IsExclude, routersGroup[IGMP], nil))
	h.expect(h.warned("may not tell a switch beyond an uplink of the IGMP router behind p1"), "%v", h.Warnings(h.now))
}

func TestPortBeforeALinuxBridgeGetsNoMLD(t *testing.T) {
	h := withUplink(t, PortConfig{NoMLDCause: "a bridge is behind it"}, nil)
	h.stir()

	isMLD := func(s sent) bool { return s.Port == 3 && s.Source.Is6() }
	h.expect(h.sentTo(3) > 0 && !slices.ContainsFunc(h.sent, isMLD), "%+v", h.sent)
	h.expect(slices.Contains(h.flood[domainKey{0, MLD}].Always, 3) && !h.floods(3), "%+v", h.flood)
}

func TestUplinkAwaitsNoQueryThatIsKeptFromIt(t *testing.T) {
	h := withUplink(t, PortConfig{Uplink: UplinkAlways}, noQuerier)
	h.hear(0, nobody, general(125*time.Second))
	h.flap(3)
	h.hear(0, nobody, general(125*time.Second))
	h.wait(12 * time.Second)
	h.expect(!h.warned("hosts beyond an uplink"), "%v", h.Warnings(h.now))
}
