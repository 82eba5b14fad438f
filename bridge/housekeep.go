package bridge

import (
	"maps"
	"slices"
	"sync"
	"time"

	"snoopd/snoop"
)

const (
	tidyEvery  = 2 * time.Second
	sweepEvery = 30 * time.Second
)

// housekeep does the slow, periodic work.
func (s *Switch) housekeep() {
	tidy, sweep := time.NewTicker(tidyEvery), time.NewTicker(sweepEvery)
	defer tidy.Stop()
	defer sweep.Stop()
	warned := s.announceWarnings(nil)
	for {
		select {
		case <-s.quit:
			return
		case <-tidy.C:
			s.loop.RetryMirror()
			s.ports.Review()
			warned = s.announceWarnings(warned)
		case <-sweep.C:
			s.events.Complain(s.stations.sweep(nil))
		case <-s.stations.due:
			s.events.Complain(s.stations.sweep(nil))
		}
	}
}

// notices are the warnings of the program around the switch.
type notices struct {
	mu    sync.Mutex
	texts map[string]string
}

// Warn has Status show a warning, in place of the last one with this key. An empty text ends that.
func (s *Switch) Warn(key, text string) {
	n := &s.notices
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

// announceWarnings makes an event of each warning that is not among known.
func (s *Switch) announceWarnings(known map[string]bool) map[string]bool {
	current := map[string]bool{}
	for _, w := range s.warnings(s.ports.Status()) {
		current[w.Key] = true
		if !known[w.Key] {
			s.events.Announce(snoop.EventWarning, "", w.Text)
		}
	}
	return current
}
