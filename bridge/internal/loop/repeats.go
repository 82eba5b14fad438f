package loop

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

const (
	// A host repeats a message a few times. This many repeats in a second on one port are a fault.
	tooManyRepeats = 500
	repeatsWarnFor = 10 * time.Minute
	// repeatSlots is how many different messages of a port are counted at a time.
	repeatSlots = 32
)

// repeats finds the host on a port that sends the same messages over and over.
type repeats struct {
	second repeatWindow
	fault  repeatFault
}

// repeatWindow counts the repeats of one second.
type repeatWindow struct {
	start   time.Time
	slots   [repeatSlots]repeatSlot // indexed by message.hash
	total   int
	highest int // the count of the message that was repeated most
}

type repeatSlot struct {
	hash  uint64
	count int
}

// repeatFault describes the last second that had too many repeats.
type repeatFault struct {
	at   time.Time
	host netip.Addr
	mac  [macLen]byte
	kind igmp.Kind
	peak int // the most repeats in a second since the warning began
}

// note counts a message that the port received.
func (r *repeats) note(now time.Time, m *message) {
	second := &r.second
	if now.Sub(second.start) >= time.Second {
		*second = repeatWindow{start: now}
	}

	slot := &second.slots[m.hash%repeatSlots]
	if slot.hash != m.hash {
		*slot = repeatSlot{hash: m.hash}
		return
	}
	slot.count++
	second.total++
	second.highest = max(second.highest, slot.count)

	// Another host's few normal repeats must not put its address in the warning.
	if second.total < tooManyRepeats || slot.count < second.highest/2 {
		return
	}

	peak := second.total
	if now.Sub(r.fault.at) <= repeatsWarnFor {
		peak = max(peak, r.fault.peak)
	}
	r.fault = repeatFault{at: now, host: m.Source, mac: m.MAC, kind: m.Kind, peak: peak}
}

func (l *Loop) repeatWarnings(now time.Time) []snoop.Warning {
	var warnings []snoop.Warning
	for _, p := range l.ports {
		fault := &p.repeats.fault
		age := now.Sub(fault.at)
		if age >= repeatsWarnFor {
			continue
		}

		text := fmt.Sprintf("%s: host %v (%v) has sent the same %s up to %d times a second, last %v ago; "+
			"they were passed on, so mend or unplug it",
			p.Config.Name, fault.host, net.HardwareAddr(fault.mac[:]), fault.kind, fault.peak, age.Round(time.Second))
		warnings = append(warnings, snoop.Warning{Key: "repeats/" + p.Config.Name, Text: text})
	}
	return warnings
}
