package reconcile

import (
	"cmp"
	"maps"
	"slices"

	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
)

const (
	// lastingDropReviews is how many reviews in a row must find more XDP frames dropped for a port to be moved to tc.
	lastingDropReviews = 2
	// linksInAReview is how many interfaces one review reads again. They take turns, so an idle switch's work is bounded.
	linksInAReview = 32
)

// Review looks for the changes that the kernel does not announce, and tries again whatever has failed.
func (m *Manager) Review() {
	m.mu.Lock()
	defer m.mu.Unlock()

	// Each of these must run, whatever the others find.
	found := []bool{m.forgetFailures(), m.reviewMachine(), m.reviewInterfaces(), m.reviewXDPDrops(), m.deps.Layout.Drifted()}
	if slices.Contains(found, true) {
		m.deps.Warn(newPass(m, afterEvent, m.cfg).run())
	}
}

// forgetFailures reports whether there is anything to try again.
func (m *Manager) forgetFailures() bool {
	failed := m.unfinished || len(m.failures) > 0
	clear(m.failures)

	for _, i := range m.ifaces {
		failed = failed || i.repair.paused
		i.repair.paused = false
	}
	return failed
}

func (m *Manager) reviewMachine() (changed bool) {
	before := m.machine
	m.machine = netdev.ObserveMachine()
	return m.machine != before
}

func (m *Manager) reviewInterfaces() (changed bool) {
	for name := range m.slots {
		if m.ifaces[name] == nil && m.deps.Links.RecheckAltName(name) {
			changed = true
		}
	}

	m.reviews++
	byTurn := slices.SortedFunc(maps.Values(m.ifaces), func(a, b *iface) int { return cmp.Compare(a.reviewed, b.reviewed) })
	for n, i := range byTurn {
		hasTurn := n < linksInAReview
		if hasTurn {
			i.reviewed = m.reviews
			changed = m.deps.Links.RecheckNIC(i.link.Index) || changed
		}

		found := i.inspection.Condition
		if !i.inspection.current || i.ProgramsDrifted(found) || (hasTurn && i.LinkDrifted(found)) {
			i.inspection.current = false
			changed = true
		}
	}
	return changed
}

// reviewXDPDrops notes the ports on which more XDP frames were dropped since the last review.
// A port that has reached lastingDropReviews stays there, until a reload.
func (m *Manager) reviewXDPDrops() (changed bool) {
	if m.plan.Path.Name != plan.XDP {
		return false
	}
	failures, err := m.deps.Programs.XDPFailures()
	if err != nil {
		m.deps.Warn(err)
		return false
	}

	for name, i := range m.ifaces {
		switch number := m.slots[name].number; {
		case failures[number] > m.xdpFailures[number]:
			i.xdp.dropReviews++
			changed = true
		case i.xdp.dropReviews < lastingDropReviews:
			i.xdp.dropReviews = 0
		}
	}
	m.xdpFailures = failures
	return changed
}
