package bridge

import (
	"net/netip"
	"slices"
	"time"

	"snoopd/bridge/internal/explain"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/loop"
	"snoopd/fdb"
	"snoopd/snoop"
)

// maxArrivals bounds the streams of one group that Explain follows to every port.
const maxArrivals = 64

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
	*Payload                    // Explain always sets it

	flow flow
}

// Fate is an Answer after a look at the traffic. Forwarded is what the forwarding table says,
// unless a Linux bridge drops the stream. Reason also covers the traffic that was seen.
type Fate struct {
	Answer
	VLAN     uint16 `json:"vlan"`
	Receives bool   `json:"receives"` // frames of one of the Streams go to the port
	Lossy    bool   `json:"lossy"`    // some frames of that stream do not

	// Cause is Reason as one of the keywords that the manual lists.
	Cause string `json:"cause"`
	// Membership is "joined", "other_sources", "refused" or "none", by the reports that snoopd has heard on the port.
	Membership string     `json:"membership"`
	Source     netip.Addr `json:"source"` // of the stream that this is about, if one arrived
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
	family := linuxbridge.FamilyOf(q.Group)
	obstacle := last.bridge.Obstacle(family)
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
		x.Ports = append(x.Ports, fateOf(port, a))
	}

	routers, err := s.role.upstreams(q.Group, routerVLANs(q, lookups, x.Streams))
	for _, router := range routers {
		x.Routers = append(x.Routers, explain.PastObstacle(router, last.bridge.ReportObstacle(family)))
	}
	return x, err
}

func fateOf(port string, a explain.Answer) Fate {
	return Fate{
		Answer:     answerOf(port, a),
		VLAN:       a.VLAN,
		Receives:   a.Receives,
		Lossy:      a.Lossy,
		Cause:      a.Keyword,
		Membership: string(a.Membership),
		Source:     a.Source,
	}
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
			stream := explain.Stream{Source: a.Source, VLAN: a.VLAN, Lookup: l.Lookup, Packets: a.flow.packetsFor(l.ID)}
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
