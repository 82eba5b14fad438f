// Package receiver follows a stream past its port, into the network namespace that the port leads to.
//
// A Survey reads each namespace before the switch looks at the stream, and again after (reading.go).
// Pure functions then make a cause of the two readings (judge.go), or find a sender that has lost its way (sender.go).
package receiver

import (
	"net/netip"
	"slices"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/farend"
)

// Question is the stream that the user has named.
type Question struct {
	bridge.Question
	UDPPort uint16 // 0 for any
}

// Survey is a look into the namespaces behind a switch's ports.
type Survey struct {
	question Question
	ends     map[string]farend.End // by port
	untagged map[string]uint16     // each port's untagged VLAN
	before   map[*farend.Namespace]*reading
	after    map[*farend.Namespace]*reading
	owners   farend.Owners
}

// Begin takes the first readings.
func Begin(q Question, status *bridge.Status, ends *farend.Ends) *Survey {
	s := &Survey{question: q, ends: map[string]farend.End{}, untagged: map[string]uint16{}}
	for _, end := range ends.All {
		s.ends[end.Port] = end
	}
	for _, port := range status.Ports {
		s.untagged[port.Name] = port.VLAN
	}

	s.before = s.readAll()
	return s
}

// readAll has nil for a namespace that cannot be read.
func (s *Survey) readAll() map[*farend.Namespace]*reading {
	readings := map[*farend.Namespace]*reading{}
	for _, end := range s.ends {
		if _, isRead := readings[end.Namespace]; !isRead && end.Namespace != nil {
			readings[end.Namespace] = read(end.Namespace, s.question.Group)
		}
	}
	return readings
}

// End takes the second readings.
func (s *Survey) End() { s.after = s.readAll() }

// Complete carries the switch's explanation on from its ports. label names a port's guest.
func (s *Survey) Complete(x *bridge.Explanation, label func(port string) string) {
	for i := range x.Ports {
		fate := &x.Ports[i]
		if slices.Contains([]string{delivered, noStream, notJoined}, fate.Cause) {
			s.verdictOn(*fate, x.Streams).apply(fate)
		}
	}

	if len(x.Streams) == 0 && x.Looked > 0 {
		x.Notes = append(x.Notes, s.straySenders(x.Ports, label)...)
	}
	x.Notes = append(x.Notes, otherUDPPorts(s.question, x.Streams)...)
}

func (s *Survey) verdictOn(fate bridge.Fate, streams []bridge.Arrival) verdict {
	end := s.ends[fate.Port]
	switch {
	case end.Namespace == nil:
		return sightEnds(fate, end.Blindness)
	case s.before[end.Namespace] == nil || s.after[end.Namespace] == nil:
		return sightEnds(fate, unreadable())
	}

	f := s.factsOf(end)
	f.fate = fate
	if fate.VLAN != s.untagged[fate.Port] {
		f.tag = fate.VLAN
	}

	isTheOne := func(a bridge.Arrival) bool { return a.Source == fate.Source && a.VLAN == fate.VLAN }
	if i := slices.IndexFunc(streams, isTheOne); i >= 0 && fate.Receives {
		f.stream = streams[i]
	}
	return judge(f)
}

func (s *Survey) factsOf(end farend.End) facts {
	return facts{
		question: s.question,
		stream:   bridge.Arrival{Payload: &bridge.Payload{}},
		index:    end.Index,
		before:   s.before[end.Namespace],
		after:    s.after[end.Namespace],
		owner:    func(k socket) string { return s.owners.Of(k.inode, end.Namespace) },
		refuses: func(index int, source netip.Addr) bool {
			return refusesSource(end.Namespace, index, source, s.question.Group)
		},
	}
}

// straySenders has a note for each namespace that seems to send the stream elsewhere.
func (s *Survey) straySenders(fates []bridge.Fate, label func(port string) string) (notes []string) {
	inward := map[*farend.Namespace][]int{} // the interfaces that lead to the switch
	for _, end := range s.ends {
		inward[end.Namespace] = append(inward[end.Namespace], end.Index)
	}

	for _, fate := range fates {
		end := s.ends[fate.Port]
		f := s.factsOf(end)
		if f.before == nil || f.after == nil || inward[end.Namespace] == nil {
			continue
		}

		who := "this machine"
		if end.IsElsewhere {
			who = label(fate.Port)
		}
		if note := straySender(f, inward[end.Namespace], who); note != "" {
			notes = append(notes, note)
		}
		delete(inward, end.Namespace)
	}
	return notes
}
