package loop

import (
	"iter"
	"time"

	"snoopd/bridge/internal/static"
	"snoopd/snoop"
)

// Saved is the state that a restart needs, apart from the learned memberships.
type Saved struct {
	Ports  []string
	VLANs  []snoop.SavedVLAN
	Static []static.Group // those added while running
}

// Save returns the state to be saved.
func (l *Loop) Save() (Saved, error) {
	var saved Saved
	err := l.do(func(now time.Time) {
		saved = Saved{VLANs: l.engine.SaveVLANs(now), Static: l.addedStatic}
		for _, p := range l.ports {
			saved.Ports = append(saved.Ports, p.Config.Name)
		}
	})
	return saved, err
}

// SaveGroups gives use the learned memberships, a page at a time.
func (l *Loop) SaveGroups(use func([]snoop.SavedGroup) error) error {
	open := func(now time.Time) iter.Seq[snoop.SavedGroup] { return l.engine.SaveGroups(now) }
	return pages(l, open, use)
}

// Restore takes back saved state, before Run. saved.Ports lists the ports
// whose saved memberships are known to be complete, and which need no flooding.
func (l *Loop) Restore(saved Saved, groups []snoop.SavedGroup) {
	_ = l.do(func(now time.Time) { // before Run this cannot fail
		l.addedStatic = saved.Static
		l.syncStatic(now)
		l.engine.Restore(now, saved.VLANs, groups, saved.Ports)
	})
}
