package bridge

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"snoopd/bridge/internal/loop"
	"snoopd/fdb"
	"snoopd/snoop"
)

const (
	// glance is how long Explain looks at a stream that it has found.
	glance = 400 * time.Millisecond
	// maxArrivals bounds the streams of one group that Explain follows to every port.
	maxArrivals = 64
)

// Explanation is what becomes of a group's streams.
type Explanation struct {
	Looked  float64          `json:"looked_s"`
	Streams []Arrival        `json:"streams"` // the busiest first
	Notes   []string         `json:"notes"`   // about what may have kept one from being seen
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

// Fate is an Answer, with what was seen. Forwarded stays the table's word, and Reason tells of both.
type Fate struct {
	Answer
	VLAN     uint16 `json:"vlan"`
	Receives bool   `json:"receives"` // frames of one of the Streams go there
	Lossy    bool   `json:"lossy"`    // but not all
}

// Why says for every port whether the table gives it a stream, and why. Without a source,
// a port counts as getting the stream if it gets the group from any source.
func (s *Switch) Why(q Question) ([]Answer, error) {
	rows, err := s.lookUp(q)
	answers := make([]Answer, len(rows))
	for i, row := range rows {
		answers[i] = Answer{Port: row.Port, Forwarded: row.Forwarded, Reason: row.Reason}
	}
	return answers, err
}

// lookUp adds to the loop's answers what is known of the interfaces.
func (s *Switch) lookUp(q Question) ([]loop.Answer, error) {
	if err := CheckStream(q.VLAN, q.Group, q.Source); err != nil {
		return nil, err
	}
	rows, err := s.loop.Why(loop.Question(q))
	outlook := s.ports.Summary()
	for i := range rows {
		row := &rows[i]
		if refusal := outlook.Refusals[row.Port]; refusal != "" {
			row.Reason += ": " + refusal
		}
		if b := outlook.Bridge; b != nil && b.Unreached[row.Port] != "" && row.Forwarded && q.From != b.Name {
			row.Forwarded, row.Reason = false, b.Unreached[row.Port]
		}
	}
	return rows, err
}

// Explain is Why after a look at the traffic, for at most this long. It is done sooner if a stream arrives.
func (s *Switch) Explain(q Question, longest time.Duration) (Explanation, error) {
	x := Explanation{Streams: []Arrival{}, Notes: []string{}, Routers: []snoop.Upstream{}, Ports: []Fate{}}
	rows, err := s.lookUp(q) // so that a bad question fails at once
	if err != nil {
		return x, err
	}
	var seen reading
	if longest > 0 {
		seen, err = s.look(q, longest, &x)
		if err == nil {
			rows, err = s.lookUp(q)
		}
	}
	if err != nil {
		return x, err
	}
	x.Ports = s.follow(q, rows, x.Streams, seen)
	var vlans []uint16
	for _, row := range rows {
		vlans = append(vlans, row.Joined...)
	}
	if len(vlans) == 0 || q.VLAN != 0 {
		vlans = []uint16{q.VLAN}
		for _, a := range x.Streams {
			vlans = append(vlans, a.VLAN)
		}
	}
	routers, err := s.loop.Upstreams(q.Group, slices.Compact(slices.Sorted(slices.Values(vlans))))
	x.Routers = append(x.Routers, routers...)
	return x, err
}

// look fills in what arrives, and returns the last reading.
func (s *Switch) look(q Question, longest time.Duration, x *Explanation) (reading, error) {
	defer s.Watch()()
	first, err := s.read()
	last := first
	for start, elapsed := time.Now(), time.Duration(0); err == nil && len(x.Streams) == 0 && elapsed < longest; {
		time.Sleep(min(glance, longest-elapsed))
		last, err = s.read()
		elapsed = time.Since(start)
		x.Looked, x.Streams = elapsed.Round(10*time.Millisecond).Seconds(), arrivals(q, first, last, elapsed)
	}
	if len(x.Streams) > 0 || err != nil {
		return last, err
	}
	for _, p := range last.ports {
		name := p.Config.Name
		if n := last.counters[name].Drops[fdb.DropVLAN] - first.counters[name].Drops[fdb.DropVLAN]; n > 0 {
			x.Notes = append(x.Notes, fmt.Sprintf("%s dropped %d frames meanwhile, of a VLAN that it is not in", name, n))
		}
	}
	if last.bridge != nil && last.settings.AlwaysFloods(fdb.KeyOf(0, q.Group, netip.Addr{})) {
		x.Notes = append(x.Notes, "the bridge floods link-local groups by itself, so snoopd does not see them")
	}
	return last, nil
}

// arrivals lists the streams in question that moved between two readings.
func arrivals(q Question, first, last reading, elapsed time.Duration) []Arrival {
	before, names, found := map[flowID]flow{}, namesByID(last.ports), []Arrival{}
	for _, f := range first.flows {
		before[flowID{key: f.Key, port: f.Port}] = f
	}
	for _, f := range last.flows {
		old := before[flowID{key: f.Key, port: f.Port}]
		if f.Packets < old.Packets { // the table was emptied
			old = flow{}
		}
		group, source := f.Key.Addrs()
		asked := group == q.Group && source == cmp.Or(q.Source, source) && f.Key.VLAN == cmp.Or(q.VLAN, f.Key.VLAN) &&
			names[f.Port] == cmp.Or(q.From, names[f.Port])
		if asked && f.Packets > old.Packets {
			found = append(found, Arrival{
				VLAN: f.Key.VLAN, Source: source, Ingress: names[f.Port], flow: f,
				PacketsPerSecond: float64(f.Packets-old.Packets) / elapsed.Seconds(),
				BitsPerSecond:    8 * float64(f.Bytes-old.Bytes) / elapsed.Seconds(),
			})
		}
	}
	slices.SortFunc(found, func(a, b Arrival) int {
		return cmp.Or(cmp.Compare(b.PacketsPerSecond, a.PacketsPerSecond), a.Source.Compare(b.Source))
	})
	return found
}

// follow gives each port the fate of the stream that fares best there, or the table's word if none arrives.
func (s *Switch) follow(q Question, rows []loop.Answer, streams []Arrival, seen reading) []Fate {
	best, fates := map[string]ranked{}, []Fate{}
	for _, a := range streams[:min(len(streams), maxArrivals)] {
		answers, err := s.lookUp(Question{Group: q.Group, Source: a.Source, VLAN: a.VLAN, From: a.Ingress})
		if err != nil {
			continue // its port has gone
		}
		for _, answer := range answers {
			if r := seen.rank(a, answer); r.rank > best[answer.Port].rank {
				best[answer.Port] = r
			}
		}
	}
	for _, row := range rows {
		fate := Fate{Answer: Answer{Port: row.Port, Forwarded: row.Forwarded, Reason: row.Reason}, VLAN: row.VLAN}
		if r, ok := best[row.Port]; ok {
			r.applyTo(&fate)
		} else {
			fate.Reason += unseen(q, row, seen)
		}
		fates = append(fates, fate)
	}
	return fates
}

// unseen continues the table's word on a stream that does not arrive.
func unseen(q Question, row loop.Answer, seen reading) string {
	switch {
	case !row.Forwarded && q.VLAN == 0 && len(row.Joined) > 0 && !slices.Contains(row.Joined, row.VLAN):
		return "; but it wants the group in " + vlanList(row.Joined) + ", which --vlan asks about"
	case row.Forwarded && seen.bridge != nil && seen.bridge.Obstacle != "":
		return "; unless " + seen.bridge.Obstacle + " drops it, which only a running stream shows"
	}
	return ""
}

// How a stream fares at a port, from the least telling to the best.
const (
	comesIn = iota + 1
	inOtherVLAN
	unwanted
	dropped
	lossy
	received
)

type ranked struct {
	rank      int
	vlan      uint16
	reason    string
	byABridge bool // the Linux bridge does not forward it
}

func (r *reading) rank(a Arrival, answer loop.Answer) ranked {
	out := ranked{rank: unwanted, vlan: a.VLAN, reason: answer.Reason}
	switch {
	case answer.Forwarded:
		out.rank = received
	case answer.Port == a.Ingress:
		out.rank = comesIn
		return out
	case len(answer.Joined) > 0 && !slices.Contains(answer.Joined, a.VLAN):
		out.rank, out.reason = inOtherVLAN, fmt.Sprintf(
			"the stream is in %s and the port wants it in %s; only a router carries it across",
			vlanList([]uint16{a.VLAN}), vlanList(answer.Joined))
		return out
	default:
		return out
	}
	if cause, all := r.loss(a.flow, loop.Port{ID: answer.ID, Config: snoop.PortConfig{Name: answer.Port}}); all {
		out.rank, out.reason = dropped, cause+"; "+answer.Reason
		out.byABridge = a.flow.Smallest <= r.settings.Ports[answer.ID].MTU
	} else if cause != "" {
		out.rank, out.reason = lossy, cause+"; "+answer.Reason
	}
	return out
}

func (r ranked) applyTo(f *Fate) {
	table := f.Reason
	f.Reason, f.Receives, f.Lossy = r.reason, r.rank >= lossy, r.rank == lossy
	switch {
	case r.rank >= dropped:
		f.VLAN, f.Forwarded = r.vlan, f.Forwarded && !r.byABridge
	case f.Forwarded && r.rank != unwanted:
		f.Reason += "; " + table
	}
}

func vlanList(ids []uint16) string {
	var words []string
	for _, id := range ids {
		if id == 0 {
			words = append(words, "the untagged VLAN")
		} else {
			words = append(words, fmt.Sprint("VLAN ", id))
		}
	}
	return strings.Join(words, " and ")
}
