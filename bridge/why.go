package bridge

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"snoopd/bridge/internal/explain"
	"snoopd/bridge/internal/loop"
	"snoopd/fdb"
	"snoopd/snoop"
)

const (
	// sampleEvery is how often Explain reads the streams' counters while it waits for one to arrive.
	sampleEvery = 400 * time.Millisecond
	// maxArrivals bounds the streams of one group that Explain follows to every port.
	maxArrivals = 64
)

// Explanation is what becomes of a group's streams.
type Explanation struct {
	Looked  float64          `json:"looked_s"`
	Streams []Arrival        `json:"streams"` // the busiest first
	Notes   []string         `json:"notes"`   // on what may have kept a stream from being seen
	Routers []snoop.Upstream `json:"routers"`
	Ports   []Fate           `json:"ports"`
}

// Arrival is a stream that comes in.
type Arrival struct {
	VLAN             uint16     `json:"vlan"`
	Source           netip.Addr `json:"source"`
	Ingress          string     `json:"ingress"`
	PacketsPerSecond float64    `json:"packets_per_s"`
	BitsPerSecond    float64    `json:"bits_per_s"`

	flow flow
}

// Fate is an Answer after a look at the traffic. Forwarded is what the forwarding table says,
// unless a Linux bridge drops the stream. Reason also covers the traffic that was seen.
type Fate struct {
	Answer
	VLAN     uint16 `json:"vlan"`
	Receives bool   `json:"receives"` // frames of one of the Streams go to the port
	Lossy    bool   `json:"lossy"`    // some frames of that stream do not
}

// Why says for every port whether the table gives it a stream, and why. Without a source,
// a port counts as getting the stream if it gets the group from any source.
func (s *Switch) Why(q Question) ([]Answer, error) {
	if err := CheckStream(q.VLAN, q.Group, q.Source); err != nil {
		return []Answer{}, err
	}

	if err := s.life.during(s.role.refresh); err != nil {
		return []Answer{}, err
	}

	now := s.sampleSettings()
	lookups, err := s.lookUp(q, now)
	if err != nil {
		return []Answer{}, err
	}

	answers := make([]Answer, len(lookups))
	for i, l := range lookups {
		port := l.Egress.Name
		answers[i] = answerOf(port, explain.FromTables(l.Lookup, now.interfaceOf(l.ID, port)))
	}
	return answers, nil
}

// lookUp gathers, for every port, what the tables hold for a stream: snoopd's and a Linux bridge's.
func (s *Switch) lookUp(q Question, now sample) ([]loop.Lookup, error) {
	lookups, err := s.loop.LookUp(loop.Question(q))
	for i, l := range lookups {
		lookups[i].Bridge = now.bridge.Decide(fdb.KeyOf(l.VLAN, q.Group, q.Source), q.From, l.ID)
	}
	return lookups, err
}

func answerOf(port string, a explain.Answer) Answer {
	return Answer{Port: port, Forwarded: a.Forwarded, Reason: a.Sentence}
}

// Explain is Why after a look at the traffic, for at most this long. It is done sooner if a stream arrives.
func (s *Switch) Explain(q Question, longest time.Duration) (Explanation, error) {
	x := Explanation{
		Streams: []Arrival{},
		Notes:   []string{},
		Routers: []snoop.Upstream{},
		Ports:   []Fate{},
	}

	// A bad question fails here, before the wait.
	if _, err := s.Why(q); err != nil {
		return x, err
	}

	last, err := s.look(q, longest, &x)
	if err != nil {
		return x, err
	}

	lookups, err := s.lookUp(q, last)
	if err != nil {
		return x, err
	}

	streams := s.streamsByPort(q.Group, x.Streams, last)
	obstacle := last.bridge.Obstacle()
	for _, l := range lookups {
		port := l.Egress.Name
		iface := last.interfaceOf(l.ID, port)
		iface.Filter = obstacle

		a := explain.Why(explain.Facts{
			Asked:     l.Lookup,
			Interface: iface,
			VLANGiven: q.VLAN != 0,
			Looked:    longest > 0,
			Streams:   streams[port],
		})
		x.Ports = append(x.Ports, Fate{Answer: answerOf(port, a), VLAN: a.VLAN, Receives: a.Receives, Lossy: a.Lossy})
	}

	routers, err := s.role.upstreams(q.Group, routerVLANs(q, lookups, x.Streams))
	x.Routers = append(x.Routers, routers...)
	return x, err
}

// look watches the traffic until a stream in question arrives, or the time is up.
// It fills in x.Looked, x.Streams and x.Notes, and returns the last sample.
func (s *Switch) look(q Question, longest time.Duration, x *Explanation) (sample, error) {
	if longest <= 0 {
		return s.sampleSettings(), nil
	}

	stop := s.Watch()
	defer stop()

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
		if len(x.Streams) > 0 {
			return last, nil
		}
		if elapsed >= longest {
			x.Notes = append(x.Notes, explain.Notes(silence(q.Group, first, last))...)
			return last, nil
		}
	}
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
func silence(group netip.Addr, first, last sample) explain.Silence {
	facts := explain.Silence{Blindness: last.bridge.Blindness(fdb.KeyOf(0, group, netip.Addr{}))}
	for _, p := range last.ports {
		name := p.Config.Name
		frames := last.counters[name].Drops[fdb.DropVLAN] - first.counters[name].Drops[fdb.DropVLAN]
		facts.VLANDrops = append(facts.VLANDrops, explain.VLANDrops{Port: name, Frames: frames})
	}
	return facts
}

// streamsByPort looks up the busiest of the streams that arrived, and returns the facts by the egress port's name.
func (s *Switch) streamsByPort(group netip.Addr, arrived []Arrival, now sample) map[string][]explain.Stream {
	streams := map[string][]explain.Stream{}
	for _, a := range arrived[:min(len(arrived), maxArrivals)] {
		lookups, err := s.lookUp(Question{Group: group, Source: a.Source, VLAN: a.VLAN, From: a.Ingress}, now)
		if err != nil {
			continue // the ingress port has gone
		}

		for _, l := range lookups {
			stream := explain.Stream{VLAN: a.VLAN, Lookup: l.Lookup, Packets: a.flow.packetsFor(l.ID)}
			streams[l.Egress.Name] = append(streams[l.Egress.Name], stream)
		}
	}
	return streams
}

// routerVLANs returns the VLANs whose routers an Explanation lists. These are the VLANs where the group
// is joined. If there is none, or the question names a VLAN, they are the question's and the streams'.
func routerVLANs(q Question, lookups []loop.Lookup, arrived []Arrival) []uint16 {
	var vlans []uint16
	for _, l := range lookups {
		vlans = append(vlans, l.JoinedVLANs...)
	}

	if len(vlans) == 0 || q.VLAN != 0 {
		vlans = []uint16{q.VLAN}
		for _, a := range arrived {
			vlans = append(vlans, a.VLAN)
		}
	}

	slices.Sort(vlans)
	return slices.Compact(vlans)
}
