package sim

import (
	"fmt"
	"slices"
	"time"

	"snoopd/snoop"
)

// record is what a site's users could notice.
type record struct {
	unwanted map[stream]bool // crossed the uplink, and no guest had joined its group
	silenced map[string]bool // by name, whether a box of the LAN was at some time not its querier
	cut      map[cutFlow]*Gap
}

// cutFlow names a flow in both of a seed's sites.
type cutFlow struct {
	stream stream
	to     string
}

// watch runs the site with or without snooping.
func (s *site) watch(snoops bool) record {
	const (
		step       = time.Second
		changeEach = 300 // steps
		changes    = 3
		blink      = 50 * time.Millisecond // what a join takes
	)

	if snoops {
		for _, sw := range s.inside {
			s.startSnoopd(sw)
		}
	}
	if s.learned { // until what it said at its start has worn off
		s.Run(3 * membershipTime)
	}

	r := record{unwanted: map[stream]bool{}, silenced: map[string]bool{}, cut: map[cutFlow]*Gap{}}
	began := s.now
	for i := 1; i < (changes+2)*changeEach; i++ {
		s.Run(step)
		s.look(&r)
		if i%changeEach == 0 && i <= changes*changeEach {
			s.disturb(snoops)
		}
	}

	for _, g := range s.Gaps(began) {
		if g.End-g.Start > blink {
			r.cut[cutFlow{g.stream, g.to.Name}] = g
		}
	}
	return r
}

func (s *site) look(r *record) {
	for _, b := range s.bridges {
		r.silenced[b.Name] = r.silenced[b.Name] || !b.querying()
	}
	for _, router := range s.routers {
		r.silenced[router.Name] = r.silenced[router.Name] || router.silenced()
	}

	for _, sender := range s.hosts {
		for group := range Groups + 1 {
			st := stream{source: sender.Address, group: s.Group(group)}
			isWanted := slices.ContainsFunc(s.guests, func(h *Host) bool { return h.wants(st) })
			if !isWanted && !slices.Contains(s.guests, sender) && sender.ports[0].carriesTo(s.uplink, st) {
				r.unwanted[st] = true
			}
		}
	}
}

// carriesTo reports whether a stream that leaves by p comes in by another port.
func (p *Port) carriesTo(in *Port, st stream) bool {
	if p.peer == in {
		return true
	}
	return slices.ContainsFunc(p.peer.Node.ports, func(next *Port) bool {
		return next != p.peer && next.Node.device.passes(next, st) && next.carriesTo(in, st)
	})
}

// Harm is a way in which starting snoopd makes a LAN worse.
type Harm string

// The harms.
const (
	DrawsStream    Harm = "it draws an unwanted stream over the uplink"
	ChangesQuerier Harm = "it changes the querier beyond the uplink"
	CutsStream     Harm = "it cuts a stream that flows without it"
)

// Harms draws a LAN and starts snoopd on it. It describes each harm that this does, with a trace.
// If careless is set, snoopd takes the LAN for its own, and a silent host for one that has left.
func Harms(seed uint64, careless bool) map[Harm]string {
	without := drawSite(seed).watch(false)

	s := drawSite(seed)
	if careless {
		s.edge.SetPort(s.uplink, snoop.PortConfig{Uplink: snoop.UplinkNever})
		s.edge.Config.KeepSilentHosts = false
	}
	with := s.watch(true)

	harms := map[Harm]string{}
	for st := range with.unwanted {
		if !without.unwanted[st] {
			harms[DrawsStream] = fmt.Sprint(st.group, " from ", st.source, s.Trace(0, s.now))
		}
	}
	for name, wasSilent := range with.silenced {
		if wasSilent != without.silenced[name] {
			harms[ChangesQuerier] = name + s.Trace(0, s.now)
		}
	}
	for f, gap := range with.cut {
		if without.cut[f] == nil {
			harms[CutsStream] = s.Report(gap)
		}
	}
	return harms
}
