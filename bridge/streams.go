package bridge

import (
	"cmp"
	"slices"
	"sync"

	"snoopd/bridge/internal/datapath"
	"snoopd/fdb"
)

// watchers has the datapath count streams for as long as somebody wants them counted.
type watchers struct {
	from datapath.Readout

	mu    sync.Mutex
	count int
}

func forgetAll(fdb.Traffic) bool { return true }

func (w *watchers) add(n int) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.count += n
	w.from.Watch(w.count > 0)
	if w.count > 0 {
		return nil
	}
	return w.from.SweepTraffic(forgetAll)
}

// read returns the counts. When the table of them is full, it empties that.
func (w *watchers) read() (all []fdb.Traffic, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	err = w.from.SweepTraffic(func(t fdb.Traffic) bool {
		all = append(all, t)
		return false
	})
	if err == nil && len(all) >= fdb.MaxWatched {
		err = w.from.SweepTraffic(forgetAll)
	}
	return all, err
}

// Watch has every stream counted until stop is called. Nothing is counted while nobody watches.
func (s *Switch) Watch() (stop func()) {
	add := func(n int) { s.events.Complain(s.life.during(func() error { return s.watchers.add(n) })) }
	add(1)
	return sync.OnceFunc(func() { add(-1) })
}

// Streams returns the ports, and the streams counted under Watch, sorted. When
// the table of them is full it is emptied, and the counts start again.
func (s *Switch) Streams() (ports []string, streams []Stream, err error) {
	all, err := s.loop.Ports()
	if err != nil {
		return nil, nil, err
	}
	var counts []fdb.Traffic
	err = s.life.during(func() (err error) {
		counts, err = s.watchers.read()
		return err
	})
	ports, streams = []string{}, []Stream{}
	for _, p := range all {
		ports = append(ports, p.Config.Name)
	}
	names := namesByID(all)
	for _, t := range counts {
		st := Stream{VLAN: t.Key.VLAN, Ingress: names[t.Port], Ports: []string{}, Packets: t.Packets, Bytes: t.Bytes}
		st.Group, st.Source = t.Key.Addrs()
		egress := s.table.Route(t.Key).And(s.table.Settings().Reach(t.Port))
		for _, p := range all {
			if egress.Has(p.ID) {
				st.Ports = append(st.Ports, p.Config.Name)
			}
		}
		streams = append(streams, st)
	}
	slices.SortFunc(streams, Stream.compare)
	return ports, streams, err
}

func (a Stream) compare(b Stream) int {
	return cmp.Or(cmp.Compare(a.VLAN, b.VLAN), a.Group.Compare(b.Group),
		a.Source.Compare(b.Source), cmp.Compare(a.Ingress, b.Ingress))
}
