package bridge

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"

	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/plan"
	"snoopd/bridge/internal/reconcile"
	"snoopd/fdb"
)

// refusingFor is how long a port counts as dropping frames after it last did.
const refusingFor = 2500 * time.Millisecond

// watchers has the datapath count streams for as long as somebody wants them counted.
type watchers struct {
	from    datapath.Readout
	table   *fdb.Table
	bridged *datapath.Bridged // nil for a switch of its own

	mu       sync.Mutex
	count    int
	flows    map[flowID]flow
	refusals map[string]refusals // by port
}

type flowID struct {
	key  fdb.GroupKey
	port int
}

// flow is a stream as it was last read.
type flow struct {
	fdb.Traffic
	route  fdb.PortSet // where the table sends it
	passed fdb.PortSet // where a Linux bridge let it get to since the reading before
	// stopped is where its last frames were sent and did not get to. That means something only in prune mode.
	stopped fdb.PortSet
}

type refusals struct {
	count uint64
	grew  time.Time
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
	w.flows, w.refusals = nil, nil
	_, _ = w.takePassed() // what stays does no harm
	return w.from.SweepTraffic(forgetAll)
}

// takePassed returns the ports that a Linux bridge has let each stream get to since the last call.
func (w *watchers) takePassed() (map[fdb.GroupKey]fdb.PortSet, error) {
	if w.bridged == nil {
		return nil, nil
	}
	return w.bridged.TakePassed()
}

// read returns the streams. When the table of them is full, it empties that.
func (w *watchers) read() (all []flow, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	err = w.from.SweepTraffic(func(t fdb.Traffic) bool {
		all = append(all, flow{Traffic: t, route: w.table.Route(t.Key).And(w.table.Settings().Reach(t.Port))})
		return false
	})
	if err != nil {
		return nil, err
	}
	passed, err := w.takePassed()
	before := w.flows
	w.flows = make(map[flowID]flow, len(all))
	for i := range all {
		f := &all[i]
		id := flowID{key: f.Key, port: f.Port}
		old, known := before[id]
		f.passed, f.stopped = passed[f.Key], old.stopped.And(f.route)
		if f.Packets != old.Packets {
			f.stopped = f.route.AndNot(f.passed).AndNot(old.passed) // a frame may be counted at one reading and pass at another
		}
		if known {
			f.stopped = f.stopped.And(old.route)
		}
		w.flows[id] = *f
	}
	if err == nil && len(all) >= fdb.MaxWatched {
		err = w.from.SweepTraffic(forgetAll)
	}
	return all, err
}

// refusing returns the ports whose interfaces have just dropped frames.
func (w *watchers) refusing(counters map[string]reconcile.Counters) map[string]bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	before, found := w.refusals, map[string]bool{}
	w.refusals = map[string]refusals{}
	for name, c := range counters {
		r, known := before[name]
		if known && c.Refused() > r.count {
			r.grew = time.Now()
		}
		r.count = c.Refused()
		w.refusals[name], found[name] = r, time.Since(r.grew) < refusingFor
	}
	return found
}

// Watch has every stream counted until stop is called. Nothing is counted while nobody watches.
func (s *Switch) Watch() (stop func()) {
	add := func(n int) { s.events.Complain(s.life.during(func() error { return s.watchers.add(n) })) }
	add(1)
	return sync.OnceFunc(func() { add(-1) })
}

// reading is the streams at one time, and what else decides their fate.
type reading struct {
	ports    []loop.Port
	flows    []flow
	counters map[string]reconcile.Counters
	refusing map[string]bool
	settings *fdb.Settings
	bridge   *plan.Bridging
}

func (s *Switch) read() (r reading, err error) {
	r.ports, err = s.loop.Ports()
	if err != nil {
		return r, err
	}
	err = s.life.during(func() (err error) {
		r.counters = s.ports.Status().Counters
		r.refusing = s.watchers.refusing(r.counters)
		r.flows, err = s.watchers.read()
		return err
	})
	r.settings, r.bridge = s.table.Settings(), s.ports.Summary().Bridge
	return r, err
}

// loss says what keeps frames of a stream from a port that the table sends it to, and whether it keeps all.
func (r *reading) loss(f flow, p loop.Port) (cause string, all bool) {
	switch mtu := r.settings.Ports[p.ID].MTU; {
	case f.Smallest > mtu:
		return fmt.Sprintf("its packets of %d bytes are too big for the port's MTU of %d", f.Smallest, mtu), true
	case r.bridge != nil && r.bridge.Unreached[p.Config.Name] != "" && f.stopped.Has(p.ID):
		return r.bridge.Unreached[p.Config.Name], true
	case r.bridge != nil && r.bridge.Obstacle != "" && f.stopped.Has(p.ID):
		return r.bridge.Obstacle + " drops its frames on the way", true
	case f.Largest > mtu:
		return fmt.Sprintf("its packets of up to %d bytes are too big for the port's MTU of %d", f.Largest, mtu), false
	case r.refusing[p.Config.Name]:
		return "the interface drops frames on their way out (tx_error)", false
	}
	return "", false
}

// Streams returns the ports, and the streams counted under Watch, sorted. When
// the table of them is full it is emptied, and the counts start again.
func (s *Switch) Streams() (ports []string, streams []Stream, err error) {
	r, err := s.read()
	if err != nil {
		return nil, nil, err
	}
	ports, streams = []string{}, []Stream{}
	for _, p := range r.ports {
		ports = append(ports, p.Config.Name)
	}
	names := namesByID(r.ports)
	for _, f := range r.flows {
		st := Stream{VLAN: f.Key.VLAN, Ingress: names[f.Port], Ports: []string{}, Losses: []Loss{}, Packets: f.Packets, Bytes: f.Bytes}
		st.Group, st.Source = f.Key.Addrs()
		for _, p := range r.ports {
			if !f.route.Has(p.ID) {
				continue
			}
			cause, all := r.loss(f, p)
			if cause != "" {
				st.Losses = append(st.Losses, Loss{Port: p.Config.Name, Cause: cause})
			}
			if !all {
				st.Ports = append(st.Ports, p.Config.Name)
			}
		}
		streams = append(streams, st)
	}
	slices.SortFunc(streams, Stream.compare)
	return ports, streams, nil
}

func (a Stream) compare(b Stream) int {
	return cmp.Or(cmp.Compare(a.VLAN, b.VLAN), a.Group.Compare(b.Group),
		a.Source.Compare(b.Source), cmp.Compare(a.Ingress, b.Ingress))
}
