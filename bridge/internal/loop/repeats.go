package loop

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"snoopd/snoop"
)

const (
	// A host repeats a message a few times. This many repeats in a second on one port are a fault.
	tooManyRepeats = 500
	repeatsWarnFor = 10 * time.Minute
)

// repeats finds the host on a port that sends the same messages over and over.
type repeats struct {
	recent [32]repeated // each in the place that its sum picks
	since  time.Time
	count  int // since then
	top    int // of the one message that has been repeated most

	// These are of the last second that had too many.
	at     time.Time
	most   int
	host   netip.Addr
	mac    [6]byte
	sample string
}

type repeated struct {
	sum   uint64
	count int
}

func (r *repeats) note(now time.Time, m *message) {
	if now.Sub(r.since) >= time.Second {
		r.since, r.count, r.top, r.recent = now, 0, 0, [32]repeated{}
	}
	place := &r.recent[m.sum%uint64(len(r.recent))]
	if place.sum != m.sum {
		*place = repeated{sum: m.sum}
		return
	}
	place.count++
	r.count, r.top = r.count+1, max(r.top, place.count)
	if r.count < tooManyRepeats || place.count < r.top/2 { // another host's own few repeats earn it no blame
		return
	}
	if now.Sub(r.at) > repeatsWarnFor {
		r.most = 0
	}
	r.at, r.most, r.host, r.mac, r.sample = now, max(r.most, r.count), m.Source, m.MAC, m.Kind.String()
}

func (l *Loop) repeatWarnings(now time.Time) (out []snoop.Warning) {
	for _, p := range l.ports {
		if r := &p.repeats; now.Sub(r.at) < repeatsWarnFor {
			text := fmt.Sprintf("%s: host %v (%v) has sent the same %s up to %d times a second, last %v ago; "+
				"they were passed on, so mend or unplug it", p.Config.Name, r.host, net.HardwareAddr(r.mac[:]), r.sample, r.most,
				now.Sub(r.at).Round(time.Second))
			out = append(out, snoop.Warning{Key: "repeats/" + p.Config.Name, Text: text})
		}
	}
	return out
}
