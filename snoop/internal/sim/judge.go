package sim

import (
	"fmt"
	"slices"
	"time"

	"snoopd/igmp"
)

// The promise: how soon after a path exists a stream flows on it.
const (
	Promise   = 2500 * time.Millisecond
	promiseV1 = 11 * time.Second

	// A gap as short as a frame's way through the tree is none.
	propagation = 5 * time.Millisecond
)

// flow is a stream and somebody who wants it, with a path between them.
type flow struct {
	stream   stream
	from, to *Node
}

// course is the way of a flow, and how it is faring.
type course struct {
	flow
	path []*Port // the ports that it leaves by
	gap  *Gap    // the open one
}

// Gap is a time in which a wanted stream did not arrive.
type Gap struct {
	flow
	path       []*Port
	Start, End time.Duration
	// Unwarned is the longest part of it in which no switch gave a recovery warning.
	Unwarned time.Duration

	lastWarned time.Duration
	blocker    *Port // the last port to hold it back
	lowered    bool  // a specific query had ended the blocker's membership
	helpless   bool  // another box held it back while no snoopd that may ask was in reach
	suppressed bool  // see suppressedByBridge
	hidden     bool  // see hidesRouter
	v1         bool  // the receiver spoke IGMPv1
}

func (g *Gap) String() string {
	return fmt.Sprintf("%s did not get %v from %s between %.4f and %.4f (%.2f s without a warning); %v held it back",
		g.to.Name, g.stream.group, g.from.Name, g.Start.Seconds(), g.End.Seconds(), g.Unwarned.Seconds(), g.blocker)
}

// judge follows every flow from event to event.
type judge struct {
	net     *Network
	courses []*course
	gaps    []*Gap
	open    int

	rewired, changed bool // since the last look: the flows; some table
}

func (j *judge) rewire() { j.rewired, j.changed = true, true }

func (j *judge) touch() { j.changed = true }

// until accounts for the time from now to t, in which nothing changes.
func (j *judge) until(t time.Duration) {
	if t == j.net.now {
		return
	}
	if j.rewired {
		j.findCourses()
	}
	if j.changed {
		j.look()
	}
	j.rewired, j.changed = false, false
	if j.open == 0 {
		return
	}
	warned := slices.ContainsFunc(j.net.switches, func(s *Switch) bool { return s.running && s.Warned("/recovery") })
	for _, c := range j.courses {
		if g := c.gap; g != nil {
			g.End, g.hidden = t, g.hidden || c.hidesRouter()
			g.helpless = g.helpless || !isSwitch(g.blocker) && !c.askable()
			if h, ok := c.to.device.(*Host); ok && h.stack.version() == igmp.V1 {
				g.v1 = true
			}
			if warned {
				g.lastWarned = t
			}
			g.Unwarned = max(g.Unwarned, t-g.lastWarned)
		}
	}
}

func (j *judge) look() {
	j.open = 0
	for _, c := range j.courses {
		i := slices.IndexFunc(c.path, func(p *Port) bool { return !p.Node.device.passes(p, c.stream) })
		if i < 0 {
			c.gap = nil
			continue
		}
		if c.gap == nil {
			now := j.net.now
			c.gap = &Gap{flow: c.flow, Start: now, End: now, lastWarned: now, suppressed: c.suppressedByBridge(c.path[i])}
			j.gaps = append(j.gaps, c.gap)
		}
		j.open++
		c.gap.path = c.path
		c.gap.blocker, c.gap.lowered = c.path[i], endedBySpecificQuery(c.path[i], c.stream)
	}
}

func (c *course) askable() (found bool) {
	c.path[0].reach(c.stream.vlan, func(in *Port) {
		s, ok := in.Node.device.(*Switch)
		found = found || ok && s.Protocol().Snooping && s.Protocol().Querier
	})
	return found
}

func endedBySpecificQuery(p *Port, s stream) bool {
	var l *lease
	switch d := p.Node.device.(type) {
	case *Bridge:
		l = d.leases[bridgeKey{p, s.group}]
	case *Router:
		l = d.lease(s)
	}
	return l != nil && l.lowered
}

// findCourses lists the flows anew. One that still has a path keeps its gap.
func (j *judge) findCourses() {
	open := map[flow]*Gap{}
	for _, c := range j.courses {
		if c.gap != nil {
			open[c.flow] = c.gap
		}
	}
	j.courses = nil
	for _, from := range j.net.nodes {
		_, isHost := from.device.(*Host)
		_, isRouter := from.device.(*Router)
		if from.running && (isHost || isRouter) {
			for _, p := range from.ports {
				j.explore(from, []*Port{p}, open)
			}
		}
	}
}

func (j *judge) explore(from *Node, path []*Port, open map[flow]*Gap) {
	in := path[len(path)-1].peer
	if in == nil || !in.Node.carries(from.vlan) {
		return
	}
	for group := range Groups {
		f := flow{stream{from.vlan, from.Address, j.net.Group(group)}, from, in.Node}
		if f.wanted() {
			j.courses = append(j.courses, &course{flow: f, path: slices.Clone(path), gap: open[f]})
		}
	}
	for _, out := range in.Node.ports {
		if out != in {
			j.explore(from, append(path, out), open)
		}
	}
}

func (f flow) wanted() bool {
	switch to := f.to.device.(type) {
	case *Host:
		return to.wants(f.stream)
	case *Router:
		_, fromHost := f.from.device.(*Host)
		return fromHost
	}
	return false
}

// Gaps returns the gaps that were open at some time after since.
func (n *Network) Gaps(since time.Duration) []*Gap {
	return slices.DeleteFunc(slices.Clone(n.judge.gaps), func(g *Gap) bool {
		return g.End <= since || g.End-g.Start <= propagation
	})
}

// Report describes a gap, with the trace that led to it.
func (n *Network) Report(g *Gap) string {
	return g.String() + n.Trace(g.Start-3*time.Second, min(g.End, g.Start+15*time.Second))
}

// Rests lets the network come to rest, and returns an error if a port of snoopd
// still gets what nobody behind it wants, or if its switches go on asking.
func (n *Network) Rests() error {
	const window = 2 * queryInterval
	n.Run(membershipTime + queryInterval)
	n.Lose = nil
	n.Run(2 * membershipTime)
	for _, s := range n.switches {
		s.Queries = 0
	}
	n.Run(window)
	for _, s := range n.switches {
		if !s.running || !s.Protocol().Snooping {
			continue
		}
		most := 0
		for _, q := range s.Engine.Queriers(s.Time()) {
			if q.Self {
				most += len(s.ports) * int(window/s.Protocol().QueryInterval+1)
			}
		}
		if s.Queries > most {
			return fmt.Errorf("%s sent %d general queries in %v at rest%s", s.Name, s.Queries, window, n.Trace(n.now-window, n.now))
		}
		lasting := s.Warned("/none") || slices.ContainsFunc(n.routers, (*Router).silenced) && !s.Warned("/recovery/unqueried")
		if s.Warned("/recovery") && !lasting {
			return fmt.Errorf("%s still has a recovery warning: %v%s", s.Name, s.Engine.Warnings(s.Time()), n.Trace(n.now-window, n.now))
		}
		if p, group := s.unpruned(); p != nil {
			return fmt.Errorf("%v still gets %v%s", p, n.Group(group), n.Trace(n.now-window, n.now))
		}
	}
	return nil
}

// unpruned finds a port that gets a group although no member, router or querier is behind it.
func (s *Switch) unpruned() (*Port, int) {
	for _, q := range s.Engine.Queriers(s.Time()) {
		for _, p := range s.ports {
			for group := range Groups + 1 {
				st := stream{q.VLAN, s.net.Address(255), s.net.Group(group)}
				if p.peer != nil && s.passes(p, st) && !p.entitled(st) {
					return p, group
				}
			}
		}
	}
	return nil, 0
}

func (p *Port) entitled(s stream) bool {
	alwaysRouter := func(sw *Switch, p *Port) bool { return sw.settings[p].Router != 0 }
	found := alwaysRouter(p.Node.device.(*Switch), p)
	p.reach(s.vlan, func(in *Port) {
		switch d := in.Node.device.(type) {
		case *Host:
			found = found || d.stack.find(s.group) != nil
		case *Router:
			found = true
		case *Bridge:
			found = found || d.Querier
		case *Switch:
			for _, q := range d.Engine.Queriers(d.Time()) {
				found = found || q.Self && q.VLAN == s.vlan
			}
		}
	})
	return found
}

// forgive forgets the gaps so far. Those that are open start anew.
func (j *judge) forgive() {
	j.gaps = nil
	for _, c := range j.courses {
		c.gap = nil
	}
	j.touch()
}
