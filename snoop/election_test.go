package snoop

import (
	"net/netip"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"snoopd/igmp"
)

// same requires that two values are equal, unexported fields included.
func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()

	addresses := cmp.Comparer(func(a, b netip.Addr) bool { return a == b })
	if diff := cmp.Diff(want, got, addresses, cmp.AllowUnexported(identity{}, routerChange{}, resyncStep{})); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// runningElection returns an election that we have won at second 1 with the given address.
func runningElection(t *testing.T, address netip.Addr) *election {
	t.Helper()

	cfg := DefaultConfig().IGMP
	cfg.Address = address
	e := &election{family: IGMP}
	e.configure(cfg)

	result, _ := e.elect(time.Second)
	same(t, "the first election", result, startedQuerying)
	return e
}

func queryFrom(source netip.Addr, interval time.Duration) *igmp.Packet {
	return &igmp.Packet{Source: source, Message: general(interval)}
}

func TestElectionSaysWhatChanged(t *testing.T) {
	const now = 10 * time.Second
	own := addr("10.0.0.5")
	e := runningElection(t, own)
	p := &port{}

	e.heardQuery(now, p, queryFrom(addr("10.0.0.9"), 0), queryFacts{})
	result, _ := e.elect(now)
	same(t, "after a higher address", result, sameQuerier)

	e.heardQuery(now, p, queryFrom(routerA, 0), queryFacts{})
	result, previous := e.elect(now)
	same(t, "after a lower address", result, otherQuerierWon)
	same(t, "the previous winner", previous, identity{address: own, self: true})
	same(t, "the deadline", e.deadline(), now+oqpi)

	e.expire(now + oqpi)
	result, previous = e.elect(now + oqpi)
	same(t, "after its silence", result, tookOver)
	same(t, "the previous winner", previous, identity{address: routerA})

	e.configure(Protocol{Snooping: true})
	result, _ = e.elect(now + oqpi)
	same(t, "with our querier off", result, noQuerierLeft)
	same(t, "the deadline", e.deadline(), never)
}

func TestElectionSchedulesStartupQueries(t *testing.T) {
	e := runningElection(t, netip.Addr{})

	var got []time.Duration
	for range 3 {
		due := e.deadline()
		same(t, "a query before its time", e.takeGeneralQuery(due-1), false)
		same(t, "a query at its time", e.takeGeneralQuery(due), true)
		got = append(got, e.deadline()-due)
	}

	same(t, "the gaps", got, []time.Duration{125 * time.Second / 4, 125 * time.Second, 125 * time.Second})
}

func TestElectionAdoptsTheWinnersInterval(t *testing.T) {
	e := runningElection(t, netip.Addr{})
	same(t, "our own membership interval", e.membershipInterval(igmp.V3), gmi)

	e.heardQuery(2*time.Second, &port{}, queryFrom(routerA, 30*time.Second), queryFacts{})
	same(t, "the winner's", e.membershipInterval(igmp.V3), 80*time.Second)
}

func TestElectionNoticesARestart(t *testing.T) {
	e := runningElection(t, netip.Addr{})
	p := &port{}

	var got []bool
	for _, second := range []time.Duration{10, 70, 130, 140, 155} {
		_, isNew := e.heardQuery(second*time.Second, p, queryFrom(routerA, time.Minute), queryFacts{})
		got = append(got, isNew)
	}

	// It is first heard, keeps its interval twice, restarts, and sends a startup query.
	same(t, "new or restarted", got, []bool{true, false, false, true, false})
}
