package bridge

import (
	"sync"
	"time"

	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/explain"
	"snoopd/bridge/internal/onbridge"
	"snoopd/bridge/internal/reconcile"
	"snoopd/fdb"
)

// droppingFor is how long an interface counts as dropping frames after it last dropped one.
const droppingFor = 2500 * time.Millisecond

// watchers has the datapath count streams for as long as somebody watches them.
type watchers struct {
	from  datapath.Readout
	table *fdb.Table
	// takePassed returns the ports that each stream has left a Linux bridge by since the last call. It may be nil.
	takePassed func() (map[fdb.GroupKey]fdb.PortSet, error)

	mu      sync.Mutex
	count   int
	flows   map[flowID]flow    // as last read
	txDrops map[string]txDrops // by port name
}

type flowID struct {
	key     fdb.GroupKey
	ingress int
}

// flow is the counters of a stream from one ingress port, and where the stream goes.
type flow struct {
	fdb.Traffic
	route fdb.PortSet // where the forwarding table sends it

	// These mean something only where a Linux bridge carries the stream.
	passed  fdb.PortSet // where its frames got to since the previous read
	stopped fdb.PortSet // where its latest frames were routed and did not get to
}

func (f flow) id() flowID { return flowID{key: f.Key, ingress: f.Port} }

// packetsFor returns what was seen of the stream's packets on their way to one port.
func (f flow) packetsFor(egress int) explain.Packets {
	return explain.Packets{Smallest: f.Smallest, Largest: f.Largest, Passed: f.passed.Has(egress), Stopped: f.stopped.Has(egress)}
}

// txDrops follows the count of the frames that an interface dropped on their way out.
type txDrops struct {
	count uint64
	grew  time.Time
}

// add changes the number of watchers by n. When the last one goes, the counts are dropped.
func (w *watchers) add(n int) error {
	w.mu.Lock()
	defer w.mu.Unlock()

	w.count += n
	w.from.Watch(w.count > 0)
	if w.count > 0 {
		return nil
	}

	w.flows = nil
	w.txDrops = nil
	_, _ = w.passed() // entries that stay after an error do no harm
	return w.resetCounters()
}

func (w *watchers) resetCounters() error {
	return w.from.SweepTraffic(func(fdb.Traffic) (remove bool) { return true })
}

func (w *watchers) passed() (map[fdb.GroupKey]fdb.PortSet, error) {
	if w.takePassed == nil {
		return nil, nil
	}
	return w.takePassed()
}

// readFlows returns the streams. If the datapath's table of them is full, it empties that table.
func (w *watchers) readFlows(bridge *onbridge.View) ([]flow, error) {
	w.mu.Lock()
	defer w.mu.Unlock()

	var flows []flow
	err := w.from.SweepTraffic(func(t fdb.Traffic) (remove bool) {
		route := bridge.Route(t.Key, t.Port, w.table.Route(t.Key)).And(w.table.Settings().Reach(t.Port))
		flows = append(flows, flow{Traffic: t, route: route})
		return false
	})
	if err != nil {
		return nil, err
	}

	passed, err := w.passed()
	if err != nil {
		return nil, err
	}

	observed := bridge.Observed()
	current := make(map[flowID]flow, len(flows))
	for i := range flows {
		f := &flows[i]
		anyVLAN := f.Key
		anyVLAN.VLAN = 0

		f.passed = passed[anyVLAN]
		f.stopped = w.stoppedPorts(*f).And(observed)
		current[f.id()] = *f
	}
	w.flows = current

	if len(flows) >= fdb.MaxWatched {
		return flows, w.resetCounters()
	}
	return flows, nil
}

// stoppedPorts compares a flow with its previous read, to find the ports that its latest frames did not get to.
func (w *watchers) stoppedPorts(f flow) fdb.PortSet {
	old, known := w.flows[f.id()]

	stopped := old.stopped.And(f.route)
	if f.Packets != old.Packets {
		// A frame may be counted at one read, and be seen to pass at another.
		stopped = f.route.AndNot(f.passed).AndNot(old.passed)
	}

	// A port that came into the route since the previous read may not have been sent a frame yet.
	if known {
		stopped = stopped.And(old.route)
	}
	return stopped
}

// dropping reports, by port name, whether the interface has just dropped frames on their way out.
func (w *watchers) dropping(counters map[string]reconcile.Counters) map[string]bool {
	w.mu.Lock()
	defer w.mu.Unlock()

	current := map[string]txDrops{}
	dropping := map[string]bool{}
	for name, c := range counters {
		drops, known := w.txDrops[name]
		if known && c.Refused() > drops.count {
			drops.grew = time.Now()
		}
		drops.count = c.Refused()

		current[name] = drops
		dropping[name] = time.Since(drops.grew) < droppingFor
	}

	w.txDrops = current
	return dropping
}
