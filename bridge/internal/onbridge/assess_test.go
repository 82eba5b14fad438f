package onbridge

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/bpf"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/loop"
	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/snoop"
)

var (
	group  = netip.MustParseAddr("239.1.1.1")
	host   = netip.MustParseAddr("10.0.0.2")
	readAt = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
)

const lifetime = 260 * time.Second

// evidence is a bridge's multicast table, and what snoopd has heard and sent. All of it is about eth1.
type evidence struct {
	*world
	table  *linuxbridge.Multicast
	ledger *ledger
}

type clue func(evidence)

func entry(e linuxbridge.Entry) clue {
	e.Port = eth1
	return func(ev evidence) { ev.table.Groups[subject{Group: group}] = []linuxbridge.Entry{e} }
}

func learned(ago time.Duration) clue { return entry(linuxbridge.Entry{Expires: lifetime - ago}) }

func routerPort(expires time.Duration) clue {
	return func(ev evidence) { ev.table.Global.Routers = []linuxbridge.Router{{Port: eth1, Expires: expires}} }
}

func heard(kind igmp.Kind, ago time.Duration) clue {
	in := &snoop.Input{Port: eth1}
	in.Source = host
	in.Kind = kind
	in.Group = group
	return func(ev evidence) { ev.ledger.Heard(readAt.Add(-ago), in) }
}

func queried(ago time.Duration, refused bool) clue {
	query := &snoop.Send{Port: eth1, Source: host, Message: igmp.Message{Kind: igmp.Query, Interval: time.Minute}}
	return func(ev evidence) { ev.ledger.Sent(readAt.Add(-ago), query, refused) }
}

func setting(c snoop.PortConfig) clue {
	c.Name = "eth1"
	return func(ev evidence) { ev.configure(c) }
}

func denied(prefix string) clue {
	return setting(snoop.PortConfig{Deny: []netip.Prefix{netip.MustParsePrefix(prefix)}})
}

func snoopingOff(ev evidence) { ev.table.Global.On = false }

func filterAhead(ev evidence) {
	ev.attached(eth1, bpf.Survey{Ingress: []bpf.Filter{{Name: "tc filter u32"}}})
}

// outcome says what eth1 gets of IPv4 beyond its joins.
func outcome(t *testing.T, clues []clue) string {
	inEffect := &current{}
	inEffect.Store(&layout{})

	ev := evidence{
		world:  newWorld(),
		ledger: newLedger(inEffect, func() {}),
		table: &linuxbridge.Multicast{
			ReadAt: readAt,
			Global: linuxbridge.Snooping{On: true, MembershipInterval: lifetime, QuerierInterval: lifetime},
			Groups: map[subject][]linuxbridge.Entry{},
		},
	}
	for _, add := range clues {
		add(ev)
	}

	_, l := ev.plan(t)
	found := assessor{
		layout:  l,
		table:   ev.table,
		engine:  loop.Tables{Snooped: [2]map[uint16]bool{{0: true}, {0: true}}},
		hearing: hearing{lastHeard: ev.ledger.lastHeard, dropsQueries: ev.ledger.dropsQueries},
	}.assess()

	var words []string
	for word, holds := range map[string]bool{
		"deaf":       found.exceptions[portFamily{eth1, fdb.IPv4}].deaf,
		"everything": found.overrides.Unfiltered[fdb.IPv4].Has(eth1),
		"router":     found.overrides.Routers[fdb.IPv4].Has(eth1),
		"eth2 too":   found.overrides.Unfiltered[fdb.IPv4].Has(eth2),
	} {
		if holds {
			words = append(words, word)
		}
	}
	for key := range found.overrides.Static {
		words = append(words, fmt.Sprint("static ", key.Group))
	}

	slices.Sort(words)
	return strings.Join(words, ", ")
}

func TestAssess(t *testing.T) {
	const (
		trimmed = ""
		deaf    = "deaf, everything"
		minute  = time.Minute
	)

	for _, row := range []struct {
		name  string
		clues []clue
		want  string
	}{
		{"an empty table", nil, trimmed},
		{"an entry that was heard", []clue{learned(minute), heard(igmp.Report, minute)}, trimmed},
		{"an entry that was left since", []clue{learned(minute), heard(igmp.Leave, 0)}, trimmed},
		{"an entry that was not heard", []clue{learned(minute)}, deaf},
		{"a renewal that was not heard", []clue{learned(0), heard(igmp.Report, minute)}, deaf},
		{"a permanent entry", []clue{entry(linuxbridge.Entry{Permanent: true})}, "static 239.1.1.1"},
		{"a row that the bridge has derived", []clue{entry(linuxbridge.Entry{Derived: true, Source: host})}, trimmed},

		{"a router that was heard", []clue{routerPort(lifetime), heard(igmp.Hello, 0)}, trimmed},
		{"a router that was not heard", []clue{routerPort(lifetime)}, "deaf, router"},
		{"mcast_router 2", []clue{routerPort(0)}, "router"},
		{"the router guard", []clue{routerPort(lifetime), setting(snoop.PortConfig{Router: snoop.RouterNever})}, trimmed},

		{"a policy allows the entry", []clue{learned(0), denied("239.9.0.0/16")}, "deaf, static 239.1.1.1"},
		{"a policy denies the entry", []clue{learned(0), denied("239.1.0.0/16")}, "deaf"},

		{"a filter, and a table to go by", []clue{filterAhead}, trimmed},
		{"a filter, and no table", []clue{filterAhead, snoopingOff}, deaf},

		{"a query that was dropped", []clue{queried(minute, true)}, deaf},
		{"and the next has left", []clue{queried(minute, true), queried(0, false)}, trimmed},
		{"and another querier has long taken over", []clue{queried(time.Hour, true)}, trimmed},
	} {
		t.Run(row.name, func(t *testing.T) {
			if got := outcome(t, row.clues); got != row.want {
				t.Errorf("got %q, want %q", got, row.want)
			}
		})
	}
}

func TestPeriodicQueryIsLeftToTheBridgeWhereItsOwnGoes(t *testing.T) {
	l := newLedger(&current{}, func() {})
	l.noteQuery(readAt, eth1, 0, fdb.IPv4)
	periodic := snoop.Send{Port: eth1, Source: host, Periodic: true, Message: igmp.Message{Interval: time.Minute}}

	for name, row := range map[string]struct {
		change func(*snoop.Send)
		after  time.Duration
		want   bool
	}{
		"the same port":        {func(*snoop.Send) {}, time.Minute, false},
		"the bridge has ended": {func(*snoop.Send) {}, time.Minute + 1, true},
		"another port":         {func(s *snoop.Send) { s.Port = eth2 }, 0, true},
		"another VLAN":         {func(s *snoop.Send) { s.VLAN = 10 }, 0, true},
		"another family":       {func(s *snoop.Send) { s.Source = netip.IPv6Loopback() }, 0, true},
		"a query for a cause":  {func(s *snoop.Send) { s.Periodic = false }, 0, true},
	} {
		out := periodic
		row.change(&out)
		if got := l.Allows(readAt.Add(row.after), &out); got != row.want {
			t.Errorf("%s: %v", name, got)
		}
	}
}
