package snoop

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/igmp"
)

func isJSON[T any](h *harness, value T, want string) {
	h.t.Helper()
	text, err := json.Marshal(value)
	got := strings.ReplaceAll(string(text), `"`, "")
	h.expect(err == nil && got == want, "got  %s\nwant %s", got, want)
}

func (h *harness) memberships(hosts bool) []Membership {
	return slices.SortedFunc(h.Memberships(h.now, hosts), Membership.Compare)
}

func TestMembershipViews(t *testing.T) {
	h := resynced(t, nil)
	h.hear(0, hostAddr(2), v3(igmp.ToExclude, group, sources("ab")))
	h.wait(10 * time.Second)
	h.report(igmp.Allow, "a")
	h.hear(1, addr("fe80::1"), oldReport(igmp.V2, addr("ff15::1")))
	h.SetStatic(h.now, 2, 0, group, Filter{Sources: sources("c")})
	all := h.memberships(true)
	isJSON(h, all[0], "{vlan:0,group:239.1.1.1,port:p0,mode:exclude,sources:[10.9.0.97],blocked:[10.9.0.98],version:3,"+
		"reporter:10.0.1.1,expires_s:270,static:false,hosts:["+
		"{address:10.0.1.1,mac:ff:ff:0a:00:01:01,mode:include,sources:[10.9.0.97],version:3,expires_s:270},"+
		"{address:10.0.1.2,mac:ff:ff:0a:00:01:02,mode:exclude,sources:[10.9.0.97,10.9.0.98],version:3,expires_s:260}]}")
	isJSON(h, all[1], "{vlan:0,group:239.1.1.1,port:p2,mode:include,sources:[10.9.0.99],blocked:[],version:3,"+
		"reporter:,expires_s:0,static:true,hosts:[]}")
	h.expect(all[2].Version == 1 && all[2].Hosts[0].Version == 1 && len(h.memberships(false)[0].Hosts) == 0, "%+v", all[2])
	isJSON(h, h.Usage(), "[{table:port_groups,used:1,limit:65536,overflows:0},{table:records,used:4,limit:524288,overflows:0},"+
		"{table:tracked_hosts,used:6,limit:524288,overflows:0}]")
	h.SetPort(h.now, 1, PortConfig{Name: "p1", MaxGroups: 4})
	h.expect(h.Usage()[0].Limit == 4 && h.Groups(2) == 1 && h.Groups(9) == 0, "%+v", h.Usage())
	h.wait(265 * time.Second)
	h.expect(len(h.memberships(true)[0].Hosts) == 1, "a host that stopped answering is shown")
	for range h.Memberships(h.now, false) {
		break
	}
}

func TestQuerierAndRouterViews(t *testing.T) {
	h := resynced(t, func(c *Config) { c.MLD.Version = igmp.V2 })
	h.SetPort(h.now, 0, PortConfig{Name: "p0", Router: RouterAlways})
	query := general(60 * time.Second)
	query.Robustness = 3
	h.hear(3, routerA, hello)
	h.hear(3, routerA, query)
	h.hear(3, routerA, v3(igmp.IsExclude, routersGroup[IGMP], nil))
	h.hear(2, routerB, igmp.Message{Kind: igmp.Advertisement})
	h.wait(5 * time.Second)
	isJSON(h, h.Queriers(h.now), "[{vlan:0,protocol:igmp,address:10.0.0.1,self:false,version:3,port:p3,robustness:3,"+
		"query_interval_s:60,expires_s:180,proxy:false},{vlan:0,protocol:mld,address:fe80::ffff:ffff:ffff:ffff,self:true,"+
		"version:1,port:,robustness:2,query_interval_s:125,expires_s:0,proxy:false}]")
	isJSON(h, h.Routers(h.now)[:3], "[{vlan:0,protocol:igmp,port:p0,learned:config,address:,expires_s:0},"+
		"{vlan:0,protocol:igmp,port:p2,learned:advertisement,address:10.0.0.2,expires_s:56.5},"+
		"{vlan:0,protocol:igmp,port:p3,learned:query,address:10.0.0.1,expires_s:180}]")
	h.hear(1, routerB, igmp.Message{Kind: igmp.Hello, Period: holdForever})
	for port, want := range []string{
		"router port, set by hand in the config or with --router-port",
		"router port, learned from a PIM hello from 10.0.0.2",
		"router port, learned from a router advertisement from 10.0.0.2; expires in 56 s",
	} {
		got := h.Explain(h.now, Port(port), 0, group, netip.Addr{}).Always
		h.expect(got == want, "p%d: %q", port, got)
	}
}

func TestRoutersOfAPortAreBounded(t *testing.T) {
	h := resynced(t, nil)
	for i, a := range manySources(0, 20) {
		h.hear(1, a, igmp.Message{Kind: igmp.Hello, Period: time.Duration(100-max(i-10, 10-i)) * time.Second})
		h.hear(2, a, general(125*time.Second))
	}
	d := h.domains[domainKey{}]
	h.expect(len(d.routers.learned[h.ports[1]]) == maxRouters, "%+v", d.routers)
	h.expect(len(d.election.queriers) == maxQueriers, "%d queriers", len(d.election.queriers))
	h.expect(h.Routers(h.now)[0].Expires == 100, "%+v", h.Routers(h.now))
}

func TestFloodingViews(t *testing.T) {
	h := resynced(t, func(c *Config) { c.MLD.Querier = false })
	h.flap(0)
	h.flap(2)
	h.Flush(h.now, func(id Port, _ uint16) bool { return id == 1 })
	h.StationMoved(h.now, 0, 0)
	h.StationMoved(h.now, 3, 0)
	isJSON(h, h.Flooding(), "[{vlan:0,protocol:igmp,ports:[p0,p2],reason:its link came up, and hosts have not had time to answer},"+
		"{vlan:0,protocol:igmp,ports:[p1],reason:its groups were flushed, and hosts have not had time to answer},"+
		"{vlan:0,protocol:mld,ports:[p0,p1,p2,p3],reason:there is no MLD querier, so memberships cannot be known}]")
	h.expect(strings.HasPrefix(h.Explain(h.now, 1, 0, group, netip.Addr{}).Always, "flooded: its groups were flushed"),
		"not explained")
	h = underRouter(t, noQuerier)
	h.flap(0)
	h.expect(strings.HasSuffix(h.Flooding()[0].Reason, "its hosts await the querier's next query"), "%+v", h.Flooding())
}

func (h *harness) explains(source string, wanted bool, want string) {
	h.t.Helper()
	var a netip.Addr
	if source != "" {
		a = sources(source)[0]
	}
	x := h.Explain(h.now, 0, 0, group, a)
	h.expect(x.Wanted == wanted && x.Member == want, "got %v, %q\nwant %v, %q", x.Wanted, x.Member, wanted, want)
}

func TestExplanations(t *testing.T) {
	h := resynced(t, nil)
	h.explains("", false, "nobody has joined")
	h.report(igmp.Allow, "abcde")
	const five = "10.0.1.1 joined for only 10.9.0.97, 10.9.0.98, 10.9.0.99, 10.9.0.100 and 1 more"
	h.explains("z", false, "source 10.9.0.122 is not in the list: "+five+"; expires in 270 s")
	h.expect(len(h.Explain(h.now, 0, 0, group, netip.Addr{}).Sources) == 5, "the sources are not listed")
	h.report(igmp.Block, "a")
	h.explains("a", true, five+"; a leave is being checked, and it expires in 2.0 s unless a host answers")
	h.report(igmp.ToExclude, "z")
	h.explains("z", false, "source 10.9.0.122 is blocked: 10.0.1.1 joined for every source but 10.9.0.122; expires in 270 s")
	h.old(igmp.Report, igmp.V2)
	h.SetStatic(h.now, 0, 0, group, Filter{Exclude: true})
	h.explains("", true,
		"static entry for any source; 10.0.1.2 joined for any source, one of 2 hosts, in IGMPv2 mode; expires in 270 s")
	h.SetStatic(h.now, 0, 0, group, Filter{})
	h.old(igmp.Leave, igmp.V2)
	h.wait(14 * time.Second)
	h.explains("", false, "10.0.1.2 left 12 s ago, and no other host answered the queries")
	h.SetPort(h.now, 0, PortConfig{Name: "p0", Deny: prefixes("239.0.0.0/8")})
	h.explains("", false, "joins are refused: the port's deny list covers the group")
	h.report(igmp.ToExclude, "")
	h.explains("", false, "the join of 10.0.1.1 was refused 0.0 s ago: the port's deny list covers the group")
	h.SetPort(h.now, 0, PortConfig{Name: "p0", Deny: prefixes("239.2.0.0/16")})
	h.joinAll(0, manyGroups(historyLen-1))
	h.explains("", false, "the join of 10.0.1.1 was refused 0.0 s ago: the port's deny list covers the group")
	h.joinAll(0, manyGroups(1))
	h.explains("", false, "nobody has joined")
	h.expect(h.Explain(h.now, 9, 0, group, netip.Addr{}).Member == "", "a port that does not exist")
}

func TestEvents(t *testing.T) {
	h := resynced(t, nil)
	h.seen = nil
	h.report(igmp.Allow, "a")
	h.report(igmp.Allow, "b")
	h.report(igmp.Block, "a")
	h.wait(3 * time.Second)
	h.hear(3, routerA, general(10*time.Second))
	h.hear(1, addr("fe80::1"), oldReport(igmp.V2, addr("ff15::1")))
	h.SetLink(h.now, 1, false, 1500)
	h.hear(2, routerB, hello)
	h.RemovePort(h.now, 2)
	h.wait(300 * time.Second)
	h.TopologyChange(h.now, 3)
	h.drain()
	var got []string
	for _, ev := range h.seen {
		got = append(got, fmt.Sprintf("%v %s %s %s%s: %s", ev.Time.Unix()-1e9, ev.Kind, ev.Port, ev.Mode,
			letters(ev.Sources), ev.Cause))
	}
	want := []string{
		"40 join p0 includea: IGMPv3 report",
		"40 change p0 includeab: IGMPv3 report",
		"42 change p0 includeb: left, and no other host answered the queries",
		"43 router p3 : learned from a general query (IGMP)",
		"43 querier p3 : its general query won the IGMP election",
		"43 join p1 exclude: MLDv1 report",
		"43 leave p1 : link went down",
		"43 router p2 : learned from a PIM hello (IGMP)",
		"43 router p2 : no longer a router port: port removed (IGMP)",
		"68 router p3 : no longer a router port: a general query was not repeated (IGMP)",
		"68 querier  : snoopd took over IGMP from 10.0.0.1",
		"310 expiry p0 : the host never answered a query",
		"343 topology p3 : a BPDU announced a topology change",
	}
	h.expect(slices.Equal(got, want), "events:\n%s", strings.Join(got, "\n"))
	h.expect(h.warned("p0: host 10.0.1.1 joined 239.1.1.1 and never answered"), "%v", h.Warnings(h.now))
}

func TestOnlyAHostThatWasQueriedIsCalledSilent(t *testing.T) {
	for name, c := range map[string]struct {
		setUp  func(*harness)
		silent bool
	}{
		"it answered once": {func(h *harness) {
			h.report(igmp.ToExclude, "")
			h.wait(125 * time.Second)
			h.report(igmp.IsExclude, "")
		}, false},
		"it only repeated its join": {func(h *harness) {
			h.report(igmp.IsExclude, "")
			h.wait(125 * time.Second)
			h.report(igmp.ToExclude, "")
		}, true},
		"another old host may have suppressed it": {func(h *harness) {
			h.old(igmp.Report, igmp.V2)
			for range 3 {
				h.hear(1, hostAddr(3), oldReport(igmp.V2, group))
				h.wait(125 * time.Second)
			}
		}, false},
		"an old host alone": {func(h *harness) { h.old(igmp.Report, igmp.V2) }, true},
	} {
		h := resynced(t, nil)
		c.setUp(h)
		h.wait(gmi)
		h.is("none")
		h.expect(h.warned("never answered") == c.silent, "%s: %v", name, h.Warnings(h.now))
	}
}

func TestQuerierWarnings(t *testing.T) {
	h := resynced(t, addressed)
	h.hear(1, addr("10.0.0.9"), general(125*time.Second))
	h.expect(len(h.Warnings(h.now)) == 0, "a loser gets no time to notice: %v", h.Warnings(h.now))
	h.wait(3 * time.Second)
	h.hear(1, addr("10.0.0.9"), general(125*time.Second))
	h.expect(h.warned("10.0.0.9 on p1 and snoopd"), "%v", h.Warnings(h.now))

	h = resynced(t, nil)
	for i := range 2 {
		h.expect(!h.warned("keeps changing"), "after %d changes", 2*i)
		h.hear(3, routerA, general(10*time.Second))
		h.wait(30 * time.Second)
	}
	h.expect(h.warned("keeps changing (3 times in 35 s)"), "%v", h.Warnings(h.now))
	h.wait(warnFor)
	h.expect(len(h.Warnings(h.now)) == 0, "%v", h.Warnings(h.now))
}

func TestHostsAreToldApart(t *testing.T) {
	h := fastLeave(resynced(t, nil))
	from := func(mac byte, a netip.Addr, typ igmp.RecordType) {
		h.Receive(h.now, &Input{MAC: [6]byte{5: mac}, Packet: igmp.Packet{Source: a, Message: v3(typ, group, nil)}})
		h.drain()
	}
	h.quiet()
	from(1, nobody, igmp.ToExclude)
	from(2, nobody, igmp.ToExclude)      // the same address at another MAC
	from(1, hostAddr(1), igmp.ToExclude) // the first now has its address
	from(1, hostAddr(2), igmp.ToExclude) // another address at that MAC, as with ipvlan
	from(2, nobody, igmp.ToInclude)
	from(1, hostAddr(1), igmp.ToInclude)
	h.expect(h.forwarded() == "abcde", "a host was taken for another")
	from(1, hostAddr(2), igmp.ToInclude)
	h.is("none")
}

func TestProxyWithoutAnAddressSpeaksOnlyForWhatHostsCannot(t *testing.T) {
	h := underRouter(t, func(c *Config) { c.IGMP.Proxy = true })
	h.goesTo(h.report(igmp.ToExclude, ""), 3)
	h.sends(2*time.Second, 3, "")
	h.SetStatic(h.now, 1, 0, group, Filter{Exclude: true})
	h.sends(2*time.Second, 3, "report report")
	h.expect(!h.Queriers(h.now)[0].Proxy && h.warned("needs a querier_address"), "%+v", h.Queriers(h.now))
}

func TestProxyWarnsUntilItHasARouter(t *testing.T) {
	h := resynced(t, func(c *Config) { c.IGMP.Proxy, c.IGMP.Address = true, ours })
	h.goesTo(h.report(igmp.ToExclude, ""))
	h.expect(h.warned("proxy has found no router"), "no warning")
	h.hear(3, otherSwitch, advertisementOf(proxyRobustness))
	h.expect(len(h.Warnings(h.now)) == 0, "%v", h.Warnings(h.now))
	h.goesTo(h.hear(2, routerA, v3(igmp.IsExclude, routersGroup[IGMP], nil)), 3)
	h.expect(strings.Contains(h.Explain(h.now, 3, 0, group, netip.Addr{}).Always, "that the proxy reports to"), "not explained")
}

func TestSavedState(t *testing.T) {
	h := resynced(t, nil)
	h.hear(3, routerA, igmp.Message{Kind: igmp.Query, Version: igmp.V2, MaxResponse: 5 * time.Second})
	h.hear(2, otherSwitch, advertisementOf(proxyRobustness))
	h.quiet().hear(1, hostAddr(1), oldReport(igmp.V1, group))
	h.old(igmp.Report, igmp.V2)
	h.SetStatic(h.now, 2, 0, group, Filter{Exclude: true})
	h.SetLink(h.now, 2, false, 1500)
	vlans := h.SaveVLANs(h.now)
	groups := slices.Collect(h.SaveGroups(h.now))
	isJSON(h, vlans, "[{vlan:0,queriers:[{address:10.0.0.1,port:p3,version:2,robustness:0,interval_ms:0,max_response_ms:5000,"+
		"expires:1000000295000}],routers:[{address:10.0.0.7,port:p2,learned:relay,expires:1000000316750},"+
		"{address:10.0.0.1,port:p3,learned:query,expires:1000000295000}],unsettled:[p2]},{vlan:0,mld:true,unsettled:[p2]}]")
	isJSON(h, groups, "[{group:239.1.1.1,port:p0,reporter:10.0.1.2,expires:1000000313000,v2:1000000313000},"+
		"{group:239.1.1.1,port:p1,reporter:10.0.1.1,expires:1000000313000,v1:1000000313000}]")

	restored := func(after time.Duration, change func(*Config)) *harness {
		next := newHarness(t, change)
		next.now = h.now.Add(after)
		fastLeave(next).Restore(next.now, vlans, groups, []string{"p0", "p1", "p2"})
		next.wait(0)
		return next
	}
	next := restored(10*time.Second, nil)
	next.routersAre("p2:relay p3:query")
	next.is("EX 260")
	all := next.memberships(false)
	next.expect(all[0].Version == 2 && all[1].Version == 1 && !next.floods(0) && !next.floods(1), "%+v", all)
	next.quiet().old(igmp.Leave, igmp.V2)
	next.is("EX 2") // the hosts were not saved, so the leave is checked

	next = restored(time.Hour, nil)
	next.routersAre("")
	next.is("EX 1.9") // it lasts until the hosts have answered
	next.expect(next.floods(2) && next.floods(3) && next.Queriers(next.now)[0].Self, "after an hour")
	next.expect(restored(0, noQuerier).floods(0), "it filters though it cannot ask for the joins that it missed")
	next.expect(len(restored(0, func(c *Config) { c.IGMP.Snooping = false }).table) == 0, "restored with snooping off")
}

func TestDamagedSavedStateIsLeftOut(t *testing.T) {
	h := newHarness(t, nil)
	h.SetPort(h.now, 1, PortConfig{Name: "p1", Router: RouterNever})
	h.SetPort(h.now, 2, PortConfig{Name: "p2", VLAN: 7})
	later, v6 := h.now.Add(time.Minute).UnixMilli(), addr("fe80::1")
	h.Restore(h.now, []SavedVLAN{{
		Queriers: []SavedQuerier{
			{Address: routerA, Port: "p0", Expires: later}, {Address: routerA, Port: "p0", Version: 4, Expires: later},
			{Address: routerA, Port: "p1", Version: 3, Expires: later}, {Address: v6, Port: "p0", Version: 3, Expires: later},
		},
		Routers: []SavedRouter{
			{routerA, "gone", "pim", later}, {routerA, "p2", "pim", later}, {routerA, "p0", "rumour", later},
			{Port: "p0", Learned: "pim", Expires: later},
		},
	}}, []SavedGroup{
		{Group: group, Port: "gone", Expires: later}, {Group: group, Port: "p2", Expires: later}, {Port: "p3", Expires: later},
		{VLAN: 5000, Group: group, Port: "p3", Expires: later}, {Group: routerA, Port: "p3", Expires: later},
		{Group: group, Port: "p0", Sources: []SavedSource{
			{sources("b")[0], later}, {sources("a")[0], later}, {sources("b")[0], later}, {sources("c")[0], 0}, {v6, later},
			{Expires: later},
		}},
		{Group: group, Port: "p0", Expires: later},
	}, nil)
	h.wait(0)
	h.routersAre("")
	h.is("IN a=60 b=60")
	h.expect(len(h.table) == 1 && h.Queriers(h.now)[0].Self, "%v", h.table)
}
