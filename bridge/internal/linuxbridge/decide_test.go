package linuxbridge

import (
	"net/netip"
	"strings"
	"testing"
	"time"
)

func TestDecide(t *testing.T) {
	const port = 2
	group := netip.MustParseAddr("232.1.1.1")
	source := netip.MustParseAddr("10.0.0.1")

	floods := Snooping{On: true}
	v2 := Snooping{On: true, Versions: [2]int{2, 1}, Queriers: [2]Querier{{Exists: true}}}
	v3 := v2
	v3.Versions = [2]int{3, 2}
	withRouter := v2
	withRouter.Routers = []Router{{Port: port, Expires: time.Minute}}

	auto := Member{Router: RouterAuto}
	anySource := Entry{Port: port, Expires: time.Minute}
	listsSources := Entry{Port: port, Include: true}

	for _, row := range []struct {
		name     string
		snooping Snooping
		member   Member
		entries  []Entry
		delivers bool
		says     string
	}{
		{"snooping off", Snooping{}, auto, nil, true, "mcast_snooping is off"},
		{"no querier", floods, auto, nil, true, "there is no querier"},
		{"mcast_flood off", floods, Member{NoFlood: true}, []Entry{anySource}, false, "mcast_flood is off"},
		{"proxy_arp", floods, Member{ProxyARP: true}, nil, false, "proxy_arp"},

		{"no entry", v2, auto, []Entry{{Port: port + 1}}, false, "has no entry"},
		{"an entry before mcast_flood off", v2, Member{NoFlood: true}, []Entry{anySource}, true, "expires in 60 s"},
		{"a permanent entry", v2, auto, []Entry{{Port: port, Permanent: true}}, true, "permanent"},
		{"mcast_max_groups", v2, Member{MaxGroups: 1}, []Entry{{Port: port, Source: source}}, false, "mcast_max_groups of 1"},

		{"a listed source", v3, auto, []Entry{listsSources, {Port: port, Source: source}}, true, "has an entry"},
		{"another source", v3, auto, []Entry{listsSources, {Port: port, Source: source.Next()}}, false, "leaves out this source"},
		{"a blocked source", v3, auto, []Entry{anySource, {Port: port, Source: source, Blocked: true}}, false, "leaves out"},

		{"a router port", withRouter, auto, nil, true, "router port"},
		{"mcast_router 0", withRouter, Member{Router: RouterNever}, nil, false, "has no entry"},
		{"mcast_router 2", v2, Member{Router: RouterAlways}, nil, true, "mcast_router 2"},
		{"promiscuous", v2, Member{Promiscuous: true}, nil, true, "promiscuous"},
	} {
		t.Run(row.name, func(t *testing.T) {
			key := GroupKey{Group: group}
			m := Multicast{Global: row.snooping, Groups: map[GroupKey][]Entry{key: row.entries}}

			got := m.Decide(port, row.member, Stream{GroupKey: key, Source: source})
			if got.Delivers != row.delivers || !strings.Contains(got.Reason, row.says) {
				t.Errorf("%+v", got)
			}
		})
	}
}

func TestBridgeFiltersIPv6LinkScopeButForAllNodes(t *testing.T) {
	m := Multicast{Global: Snooping{On: true, Queriers: [2]Querier{{Exists: true}, {Exists: true}}}}
	for group, want := range map[string]bool{"224.0.0.251": false, "ff02::1": false, "ff02::fb": true, "224.0.1.1": true} {
		if got := m.Filters(GroupKey{Group: netip.MustParseAddr(group)}); got != want {
			t.Errorf("%s: %v", group, got)
		}
	}
}
