package sim

import (
	"errors"
	"slices"
	"time"
)

// Outcome is the verdict on one drawn network.
type Outcome struct {
	Disturbance string
	// Longest is the longest gap after it, leaving out IGMPv1 hosts, warnings and limits.
	Longest time.Duration
	// Warned says that some gap was too long, and that a switch warned meanwhile.
	Warned bool
	// Limits names the known limits that gaps too long fell under.
	Limits []string
	// Err holds a broken promise, with its trace.
	Err error
}

// Trial draws a network and a disturbance, perhaps with a lost packet, and judges what follows.
func Trial(seed uint64) Outcome {
	d := draw(seed)
	d.Run(d.between(15*time.Second, 400*time.Second))
	what := disturbances[seed/2%uint64(len(disturbances))]
	t := trial{drawing: d, began: d.now, harmless: what.harmless}
	d.note("--- %s", what.name)
	what.do(d, func() {
		if d.chance(35) {
			d.loseOneOf(30)
		}
	})
	out := Outcome{Disturbance: what.name, Err: d.Rests()}
	for _, g := range d.Gaps(0) {
		allowed := t.allowance(g)
		switch {
		case g.End-g.Start <= allowed:
			if g.Start >= t.began && !g.v1 {
				out.Longest = max(out.Longest, g.End-g.Start)
			}
		case g.Unwarned <= allowed && t.mayDoubt():
			out.Warned = true
		case t.limit(g) != "":
			out.Limits = append(out.Limits, t.limit(g))
		default:
			out.Err = errors.New(d.Report(g))
			return out
		}
	}
	return out
}

type trial struct {
	*drawing
	began    time.Duration
	harmless bool
}

// mayDoubt reports whether the network has anything that a warning could excuse.
func (t trial) mayDoubt() bool {
	return len(t.bridges) > 0 || len(t.routers) > 1 || slices.ContainsFunc(t.switches, func(s *Switch) bool { return s.forbidden })
}

func (t trial) allowance(g *Gap) time.Duration {
	switch {
	case t.harmless && g.Start >= t.began:
		return 0
	case g.v1:
		return promiseV1
	}
	return Promise
}
