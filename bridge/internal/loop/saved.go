package loop

import (
	"iter"
	"time"

	"snoopd/bridge/internal/static"
	"snoopd/snoop"
)

// Saved is what a restart needs, but for the memberships.
type Saved struct {
	Ports  []string
	VLANs  []snoop.SavedVLAN
	Static []static.Group
}

// Save returns the state.
func (l *Loop) Save() (saved Saved, err error) {
	err = l.do(func(now time.Time) {
		saved = Saved{VLANs: l.engine.SaveVLANs(now), Static: l.added}
		for _, p := range l.ports {
			saved.Ports = append(saved.Ports, p.Config.Name)
		}
	})
	return saved, err
}

// SaveGroups gives use the learned memberships, a page at a time.
func (l *Loop) SaveGroups(use func([]snoop.SavedGroup) error) error {
	return pages(l, func(now time.Time) iter.Seq[snoop.SavedGroup] { return l.engine.SaveGroups(now) }, use)
}

// Restore takes back saved state, before Run. Of saved.Ports it is known to miss nothing.
func (l *Loop) Restore(saved Saved, groups []snoop.SavedGroup) {
	_ = l.do(func(now time.Time) { // it cannot have stopped yet
		l.added = saved.Static
		l.syncStatic(now)
		l.engine.Restore(now, saved.VLANs, groups, saved.Ports)
	})
}
