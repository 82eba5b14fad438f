package bridge

import (
	"cmp"
	"slices"
	"time"

	"snoopd/bridge/internal/explain"
	"snoopd/fdb"
)

const (
	// sampleEvery is how often a look reads the streams' counters.
	sampleEvery = 400 * time.Millisecond
	// meterFor is how long a look goes on for a stream whose loss it can measure.
	meterFor = 2 * time.Second
)

// look watches the traffic until a stream in question arrives, or the time is up.
// It fills in x.Looked, x.Streams and x.Notes, and returns the last sample.
func (s *Switch) look(q Question, longest time.Duration, x *Explanation) (sample, error) {
	if longest <= 0 {
		return s.sampleSettings(), nil
	}

	stop := s.Watch()
	defer stop()

	payloads, stopReading, err := s.lookAtPayloads(q.Group)
	if err != nil {
		return sample{}, err
	}
	defer stopReading()

	first, err := s.sampleTraffic()
	if err != nil {
		return sample{}, err
	}

	start := time.Now()
	var elapsed time.Duration
	for {
		time.Sleep(min(sampleEvery, longest-elapsed))
		last, err := s.sampleTraffic()
		if err != nil {
			return sample{}, err
		}

		elapsed = time.Since(start)
		x.Looked = elapsed.Round(10 * time.Millisecond).Seconds()
		x.Streams = arrivals(q, first, last, elapsed)
		for i := range x.Streams {
			x.Streams[i].Payload = new(payloadOf(x.Streams[i], payloads, first, last))
		}

		switch {
		case len(x.Streams) == 0 && elapsed >= longest:
			x.Notes = append(x.Notes, explain.Notes(silence(first, last))...)
			return last, nil
		case len(x.Streams) == 0:
		case x.Streams[0].Loss == nil || elapsed >= min(longest, meterFor):
			return last, nil
		}
	}
}

// payloadOf gives no loss for a stream of which the packet datapath may have dropped frames unread.
func payloadOf(a Arrival, payloads *payloadLook, first, last sample) Payload {
	p := payloads.of(a.flow)
	if last.counters[a.Ingress].Overruns > first.counters[a.Ingress].Overruns {
		p.Loss = nil
	}
	return p
}

// arrivals lists the streams in question whose counters grew between two samples, the busiest first.
func arrivals(q Question, first, last sample, elapsed time.Duration) []Arrival {
	before := map[flowID]flow{}
	for _, f := range first.flows {
		before[f.id()] = f
	}

	names := namesByID(last.ports)
	found := []Arrival{}
	for _, f := range last.flows {
		old := before[f.id()]
		if f.Packets < old.Packets { // the counters were reset
			old = flow{}
		}
		if f.Packets == old.Packets || !q.covers(f.Key, names[f.Port]) {
			continue
		}

		_, source := f.Key.Addrs()
		found = append(found, Arrival{
			VLAN:             f.Key.VLAN,
			Source:           source,
			Ingress:          names[f.Port],
			PacketsPerSecond: float64(f.Packets-old.Packets) / elapsed.Seconds(),
			BitsPerSecond:    8 * float64(f.Bytes-old.Bytes) / elapsed.Seconds(),
			flow:             f,
		})
	}

	slices.SortFunc(found, func(a, b Arrival) int {
		return cmp.Or(cmp.Compare(b.PacketsPerSecond, a.PacketsPerSecond), a.Source.Compare(b.Source))
	})
	return found
}

// covers reports whether a stream is one in question. A field that the question leaves out matches any.
func (q Question) covers(key fdb.GroupKey, ingress string) bool {
	group, source := key.Addrs()
	return group == q.Group &&
		(!q.Source.IsValid() || source == q.Source) &&
		(q.VLAN == 0 || key.VLAN == q.VLAN) &&
		(q.From == "" || ingress == q.From)
}

// silence gathers the facts about a look, between two samples, that saw no stream of the group.
func silence(first, last sample) explain.Silence {
	facts := explain.Silence{Blindness: last.bridge.Blindness()}
	for _, p := range last.ports {
		name := p.Config.Name
		frames := last.counters[name].Drops[fdb.DropVLAN] - first.counters[name].Drops[fdb.DropVLAN]
		facts.VLANDrops = append(facts.VLANDrops, explain.VLANDrops{Port: name, Frames: frames})
	}
	return facts
}
