package render

import (
	"cmp"
	"fmt"

	"snoopd/bridge"
	"snoopd/snoop"
)

// Explanation prints the answer of `snoopd why`: whether a stream arrives, whether
// the routers know that it is wanted, and which ports get it.
func (p *Printer) Explanation(question bridge.Question, answer *bridge.Explanation) {
	var streams []string
	for _, s := range answer.Streams {
		streams = append(streams, fmt.Sprintf("%v from %v arrives on %s, at %s pkt/s and %s bit/s",
			question.Group, s.Source, portInVLAN(s.Ingress, s.VLAN), Scaled(max(s.PacketsPerSecond, 1)), Scaled(s.BitsPerSecond)))
	}
	p.fields(Bold, "stream", streams)
	if len(streams) == 0 && answer.Looked > 0 {
		p.field(Yellow, "stream", fmt.Sprintf("none arrives for %s, in %.1f s of looking; below is who would get one",
			describeQuestion(question), answer.Looked))
	}

	p.fields(Yellow, "note", answer.Notes)
	if answer.Routers != nil {
		p.fields(Bold, "router", upstreamLines(answer.Routers))
		p.Line(Plain, "")
	}

	p.portAnswers(answer)
}

// portAnswers prints, for each port, whether it gets the stream and why.
func (p *Printer) portAnswers(answer *bridge.Explanation) {
	var portWidth, vlanWidth int
	wordWidth := len("yes")
	for _, port := range answer.Ports {
		portWidth = max(portWidth, len(Safe(port.Port)))
		vlanWidth = max(vlanWidth, len(nameVLANs(port.VLAN)))
		if port.Lossy {
			wordWidth = len("some")
		}
	}

	cell := func(style Style, width int, text string) { p.print(style, fmt.Sprintf("%-*s  ", width, text)) }
	for _, port := range answer.Ports {
		cell(Bold, portWidth, Safe(port.Port))

		wouldReceive := port.Forwarded && len(answer.Streams) == 0
		switch {
		case port.Lossy:
			cell(Yellow, wordWidth, "some")
		case port.Receives || wouldReceive:
			cell(Green, wordWidth, "yes")
		default:
			cell(Red, wordWidth, "no")
		}

		if vlanWidth > 0 {
			cell(Dim, vlanWidth, nameVLANs(port.VLAN))
		}
		p.Line(Plain, port.Reason)
	}
}

func describeQuestion(q bridge.Question) string {
	text := q.Group.String()
	if q.Source.IsValid() {
		text += " from " + q.Source.String()
	}
	if q.From != "" {
		text += " on " + q.From
	}
	if q.VLAN != 0 {
		text += " in " + nameVLANs(q.VLAN)
	}
	return text
}

// upstreamLines says, for each router port, whether the group's reports were forwarded there.
func upstreamLines(routers []snoop.Upstream) []string {
	if len(routers) == 0 {
		return []string{"none is known, so only senders on this network reach it"}
	}

	var lines []string
	for _, router := range routers {
		who := cmp.Or(formatAddr(router.Address), "whatever is")
		told := "has not been told"
		if router.Told {
			told = "has been told"
		}
		lines = append(lines, fmt.Sprintf("%s on %s %s: %s", who, portInVLAN(router.Port, router.VLAN), told, router.Reason))
	}
	return lines
}
