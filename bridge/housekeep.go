package bridge

import (
	"time"

	"snoopd/fdb"
	"snoopd/snoop"
)

const (
	tidyEvery  = 5 * time.Second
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
			s.retry()
			warned = s.announceWarnings(warned)
		case <-sweep.C:
			s.complain(s.sweepMACs(nil))
		case <-s.sweepNow:
			s.complain(s.sweepMACs(nil))
		}
	}
}

// retry has another go at refused interfaces and at entries that the kernel had no room for.
func (s *Switch) retry() {
	for again := true; again; {
		if s.do(func(time.Time) { again = s.table.Retry() }) != nil {
			return
		}
	}
	s.admin.Lock()
	defer s.admin.Unlock()
	if len(s.refused) > 0 {
		clear(s.refused)
		_ = s.reconcile(s.cfg, false) // what fails is in s.refused again
	}
}

// announceWarnings makes an event of each warning that is not among known.
func (s *Switch) announceWarnings(known map[string]bool) map[string]bool {
	s.admin.Lock()
	defer s.admin.Unlock()
	current := map[string]bool{}
	for _, w := range s.warnings(s.counters()) {
		if current[w.Key] = true; !known[w.Key] {
			s.announce(snoop.EventWarning, "", w.Text)
		}
	}
	return current
}

// sweepMACs removes the stations that no longer count, and of the others those
// that visit, if not nil, selects.
func (s *Switch) sweepMACs(visit func(fdb.Station) (remove bool)) (err error) {
	kept, departed := int64(0), 0
	remove := func(st fdb.Station) bool {
		if !s.table.Settings().Current(st) {
			departed++
			return departed > maxDeparted || st.Age >= fdb.Ageing
		}
		if visit != nil && visit(st) {
			return true
		}
		kept++
		return false
	}
	if s.kernel != nil {
		err = s.kernel.Sweep(remove)
	} else {
		s.table.Sweep(time.Since(s.started), remove)
	}
	s.stations.Store(kept)
	return err
}
