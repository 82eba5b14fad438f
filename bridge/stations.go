package bridge

import (
	"fmt"
	"sync"
	"time"

	"snoopd/bridge/internal/datapath"
	"snoopd/fdb"
	"snoopd/snoop"
)

// maxDeparted is how many forgotten stations are kept until they age, so that one
// that turns up on another port counts as a move. A migrated VM's old link goes first.
const maxDeparted = 1024

// stations looks after the MAC table, which the datapath fills.
type stations struct {
	from  datapath.Readout
	table *fdb.Table
	due   chan struct{} // a sweep is

	mu         sync.Mutex
	count      int    // at the last sweep
	overflows  uint64 // times that the table turned a station away
	overflowed time.Time
}

func newStations(from datapath.Readout, table *fdb.Table) *stations {
	return &stations{from: from, table: table, due: make(chan struct{}, 1)}
}

func (s *stations) sweepSoon() {
	select {
	case s.due <- struct{}{}:
	default:
	}
}

// sweep removes the stations that no longer count, and of the others those that
// visit, if not nil, selects.
func (s *stations) sweep(visit func(fdb.Station) (remove bool)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.count = 0
	departed := 0
	return s.from.SweepStations(func(st fdb.Station) bool {
		if !s.table.Settings().Current(st) {
			departed++
			return departed > maxDeparted || st.Age >= fdb.Ageing
		}
		if visit != nil && visit(st) {
			return true
		}
		s.count++
		return false
	})
}

// warnings takes the datapath's count of the stations that were turned away.
func (s *stations) warnings(notLearned uint64) []snoop.Warning {
	s.mu.Lock()
	defer s.mu.Unlock()
	if notLearned > s.overflows {
		s.overflowed = time.Now()
	}
	s.overflows = notLearned
	if s.overflowed.IsZero() || time.Since(s.overflowed) >= fdb.Ageing {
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
