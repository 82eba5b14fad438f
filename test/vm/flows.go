package main

import (
	"fmt"
	"net/netip"
	"strings"
	"time"
)

const (
	joinLimit   = time.Second
	senderLimit = 3 * time.Second

	// snoopd floods at its start, which hides a router that it has not found. So all is tried again after this long.
	secondRound = 3 * time.Second
	// By this time, streams go only where they are wanted. That is watched for steadyWindow.
	steadyAfter  = 4 * time.Second
	steadyWindow = time.Second

	anySourceOctet, ssmOctet = 239, 232
)

// flow is a stream that must arrive within a limit of its start.
type flow struct {
	name  string
	start time.Time
	limit time.Duration
	got   *arrivals
}

// round is a set of new groups. The end of each that is beyond the router is ready before the end on snoopd starts.
type round struct {
	name               string
	anySource, ssm, up netip.Addr
	upGot              *arrivals
}

func (s *site) newRound(name string, r router) round {
	n := round{name: name, anySource: s.newGroup(anySourceOctet), up: s.newGroup(anySourceOctet)}
	send(s.far, n.anySource)
	if r.ssm {
		n.ssm = s.newGroup(ssmOctet)
		send(s.far, n.ssm)
	}
	if r.routesUp {
		n.upGot = join(s.far, n.up)
	} else {
		n.upGot = watch(s.router, streamsTo(netip.PrefixFrom(n.up, n.up.BitLen())))
	}
	return n
}

// play starts the round's joins and its sender.
func (s *site) play(n round) (flows []flow) {
	start := time.Now()
	flows = append(flows, flow{name: n.name + " join", start: start, limit: joinLimit, got: join(s.viewer, n.anySource)})
	if n.ssm.IsValid() {
		start = time.Now()
		got := joinSource(s.viewer, n.ssm, farAddress)
		flows = append(flows, flow{name: n.name + " SSM join", start: start, limit: joinLimit, got: got})
	}
	start = time.Now()
	send(s.sender, n.up)
	return append(flows, flow{name: n.name + " sender", start: start, limit: senderLimit, got: n.upGot})
}

// outcome is what a step of a case measured, and what was wrong.
type outcome struct {
	times, faults []string
}

func (o *outcome) fault(format string, args ...any) {
	o.faults = append(o.faults, fmt.Sprintf(format, args...))
}

func (o *outcome) String() string {
	text := strings.Join(o.times, ", ")
	if len(o.faults) == 0 {
		return "ok: " + text
	}
	return "FAIL: " + text + "\n\t" + strings.Join(o.faults, "\n\t")
}

// measure tries streams both ways. It is called as soon as both snoopd and the router run.
func (s *site) measure(r router) *outcome {
	start := time.Now()
	flows := s.play(s.newRound("early", r))
	late := s.newRound("late", r)
	time.Sleep(time.Until(start.Add(secondRound)))
	flows = append(flows, s.play(late)...)

	o := &outcome{}
	var arrived []flow
	for _, f := range flows {
		at, ok := f.got.await(f.start, f.limit)
		if !ok {
			o.times = append(o.times, f.name+" -")
			o.fault("%s: nothing within %v", f.name, f.limit)
			continue
		}
		arrived = append(arrived, f)
		took := at.Sub(f.start)
		o.times = append(o.times, fmt.Sprintf("%s %d ms", f.name, took.Milliseconds()))
		if took > f.limit {
			o.fault("%s: later than %v", f.name, f.limit)
		}
	}

	time.Sleep(time.Until(start.Add(steadyAfter)))
	steady := time.Now()
	time.Sleep(steadyWindow)
	for _, f := range arrived {
		_, ok := f.got.firstSince(steady)
		if !ok {
			o.fault("%s: the stream stopped", f.name)
		}
	}
	at, ok := s.idleData.firstSince(steady)
	if ok {
		o.fault("the idle host got a stream after %.1f s", at.Sub(start).Seconds())
	}
	return o
}
