package onbridge

import (
	"fmt"
	"sync"
	"time"

	"snoopd/fdb"
	"snoopd/snoop"
)

// deafFor is how long a port must seem deaf to be named. At the start, the hosts have yet to repeat what the bridge knows.
const deafFor = 3 * time.Second

// Warnings returns the faults that the bridge's multicast table and the programs' counters show.
func (s *Snooper) Warnings() (out []snoop.Warning) {
	r := s.follower.latest.Load()
	if r.layout.mode == Watch {
		return nil
	}

	now := time.Now()
	out = r.deafPorts(now)
	if r.unwritten != nil {
		out = append(out, snoop.Warning{Key: "static", Text: r.unwritten.Error()})
	}

	if r.layout.mode == Prune && r.layout.noForward == "" && len(r.layout.ports) > manyPorts {
		if ports := s.busy.count(now, s.Datapath.programs.Trimmed); ports >= manyPorts {
			text := fmt.Sprintf("the bridge floods a busy stream to %d ports that do not want it, and snoopd drops each copy; "+
				"--bridge-mode forward makes only the wanted ones, and bypasses the bridge and its firewall", ports)
			out = append(out, snoop.Warning{Key: "busy", Text: text})
		}
	}
	return out
}

// deafPorts has one warning for each port where snoopd has missed messages, or may.
func (r *reading) deafPorts(now time.Time) (out []snoop.Warning) {
	for _, p := range r.layout.ports {
		for _, family := range families {
			key := portFamily{p.number, family}
			why := r.exceptions[key]
			if !why.deaf || !p.up || now.Sub(r.since[key]) < deafFor {
				continue
			}

			outcome := "so snoopd trims nothing there"
			if why.onlyListed {
				outcome = "so it gets what its settings allow of the groups that snoopd or the bridge knows of"
			}
			out = append(out, snoop.Warning{Key: "deaf/" + p.Name, Text: fmt.Sprintf("%s: %s, %s", p.Name, why.reason, outcome)})
			break
		}
	}
	return out
}

// A bridge floods a busy stream to many ports if manyPorts are each spared busyRate copies a second.
const (
	manyPorts = 6
	busyRate  = 500
	busySpan  = time.Second // the least time between two readings
)

// busyDetector follows the rate at which each port's copies are trimmed. Any goroutine may call it.
type busyDetector struct {
	mu      sync.Mutex
	readAt  time.Time
	trimmed [fdb.MaxPorts]uint64
	ports   int
}

// count returns how many ports were spared a busy stream between the last two readings.
func (b *busyDetector) count(now time.Time, read func() (*[fdb.MaxPorts]uint64, error)) int {
	b.mu.Lock()
	defer b.mu.Unlock()

	elapsed := now.Sub(b.readAt)
	if elapsed < busySpan {
		return b.ports
	}
	trimmed, err := read()
	if err != nil {
		return b.ports
	}

	b.ports = 0
	for port, n := range trimmed {
		if float64(n-b.trimmed[port]) >= busyRate*elapsed.Seconds() {
			b.ports++
		}
	}

	b.readAt = now
	b.trimmed = *trimmed
	return b.ports
}
