package bridge

import (
	"maps"
	"slices"
	"sync"

	"snoopd/bridge/internal/reconcile"
	"snoopd/snoop"
)

// Warn has Status show a warning, in place of the last one with this key. An empty text ends that warning.
func (s *Switch) Warn(key, text string) { s.notices.set(key, text) }

// notices are the warnings that were given to Warn.
type notices struct {
	mu    sync.Mutex
	texts map[string]string // by key
}

func (n *notices) set(key, text string) {
	n.mu.Lock()
	defer n.mu.Unlock()

	if n.texts == nil {
		n.texts = map[string]string{}
	}
	n.texts[key] = text
}

func (n *notices) all() (out []snoop.Warning) {
	n.mu.Lock()
	defer n.mu.Unlock()

	for _, key := range slices.Sorted(maps.Keys(n.texts)) {
		if text := n.texts[key]; text != "" {
			out = append(out, snoop.Warning{Key: "notice/" + key, Text: text})
		}
	}
	return out
}

// warnings collects the warnings of every part of the switch.
func (s *Switch) warnings(interfaces reconcile.Status) []snoop.Warning {
	return slices.Concat(
		s.notices.all(),
		interfaces.Warnings,
		s.saver.Warnings(),
		s.stations.warnings(interfaces.NotLearned),
		s.role.warnings(),
	)
}

// announceWarnings makes an event of each warning whose key is not among announced, and returns the keys of all.
func (s *Switch) announceWarnings(announced map[string]bool) map[string]bool {
	current := map[string]bool{}
	for _, w := range s.warnings(s.ports.RoutineStatus()) {
		current[w.Key] = true
		if !announced[w.Key] {
			s.events.Announce(snoop.EventWarning, "", w.Text)
		}
	}
	return current
}
