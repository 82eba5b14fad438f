package snoop

import (
	"slices"
	"testing"
	"time"

	"snoopd/igmp"
)

func TestIsolatedHostsAreQueriedInTheQueriersPlace(t *testing.T) {
	h := resynced(t, nil)
	h.SetPort(h.now, 0, PortConfig{Name: "p0", Isolated: true})
	h.SetPort(h.now, 1, PortConfig{Name: "p1", Isolated: true})
	h.hear(0, addr("10.0.0.1"), general(125*time.Second))
	h.wait(125 * time.Second)
	h.take()

	start := h.now
	query := h.hear(0, addr("10.0.0.1"), general(125*time.Second))
	h.expect(slices.Equal(query.To, []Port{2, 3}), "the query goes to %v", query.To)
	h.wait(10 * time.Second)
	asked := slices.DeleteFunc(h.take(), func(s sent) bool { return s.Message.Kind != igmp.Query || s.Port != 1 })
	h.expect(len(asked) == 2 && asked[0].at.Equal(start), "p1 was sent %+v", asked)

	report := v3(igmp.ToExclude, addr("239.1.1.1"), nil)
	h.expect(len(h.hear(1, addr("10.0.0.11"), report).To) == 0, "a report crossed the isolation")
	h.expect(slices.Equal(h.hear(2, addr("10.0.0.12"), report).To, []Port{0}), "another port's report did not reach the querier")
}

func TestHostsThatAFirewallKeepsTheQueryFromAreQueried(t *testing.T) {
	h := resynced(t, nil)
	h.hear(0, routerA, general(125*time.Second))
	h.wait(125 * time.Second)
	h.take()

	query := h.Receive(h.now, &Input{
		Packet:    igmp.Packet{Source: routerA, Destination: allHosts[IGMP], RouterAlert: true, Message: general(125 * time.Second)},
		Unreached: func(p Port) bool { return p == 2 },
	})
	h.expect(slices.Equal(query.To, []Port{1, 3}), "the query goes to %v", query.To)

	h.wait(time.Millisecond)
	asked := h.take()
	h.expect(len(asked) == 1 && asked[0].Port == 2 && !asked[0].Periodic, "snoopd has sent %+v", asked)
}

func TestOwnTreeChangeQueriesEveryPortEvenSoonAfterABPDU(t *testing.T) {
	h := resynced(t, nil)
	start := h.now
	h.TopologyChange(h.now, 1)
	h.wait(500 * time.Millisecond)
	h.TreeChanged(h.now, 2)
	h.wait(20 * time.Second)
	got := h.generals(0, start)
	h.expect(len(got) == 4, "queries: %v", got)
}
