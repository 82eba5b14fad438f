package bridge

import (
	"fmt"
	"sync"
	"time"

	"snoopd/bridge/internal/datapath"
	"snoopd/fdb"
	"snoopd/snoop"
)

// maxStale is how many stale entries of the MAC table are kept until they age out. A station that then turns
// up on another port is still seen to have moved, as when a migrated VM's old link goes down first.
const maxStale = 1024

// stations sweeps and counts the MAC table, which the datapath fills.
type stations struct {
	readout datapath.Readout
	table   *fdb.Table
	due     chan struct{} // holds a value while a sweep is wanted

	mu           sync.Mutex
	count        int    // of the stations at the last sweep
	overflows    uint64 // how often the table had no room for a station
	lastOverflow time.Time
}

func newStations(readout datapath.Readout, table *fdb.Table) *stations {
	return &stations{readout: readout, table: table, due: make(chan struct{}, 1)}
}

// sweepSoon requests a sweep, and never blocks.
func (s *stations) sweepSoon() {
	select {
	case s.due <- struct{}{}:
	default:
	}
}

// sweep removes stale entries, and shows the others to visit, which may be nil.
func (s *stations) sweep(visit func(fdb.Station) (remove bool)) error {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.count = 0
	stale := 0
	return s.readout.SweepStations(func(st fdb.Station) (remove bool) {
		if !s.table.Settings().Current(st) {
			stale++
			return stale > maxStale || st.Age >= fdb.Ageing
		}
		if visit != nil && visit(st) {
			return true
		}

		s.count++
		return false
	})
}

// warnings returns a warning if the MAC table was full within the ageing time.
// notLearned is the datapath's count of the frames whose source it had no room for.
func (s *stations) warnings(notLearned uint64) []snoop.Warning {
	s.mu.Lock()
	defer s.mu.Unlock()

	if notLearned > s.overflows {
		s.lastOverflow = time.Now()
	}
	s.overflows = notLearned

	if s.lastOverflow.IsZero() || time.Since(s.lastOverflow) >= fdb.Ageing {
		return nil
	}
	text := fmt.Sprintf("the limit of %d MAC addresses was reached; new ones are not learned, and frames to them flood",
		fdb.MaxStations)
	return []snoop.Warning{{Key: "macs", Text: text}}
}

func (s *stations) usage() snoop.Usage {
	s.mu.Lock()
	defer s.mu.Unlock()

	return snoop.Usage{Table: "macs", Used: s.count, Limit: fdb.MaxStations, Overflows: s.overflows}
}
