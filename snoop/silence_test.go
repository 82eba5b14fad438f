package snoop

import (
	"testing"
	"time"

	"snoopd/igmp"
)

func keeping(c *Config) { c.KeepSilentHosts = true }

func TestSilentHostKeepsItsGroup(t *testing.T) {
	for name, end := range map[string]func(*harness){
		"leave": func(h *harness) { h.report(igmp.ToInclude, "") },
		"link":  func(h *harness) { h.flap(0) },
		"flush": func(h *harness) { h.Flush(h.now, func(Port, uint16) bool { return true }) },
		"another host's answer": func(h *harness) {
			h.hear(0, hostAddr(2), v3(igmp.IsExclude, addr("239.2.2.2"), nil))
			h.wait(gmi)
		},
	} {
		h := resynced(t, keeping)
		h.report(igmp.ToExclude, "")
		h.wait(time.Hour)
		h.expect(h.forwarded() == "abcde" && h.warned("so snoopd keeps its groups"), "%s: %v", name, h.Warnings(h.now))

		end(h)
		h.wait(5 * time.Second)
		h.expect(h.forwarded() == "", "%s: it goes on", name)
	}
}

func TestSilentHostIsNamedBeforeItsLoss(t *testing.T) {
	h := resynced(t, nil)
	h.report(igmp.ToExclude, "")
	h.wait(110 * time.Second)
	h.expect(len(h.Warnings(h.now)) == 0, "before any query: %v", h.Warnings(h.now))

	h.wait(20 * time.Second)
	h.expect(h.warned("p0: host 10.0.1.1 joined 239.1.1.1 and never answered a query, so it loses the stream in") &&
		h.warned("ufw allow"), "%v", h.Warnings(h.now))

	h.report(igmp.IsExclude, "")
	h.expect(len(h.Warnings(h.now)) == 0, "after an answer: %v", h.Warnings(h.now))
}

func TestRepeatsOfAnOldJoinAreNoAnswer(t *testing.T) {
	h := newHarness(t, keeping) // whose first queries are out
	for range 2 {
		h.old(igmp.Report, igmp.V2)
		h.wait(5 * time.Second)
	}
	h.wait(time.Hour)
	h.expect(h.forwarded() == "abcde", "it was not kept")

	h = resynced(t, keeping)
	h.old(igmp.Report, igmp.V2)
	h.wait(120 * time.Second)
	h.old(igmp.Report, igmp.V2)
	h.empties()
}

func TestLeaveOnASilentPortSparesItsOtherHosts(t *testing.T) {
	h := resynced(t, keeping)
	h.report(igmp.ToExclude, "")
	h.hear(0, hostAddr(2), v3(igmp.Allow, group, sources("a")))
	h.wait(time.Hour)

	h.report(igmp.ToInclude, "")
	h.wait(time.Hour)
	h.expect(h.forwarded() == "a", "it gets %q", h.forwarded())
}

func TestSeedsEndWithThePortsFirstAnswer(t *testing.T) {
	h := newHarness(t, keeping)
	h.Seed(h.now, 0, 0, group, Filter{Sources: sources("ab")})
	h.wait(time.Hour)
	h.expect(h.forwarded() == "ab", "it gets %q", h.forwarded())

	h.hear(0, hostAddr(2), v3(igmp.IsExclude, addr("239.2.2.2"), nil))
	h.wait(3 * time.Second)
	h.expect(h.forwarded() == "", "after an answer it gets %q", h.forwarded())

	h.Seed(h.now, 0, 0, group, Filter{Exclude: true})
	h.is("none")

	h = newHarness(t, nil)
	h.Seed(h.now, 0, 0, group, Filter{Exclude: true})
	h.quiet().expect(h.forwarded() == "abcde", "without keep_silent_hosts it gets %q", h.forwarded())
	h.empties()
}

func TestHostThatHasLeftIsNotCalledSilent(t *testing.T) {
	for leaveAt := time.Duration(0); leaveAt <= 10*time.Second; leaveAt += 500 * time.Millisecond {
		for _, change := range []func(*Config){nil, noQuerier} {
			h := underRouter(t, change)
			h.report(igmp.ToExclude, "")
			h.wait(111 * time.Second)
			h.hear(3, routerA, general(125*time.Second))

			h.wait(leaveAt)
			h.report(igmp.ToInclude, "")
			h.wait(time.Minute)
			h.expect(!h.warned("never answered"), "it left after %v: %v", leaveAt, h.Warnings(h.now))
		}
	}
}

func TestHostThatAnswersOnAnotherPortIsNotSilent(t *testing.T) {
	h := resynced(t, keeping)
	h.hear(1, hostAddr(1), v3(igmp.ToExclude, group, nil))
	h.report(igmp.ToExclude, "") // an echo

	for range 500 {
		h.wait(time.Second)
		h.hear(1, hostAddr(1), v3(igmp.IsExclude, group, nil))
	}
	h.expect(h.forwarded() == "" && !h.warned("never answered"), "it gets %q: %v", h.forwarded(), h.Warnings(h.now))
}
