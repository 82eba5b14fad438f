package snoop

import (
	"testing"
	"time"
)

// runResync advances a port from deadline to deadline, and returns each step that did something, by its time.
func runResync(r *resync, p *port, mayQuery bool) map[instant]resyncStep {
	const mostSteps = 20

	steps := map[instant]resyncStep{}
	for n := 0; n < mostSteps && r.deadline() != never; n++ {
		now := r.deadline()
		if step := r.advance(now, p, mayQuery, resyncResponse); step != (resyncStep{}) {
			steps[now] = step
		}
	}
	return steps
}

func TestResyncQueriesTwiceAndEnds(t *testing.T) {
	const now = 10 * time.Second
	r := newResync()
	p := &port{}

	unknown := r.start(now, p, resyncRequest{need: needRouters, reason: "test", wait: resyncTime})
	same(t, "its listeners are unknown", unknown, true)
	same(t, "why it floods", r.floodReason(p), "test, and hosts have not had time to answer")

	same(t, "the steps", runResync(&r, p, true), map[instant]resyncStep{
		now:                         {round: true, solicit: true},
		now + 700*time.Millisecond:  {round: true, solicit: true},
		now + 1900*time.Millisecond: {finished: true},
	})
	same(t, "state is left", r.recent(p), false)
}

func TestResyncForReportsLeavesTheListenersKnown(t *testing.T) {
	const now = 10 * time.Second
	r := newResync()
	p := &port{}

	same(t, "its listeners are unknown", r.start(now, p, resyncRequest{need: needReports, wait: resyncTime}), false)
	same(t, "it floods", r.floods(p), false)
	same(t, "the steps", runResync(&r, p, true), map[instant]resyncStep{
		now:                        {round: true},
		now + 700*time.Millisecond: {round: true},
	})
}

func TestResyncWaitsForTheQuerierWhereItMayNotQuery(t *testing.T) {
	r := newResync()
	p := &port{}

	r.start(10*time.Second, p, resyncRequest{need: needFlood, reason: "test", queryForbidden: true})
	runResync(&r, p, false)
	same(t, "why it floods", r.floodReason(p), "test, and its hosts await the querier's next query")
	same(t, "it is unqueried", r.unqueried(p), true)

	r.heardOtherQuery(time.Minute, p, 10*time.Second)
	same(t, "the steps", runResync(&r, p, false), map[instant]resyncStep{70200 * time.Millisecond: {finished: true}})
	same(t, "it is unqueried", r.unqueried(p), false)
}

func TestResyncRoundsArePacedAfterABurst(t *testing.T) {
	r := newResync()
	p := &port{}

	var got []time.Duration
	now := 10 * time.Second
	for range 6 {
		r.start(now, p, resyncRequest{need: needReports})
		got = append(got, r.deadline()-now)
		now = r.deadline()
		r.advance(now, p, false, resyncResponse)
	}

	same(t, "the waits", got, []time.Duration{0, 0, 0, 0, resyncGap, resyncGap})
}
