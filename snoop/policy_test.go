package snoop

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"snoopd/igmp"
)

func prefixes(list ...string) (out []netip.Prefix) {
	for _, s := range list {
		out = append(out, netip.MustParsePrefix(s))
	}
	return out
}

func refusal(v Verdict) string {
	for why, n := range v.Refused {
		if n > 0 {
			return Refusal(why).Name()
		}
	}
	return "none"
}

func TestAllowAndDeny(t *testing.T) {
	h := underRouter(t, func(c *Config) { c.MLD.SnoopLinkScope = true })
	h.report(igmp.ToExclude, "")
	h.hear(0, hostAddr(1), v3(igmp.ToExclude, addr("239.1.1.2"), nil))
	h.SetPort(h.now, 0, PortConfig{Name: "p0", Allow: prefixes("239.1.0.0/16"), Deny: prefixes("239.1.1.1/32")})
	h.sends(2*time.Second, 0, "relay query relay query")
	h.expect(len(h.table) == 1 && !h.floods(0), "after the change: %v", h.table)
	for g, want := range map[string]string{
		"239.1.1.1": "denied", "239.1.1.2": "none", "239.2.0.1": "not_allowed", "ff15::1": "not_allowed", "ff02::1:3": "none",
	} {
		from := map[bool]netip.Addr{true: hostAddr(1), false: addr("fe80::1")}[addr(g).Is4()]
		v := h.hear(0, from, v3(igmp.ToExclude, addr(g), nil))
		h.expect(refusal(v) == want && (len(v.To) > 0) == (want == "none"), "%s: %+v", g, v)
	}
	h.SetPort(h.now, 0, PortConfig{Name: "p0", MaxGroups: 1})
	v := h.report(igmp.ToExclude, "")
	h.expect(refusal(v) == "max_groups" && len(v.To) == 1, "past the limit the router must still hear it: %+v", v)
}

func TestDefences(t *testing.T) {
	join, leave := v3(igmp.ToExclude, group, nil), igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: group}
	v1Query := igmp.Message{Kind: igmp.Query, Version: igmp.V1}
	alert, v1, v2 := Protocol{RequireRouterAlert: true}, Protocol{IgnoreV1: true}, Protocol{IgnoreV2: true}
	subnet := Protocol{ReportSubnets: prefixes("10.0.1.0/24")}
	for i, c := range []struct {
		Protocol
		from netip.Addr
		igmp.Message
		want string
	}{
		{alert, routerA, join, "no_router_alert"}, {alert, routerA, oldReport(igmp.V1, group), "no_router_alert"},
		{alert, routerA, general(0), "no_router_alert"}, {alert, routerA, v1Query, "none"}, {alert, routerA, hello, "none"},
		{v1, routerA, v1Query, "ignored_version"}, {v1, routerA, leave, "none"},
		{v2, routerA, leave, "ignored_version"}, {v2, routerA, join, "none"},
		{subnet, routerA, join, "report_subnet"}, {subnet, routerA, leave, "report_subnet"}, {subnet, routerA, general(0), "none"},
		{subnet, nobody, join, "none"}, {subnet, hostAddr(1), join, "none"},
	} {
		h := resynced(t, func(cfg *Config) {
			p := &cfg.IGMP
			p.RequireRouterAlert, p.IgnoreV1, p.IgnoreV2, p.ReportSubnets = c.RequireRouterAlert, c.IgnoreV1, c.IgnoreV2, c.ReportSubnets
		})
		h.seen = nil
		v := h.receive(0, igmp.Packet{Source: c.from, Message: c.Message})
		h.expect(refusal(v) == c.want && (len(v.To) > 0) == (c.want == "none"), "case %d: %+v", i, v)
		h.expect(c.want == "none" || len(h.seen) == 1 && h.seen[0].Kind == EventRefused && !h.warned("guard"),
			"case %d: %+v", i, h.seen)
	}
}

func TestRouterGuard(t *testing.T) {
	h := underRouter(t, nil)
	h.SetPort(h.now, 3, PortConfig{Name: "p3", Router: RouterNever})
	h.routersAre("")
	h.expect(h.Queriers(h.now)[0].Self, "the querier there still counts")
	for _, m := range []igmp.Message{general(0), hello, advertisementOf(proxyRobustness)} {
		h.expect(refusal(h.hear(3, routerA, m)) == "router_guard", "%v passed", m.Kind)
	}
	for _, m := range []igmp.Message{{Kind: igmp.Solicitation}, {Kind: igmp.Other}} {
		h.goesTo(h.hear(3, routerA, m), 0, 1, 2)
	}
	h.quiet().hear(3, routerA, v3(igmp.ToExclude, bridgesGroup[IGMP], nil))
	h.expect(!h.floods(3) && h.warned("p3: the router guard refused 3 queries"), "%v", h.Warnings(h.now))
	h.expect(strings.Contains(h.Explain(h.now, 3, 0, group, netip.Addr{}).Member, "router 10.0.0.1 was refused here"),
		"not explained")
	h.wait(warnFor)
	h.expect(len(h.Warnings(h.now)) == 0, "%v", h.Warnings(h.now))
}

func TestStrictSSM(t *testing.T) {
	h := resynced(t, func(c *Config) { c.IGMP.SSMStrict, c.MLD.SSMStrict = true, true })
	for g, refused := range map[string]bool{
		"232.1.1.1": true, "231.1.1.1": false, "233.1.1.1": false,
		"ff35::1": true, "ff3e::8000:1": true, "ff15::1": false, "ff75::1": false, "ff35:100::1": false, "ff35:40::1": false,
	} {
		from := map[bool]netip.Addr{true: hostAddr(1), false: addr("fe80::1")}[addr(g).Is4()]
		h.expect((refusal(h.hear(0, from, v3(igmp.ToExclude, addr(g), nil))) == "ssm_strict") == refused, "%s", g)
		h.expect(refusal(h.hear(0, from, v3(igmp.Allow, addr(g), []netip.Addr{from}))) == "none", "%s with a source", g)
	}
}

func TestSSMMap(t *testing.T) {
	h := resynced(t, nil)
	cfg := DefaultConfig()
	cfg.SSMMaps = []SSMMap{
		{prefixes("239.1.0.0/16")[0], sources("ca")}, {prefixes("239.0.0.0/8")[0], sources("b")},
		{prefixes("232.0.0.0/8")[0], sources("e")},
	}
	h.Configure(h.now, cfg)
	h.sends(2*time.Second, 0, "claim query claim query")
	h.report(igmp.ToExclude, "b")
	h.is("IN a=270 c=270")
	h.old(igmp.Report, igmp.V2)
	h.report(igmp.Block, "c")
	h.is("IN a=270 b=270 c=2")
	h.expect(strings.Contains(h.Explain(h.now, 0, 0, group, netip.Addr{}).Member, "ssm_map"), "not explained")
}

func TestVLANs(t *testing.T) {
	no := false
	h := resynced(t, func(c *Config) {
		c.VLANs = []VLAN{{ID: 10, IGMP: Override{Address: ours}, MLD: Override{Querier: &no}}, {ID: 20, IGMP: Override{Snooping: &no}}}
	})
	h.SetPort(h.now, 0, PortConfig{Name: "p0", VLAN: 10})
	h.SetPort(h.now, 1, PortConfig{Name: "p1", Tagged: []uint16{20, 30}})
	in := func(port Port, vlan uint16) Verdict {
		v := h.Receive(h.now, &Input{Port: port, VLAN: vlan,
			Packet: igmp.Packet{Source: hostAddr(1), Message: v3(igmp.ToExclude, group, nil)}})
		h.drain()
		return v
	}
	h.goesTo(in(0, 0))
	h.goesTo(in(1, 10))
	h.goesTo(in(7, 10))
	h.goesTo(in(1, 20), 2, 3)
	h.goesTo(in(0, 10), 2, 3)
	h.expect(len(h.table) == 1 && !h.flood[domainKey{20, IGMP}].Snooping && h.flood[domainKey{10, MLD}].FloodAll,
		"%v, %v", h.table, h.flood)
	outside := h.flood[domainKey{30, IGMP}].Outside
	h.expect(len(outside) == 1 && outside[0] == 0, "outside VLAN 30: %v", outside)
	h.expect(h.warned("VLAN 10: no querier is heard for MLD") && h.Queriers(h.now)[2].Address == ours, "%+v", h.Queriers(h.now))
	h.expect(h.Explain(h.now, 1, 20, group, netip.Addr{}).Always == "flooded: IGMP snooping is off", "VLAN 20")
	h.expect(strings.Contains(h.Explain(h.now, 2, 40, group, netip.Addr{}).Always, "heard on VLAN 40 yet"), "VLAN 40")
}

func TestAdmitsAll(t *testing.T) {
	mldMap := []SSMMap{{Groups: prefixes("ff3e::/32")[0]}}
	for name, c := range map[string]struct {
		cfg  Config
		port PortConfig
		want bool
	}{
		"no settings":          {want: true},
		"the default limit":    {port: PortConfig{MaxGroups: DefaultMaxGroups}, want: true},
		"settings of MLD":      {cfg: Config{MLD: Protocol{SSMStrict: true}, SSMMaps: mldMap}, want: true},
		"ssm_map":              {cfg: Config{SSMMaps: []SSMMap{{Groups: prefixes("232.0.0.0/8")[0]}}}},
		"ssm_strict":           {cfg: Config{IGMP: Protocol{SSMStrict: true}}},
		"require_router_alert": {cfg: Config{IGMP: Protocol{RequireRouterAlert: true}}},
		"report_subnets":       {cfg: Config{IGMP: Protocol{ReportSubnets: prefixes("10.0.0.0/8")}}},
		"version 1 ignored":    {cfg: Config{IGMP: Protocol{IgnoreV1: true}}},
		"version 2 ignored":    {cfg: Config{IGMP: Protocol{IgnoreV2: true}}},
		"max_groups":           {port: PortConfig{MaxGroups: 1}},
		"allow":                {port: PortConfig{Allow: prefixes("239.0.0.0/8")}},
		"deny":                 {port: PortConfig{Deny: prefixes("239.0.0.0/8")}},
	} {
		if got := c.cfg.AdmitsAll(IGMP, &c.port); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
