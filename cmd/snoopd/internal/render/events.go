package render

import (
	"fmt"

	"snoopd/snoop"
)

// Event prints an event on a line that begins with when.
func (p *Printer) Event(when string, event *snoop.Event) {
	p.print(Dim, when+"  ")
	p.print(eventStyle(event.Kind), fmt.Sprintf("%-9s", event.Kind))

	if subject := eventSubject(event); subject != "" {
		p.print(Plain, subject+": ")
	}
	p.Line(Plain, event.Cause)
}

// eventSubject names those of the port, group, VLAN, sources and host that an event has.
func eventSubject(event *snoop.Event) string {
	parts := []string{event.Port, formatAddr(event.Group)}
	if event.VLAN != 0 {
		parts = append(parts, fmt.Sprint("vlan ", event.VLAN))
	}
	if len(event.Sources) > 0 {
		parts = append(parts, formatFilter(event.Mode, event.Sources, event.Sources))
	}
	if event.Host.IsValid() {
		parts = append(parts, "by "+event.Host.String())
	}
	return joinNonEmpty(" ", parts...)
}

func eventStyle(kind snoop.EventKind) Style {
	switch kind {
	case snoop.EventJoin:
		return Green
	case snoop.EventExpiry, snoop.EventWarning:
		return Yellow
	case snoop.EventLimit, snoop.EventRefused:
		return Red
	}
	return Plain
}
