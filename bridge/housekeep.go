package bridge

import "time"

const (
	reviewEvery = 2 * time.Second
	sweepEvery  = 30 * time.Second
)

// housekeep does the slow, periodic work: it reviews the interfaces, announces new warnings, and sweeps the MAC table.
func (s *Switch) housekeep() {
	review := time.NewTicker(reviewEvery)
	defer review.Stop()
	sweep := time.NewTicker(sweepEvery)
	defer sweep.Stop()

	announced := s.announceWarnings(nil)
	for {
		select {
		case <-s.quit:
			return
		case <-review.C:
			s.loop.RetryMirror()
			s.ports.Review()
			announced = s.announceWarnings(announced)
		case <-sweep.C:
			s.events.Warn(s.stations.sweep(nil))
		case <-s.stations.due:
			s.events.Warn(s.stations.sweep(nil))
		}
	}
}
