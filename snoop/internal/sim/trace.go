package sim

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

// traceLine is a frame on a cable, an engine's event or a remark.
type traceLine struct {
	at       time.Duration
	from, to *Port
	frame    *frame
	lost     bool
	event    *snoop.Event
	remark   string
}

func (n *Network) note(format string, args ...any) {
	n.trace = append(n.trace, traceLine{at: n.now, remark: fmt.Sprintf(format, args...)})
}

// Trace tells what happened up to a time: every remark, and the frames and events since another.
func (n *Network) Trace(framesFrom, until time.Duration) string {
	var text strings.Builder
	var last *frame
	for _, line := range n.trace {
		switch {
		case line.at > until:
		case line.event != nil:
			if ev := line.event; line.at >= framesFrom {
				fmt.Fprintf(&text, "\n%9.4f   %s logs ", line.at.Seconds(), line.from.Node.Name)
				fmt.Fprintf(&text, "%s %s %v: %s", ev.Kind, ev.Port, cmp.Or(ev.Group, ev.Host), ev.Cause)
				last = nil
			}
		case line.frame == nil:
			fmt.Fprintf(&text, "\n%9.4f %s", line.at.Seconds(), line.remark)
			last = nil
		case line.at >= framesFrom || line.lost:
			if line.frame != last {
				fmt.Fprintf(&text, "\n%9.4f     %s:", line.at.Seconds(), n.describe(line.frame))
			}
			last = line.frame
			fmt.Fprintf(&text, " %v>%s", line.from, line.to.Node.Name)
			if line.lost {
				text.WriteString(" LOST")
			}
		}
	}
	return text.String()
}

var recordNames = [...]string{1: "IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK"}

func (n *Network) describe(f *frame) string {
	text := fmt.Sprintf("%s (%v) %v", f.sender.Name, f.Source, f.Kind)
	if f.vlan != 0 {
		text += fmt.Sprint(" vlan ", f.vlan)
	}
	if f.Version != 0 {
		text += fmt.Sprint(" v", n.Family.Number(f.Version))
	}
	if f.Group.IsValid() {
		text += fmt.Sprint(" ", f.Group)
	}
	for _, rec := range f.Records {
		text += fmt.Sprint(" ", recordNames[rec.Type], " ", rec.Group, rec.Sources)
	}
	if f.Kind == igmp.Query {
		text += fmt.Sprint(" within ", f.MaxResponse)
	}
	if f.Kind == igmp.Advertisement {
		text += fmt.Sprint(" qrv ", f.Robustness)
	}
	return text
}
