package snoop

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"snoopd/igmp"
)

func manyGroups(n int) (out []netip.Addr) {
	for g := addr("239.2.0.0"); len(out) < n; g = g.Next() {
		out = append(out, g)
	}
	return out
}

func (h *harness) joinAll(port Port, groups []netip.Addr) {
	for _, g := range groups {
		h.hear(port, hostAddr(1), v3(igmp.IsExclude, g, nil))
	}
}

func everything(Port, uint16) bool { return true }

// turns runs the engine as a caller would, and returns the most changes that one call made.
func (h *harness) turns(d time.Duration) (most int) {
	for end := h.now.Add(d); ; {
		most = max(most, len(h.out.Changes))
		h.drain()
		due, ok := h.Deadline()
		if !ok || due.After(end) {
			return most
		}
		if due.After(h.now) {
			h.now = due
		}
		h.Advance(h.now)
	}
}

func TestLargeTablesGoAFewAtATime(t *testing.T) {
	off := DefaultConfig()
	off.IGMP.Snooping = false
	for name, event := range map[string]func(*harness){
		"flush":        func(h *harness) { h.Flush(h.now, everything) },
		"link down":    func(h *harness) { h.SetLink(h.now, 0, false, 1500) },
		"port removed": func(h *harness) { h.RemovePort(h.now, 0) },
		"another VLAN": func(h *harness) { h.SetPort(h.now, 0, PortConfig{Name: "p0", VLAN: 7}) },
		"snooping off": func(h *harness) { h.Configure(h.now, off) },
	} {
		h := resynced(t, nil)
		h.joinAll(0, manyGroups(5000))
		event(h)
		shown := len(slices.Collect(h.Memberships(h.now, false))) + len(slices.Collect(h.SaveGroups(h.now))) + h.Groups(0)
		most := h.turns(3 * time.Second)
		h.expect(shown == 0 && most < sweepAtOnce+10 && len(h.table) == 0,
			"%s: %d shown, %d at once, %d left", name, shown, most, len(h.table))
		h.empties()
	}
}

func TestFlushOfALargeTableChangesOnlyWhatIsNotReportedAgain(t *testing.T) {
	h, groups := resynced(t, nil), manyGroups(3000)
	h.joinAll(0, groups)
	h.expect(h.Flush(h.now, everything) == 3000 && h.Flush(h.now, everything) == 0, "miscounted")
	h.seen = nil
	x := h.Explain(h.now, 0, 0, groups[0], netip.Addr{})
	h.expect(x.Member == "the membership of 10.0.1.1 is about to go: flushed", "%+v", x)
	for some := range slices.Chunk(groups[:2000], 100) { // the answers take 6 s to arrive
		h.wait(300 * time.Millisecond)
		h.expect(h.floods(0) && len(h.seen) == 0, "while answers come in: %v", h.seen)
		h.joinAll(0, some)
	}
	h.wait(time.Second)
	h.expect(!h.floods(0) && len(h.table) == 2000 && len(h.seen) == 1000 && h.Groups(0) == 2000,
		"%d entries, %d events", len(h.table), len(h.seen))
	h.empties()
}

func TestAnswersCannotKeepAPortFloodedForEver(t *testing.T) {
	h := newHarness(t, nil)
	for i, some := range slices.Collect(slices.Chunk(manyGroups(101*60), 60)) {
		h.joinAll(0, some)
		h.joinAll(1, some[:1])
		h.wait(300 * time.Millisecond)
		h.expect(h.floods(0) == (i < 99) && h.floods(1) == (i < 6), "after %d answers", i+1)
	}
}

func TestSmallFlushIsAtOnce(t *testing.T) {
	h := exclude(t)
	h.hear(1, hostAddr(2), v3(igmp.ToExclude, group, nil))
	n := h.Flush(h.now, func(id Port, _ uint16) bool { return id == 0 })
	h.drain()
	h.expect(n == 1 && len(h.table) == 1 && h.floods(0) && !h.floods(1), "%d flushed, %v left", n, h.table)
}

func TestStaleRecordsMakeRoom(t *testing.T) {
	for _, portLimit := range []bool{true, false} {
		h := resynced(t, func(c *Config) {
			if !portLimit {
				c.Limits.Records, c.Limits.PortReserve = 2000, 0
			}
		})
		if portLimit {
			h.SetPort(h.now, 0, PortConfig{Name: "p0", MaxGroups: 2000})
		}
		h.joinAll(0, manyGroups(2000))
		h.expect(h.report(igmp.ToExclude, "").Refused != [NumRefusals]int{}, "it is not full")
		h.Flush(h.now, everything)
		h.expect(h.report(igmp.ToExclude, "").Refused == [NumRefusals]int{} && len(h.table) == 2000, "refused after the flush")
	}
}

func TestNumberOfARemovedPortComesBackClean(t *testing.T) {
	h := resynced(t, nil)
	h.joinAll(0, manyGroups(3000))
	h.joinAll(1, manyGroups(3000))
	h.SetStatic(h.now, 0, 0, group, Filter{Exclude: true})
	h.RemovePort(h.now, 0)
	h.SetLink(h.now, 1, false, 1500)
	h.SetPort(h.now, 0, PortConfig{Name: "new"})
	h.drain()
	const left = 3000 - sweepAtOnce // of p1
	h.expect(len(h.table) == left, "%d entries", len(h.table))
	h.SetLink(h.now, 1, true, 1500)
	h.wait(time.Second)
	h.expect(len(h.table) == left, "swept while its hosts were being asked")
	h.empties()
}

func TestGroupsThatFloodDoNotCount(t *testing.T) {
	for _, linkScope := range []bool{false, true} {
		h := resynced(t, func(c *Config) { c.MLD.Proxy, c.MLD.SnoopLinkScope = true, linkScope })
		h.SetPort(h.now, 0, PortConfig{Name: "p0", MaxGroups: 2})
		var refused []string
		for _, g := range []string{"ff02::1:ff00:1", "ff02::fb", "ff02::1:3", "ff15::1", "ff15::2", "ff12::1:ff00:2", "ff15::3"} {
			if h.hear(0, addr("fe80::1"), v3(igmp.ToExclude, addr(g), nil)).Refused[RefusedPortFull] > 0 {
				refused = append(refused, g)
			}
		}
		want := map[bool][]string{false: {"ff15::3"}, true: {"ff15::2", "ff15::3"}}[linkScope]
		h.expect(slices.Equal(refused, want), "with snoop_link_scope %v, refused %v", linkScope, refused)
		h.empties()
	}
}
