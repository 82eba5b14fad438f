package render

import (
	"cmp"
	"fmt"
	"strings"

	"snoopd/bridge"
	"snoopd/snoop"
)

// Explanation prints whether a stream arrives, whether routers know that it is wanted, and who gets it.
func (p *Printer) Explanation(q bridge.Question, x *bridge.Explanation) {
	var streams []string
	for _, a := range x.Streams {
		where := strings.TrimSuffix(a.Ingress+" in "+inVLANs([]uint16{a.VLAN}), " in ")
		streams = append(streams, fmt.Sprintf("%v from %v arrives on %s, at %s pkt/s and %s bit/s",
			q.Group, a.Source, where, Scaled(max(a.PacketsPerSecond, 1)), Scaled(a.BitsPerSecond)))
	}
	p.few(Bold, "stream", streams)
	if len(streams) == 0 && x.Looked > 0 {
		p.field(Yellow, "stream",
			fmt.Sprintf("none arrives for %s, in %.1f s of looking; below is who would get one", describe(q), x.Looked))
	}
	p.few(Yellow, "note", x.Notes)
	if x.Routers != nil {
		p.few(Bold, "router", upstreamLines(x.Routers))
		p.Line(Plain, "")
	}

	portWidth, wordWidth, vlanWidth := 0, len("yes"), 0
	for _, f := range x.Ports {
		if f.Lossy {
			wordWidth = len("some")
		}
		portWidth, vlanWidth = max(portWidth, len(Safe(f.Port))), max(vlanWidth, len(inVLANs([]uint16{f.VLAN})))
	}
	for _, f := range x.Ports {
		p.put(Bold, fmt.Sprintf("%-*s  ", portWidth, Safe(f.Port)))
		style, word := Red, "no"
		switch {
		case f.Lossy:
			style, word = Yellow, "some"
		case f.Receives, f.Forwarded && len(x.Streams) == 0:
			style, word = Green, "yes"
		}
		p.put(style, fmt.Sprintf("%-*s  ", wordWidth, word))
		if vlanWidth > 0 {
			p.put(Dim, fmt.Sprintf("%-*s  ", vlanWidth, inVLANs([]uint16{f.VLAN})))
		}
		p.Line(Plain, f.Reason)
	}
}

func describe(q bridge.Question) string {
	text := q.Group.String()
	if q.Source.IsValid() {
		text += " from " + q.Source.String()
	}
	if q.From != "" {
		text += " on " + q.From
	}
	if q.VLAN != 0 {
		text += fmt.Sprint(" in VLAN ", q.VLAN)
	}
	return text
}

func upstreamLines(routers []snoop.Upstream) (lines []string) {
	for _, r := range routers {
		who, told := cmp.Or(addr(r.Address), "whatever is"), "has not been told"
		if r.Told {
			told = "has been told"
		}
		where := strings.TrimSuffix(r.Port+" in "+inVLANs([]uint16{r.VLAN}), " in ")
		lines = append(lines, fmt.Sprintf("%s on %s %s: %s", who, where, told, r.Reason))
	}
	if len(lines) == 0 {
		return []string{"none is known, so only senders on this network reach it"}
	}
	return lines
}
