package bridge

import (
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
