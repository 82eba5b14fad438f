package e2e

import (
	"slices"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

func generalQuery(c lab.Control) bool {
	return c.Kind == igmp.Query && !c.Group.IsValid() && c.Source.Is4()
}

func TestQuerierDies(t *testing.T) {
	inEachVersion(t, func(r *rig, version int) {
		h := r.add(4)
		r.force(version)
		router := h[3]
		d := r.start(quick).Settle()
		stop := r.every(time.Second, router, router.Query(addr("10.0.0.1"), time.Second))
		r.until("snoopd yields", func() bool { q := d.Status().Queriers[0]; return !q.Self && q.Address == addr("10.0.0.1") })
		check := h[1].Join(group).Follow(h[0].Stream(group))
		r.reaches(h[0], group, h[1], router)

		stop()
		r.until("snoopd takes over", func() bool { return d.Status().Queriers[0].Self })
		time.Sleep(2 * quickGMI)
		r.reaches(h[0], group, h[1])
		check()
	})
}

func TestElection(t *testing.T) {
	inShort(t)
	onAll(t, func(r *rig) {
		h := r.add(3)
		ours := addr("10.0.0.5")
		h[2].Tap()
		d := r.start(quick, "--querier-address", ours.String()).Settle()
		h[2].Send(h[2].Query(addr("0.0.0.0"), time.Minute))
		stop := r.every(time.Second, h[1], h[1].Query(addr("10.0.0.9"), time.Second))
		r.warns(d, "two or more IGMP queriers")
		st := d.Status()
		r.expect(st.Queriers[0].Self && st.Ports[1].Router && !st.Ports[2].Router, "a higher address and 0.0.0.0: %+v", st)
		stop()

		h[0].Send(h[0].Message(addr("10.0.0.1"), igmp.Message{Kind: igmp.Query, Version: igmp.V3, MaxResponse: time.Second,
			Robustness: 3, Interval: time.Minute}))
		r.until("the lower address wins", func() bool { return !d.Status().Queriers[0].Self })
		sent := func() int {
			return len(h[2].Tap().Controls(func(c lab.Control) bool { return generalQuery(c) && c.Source == ours }))
		}
		before := sent()
		h[2].Join(group)
		time.Sleep(2 * time.Second)
		m, _ := membership(d, "p2", group)
		r.expect(before > 0 && sent() == before && m.Expires > 150, "as non-querier: %d queries, then %d; %+v", before, sent(), m)
	})
}

func TestWithoutQuerier(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(4)
		h[1].Tap()
		receiver := h[1].Join(group)
		time.Sleep(200 * time.Millisecond)
		d := r.start(quick, "--querier=false")
		check := receiver.Follow(h[0].Stream(group))
		r.warns(d, "no querier")
		time.Sleep(2500 * time.Millisecond)
		r.reaches(h[0], group, h[1], h[2], h[3])
		r.because(d, "p2", true, "no IGMP querier", group.String())
		r.expect(len(h[1].Tap().Controls(generalQuery)) == 0, "snoopd sent a general query")

		if r.OnBridge() {
			r.Sh("ip link set br0 type bridge mcast_querier_interval 300") // or it would filter for minutes
		}
		stop := r.every(time.Second, h[3], h[3].Query(h[3].IP, time.Second))
		r.reaches(h[0], group, h[1], h[3])
		stop()
		r.reaches(h[0], group, h[1], h[2], h[3])
		time.Sleep(quickGMI)
		check()
	})
}

// bothWays checks streams between two sides, and that an idle host on each gets neither.
func bothWays(r *rig, left, right *lab.Host, idle ...*lab.Host) (check func()) {
	r.hosts = append([]*lab.Host{left, right}, idle...)
	checks := []func(){right.Join(group).Follow(left.Stream(group)), left.Join(ssm, right).Follow(right.Stream(ssm))}
	r.reaches(left, group, right)
	r.reaches(right, ssm, left)
	return func() { checks[0](); checks[1]() }
}

func TestTwoInARow(t *testing.T) {
	inEachVersion(t, func(r *rig, version int) {
		h := r.add(2)
		other := r.NewNet()
		far, ports := other.Hosts(2)
		far[0].ForceIGMP(version)
		r.Connect("up", other, "up")
		first := r.Run(append(r.ports, "up")...)
		second := other.Run(append(ports, "up")...)
		first.Settle()
		second.Settle()
		bothWays(r, h[0], far[0], h[1], far[1])()
	})
}

// The querier's next periodic query is minutes away.
func TestLateSwitchFindsTheQuerier(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(2)
		other := r.NewNet()
		far, ports := other.Hosts(2)
		r.Connect("up", other, "up")
		r.Run(append(r.ports, "up", "--querier-address", "10.0.0.1", "--query-interval", "600s")...).Settle()
		other.Run(append(ports, "up")...).Settle()
		bothWays(r, h[0], far[0], h[1], far[1])()
	})
}

func TestBesideLinuxBridge(t *testing.T) {
	inEachVersion(t, func(r *rig, version int) {
		h := r.add(2)
		other := r.NewNet()
		far, ports := other.Hosts(2)
		far[0].ForceIGMP(version)
		r.Connect("up", other, "up")
		r.ports = append(r.ports, "up")
		d := r.start(nil).Settle()
		other.Bridge(querierBridge+" mcast_igmp_version 3", append(ports, "up")...)
		other.AddAddress("br0", "10.0.0.1/16")
		other.SetUp("br0", true)
		r.until("the bridge is the querier", func() bool { return d.Status().Queriers[0].Address == addr("10.0.0.1") })
		check := bothWays(r, h[0], far[0], h[1], far[1])

		// Neither a link that comes up nor a second switch behind us may silence it.
		r.SetUp("p1", false)
		r.until("p1 is down", func() bool { return !d.Port("p1").Up }) // or the next wait could end before snoopd knows of the flap
		r.SetUp("p1", true)
		r.until("p1 is back", func() bool { return d.Port("p1").Up })
		if r.Datapath != "prune" { // where the query crosses our bridge, as it does without snoopd
			h[1].Send(h[1].Query(addr("0.0.0.0"), time.Minute))
		}
		time.Sleep(4 * time.Second)
		queries := func() int { return len(slices.DeleteFunc(h[0].Tap().Controls(generalQuery), anonymous)) }
		before := queries()
		r.until("the bridge still queries", func() bool { return queries() > before })
		check()
	})
}

func anonymous(c lab.Control) bool { return c.Source.IsUnspecified() }

// querierBridge queries every second. Its memberships outlast the 10 s that IGMPv1 hosts take.
const querierBridge = "mcast_querier 1 mcast_query_use_ifaddr 1 mcast_query_interval 100 mcast_startup_query_interval 100 " +
	"mcast_query_response_interval 50 mcast_last_member_interval 40 mcast_membership_interval 2200"
