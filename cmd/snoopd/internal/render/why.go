package render

import (
	"cmp"
	"fmt"
	"net/netip"
	"unicode/utf8"

	"snoopd/bridge"
	"snoopd/snoop"
)

// mostUnfolded is how many ports that have not joined are listed one by one.
const mostUnfolded = 4

// Why is one switch's answer to `snoopd why`.
type Why struct {
	*bridge.Explanation
	Switch   string // its name, where several were searched
	Question bridge.Question
	Guests   Guests
	Senders  map[netip.Addr]string // the guests that have the streams' source addresses
	Folds    bool                  // many ports that have not joined take one line
}

// Explanation prints whether a stream arrives, whether the routers know that it is wanted, and which ports get it.
func (p *Printer) Explanation(w Why) {
	if w.Switch != "" {
		p.field(Bold, "switch", w.Switch)
	}

	p.fields(Bold, "stream", convert(w.Streams, w.streamLine))
	if len(w.Streams) == 0 && w.Looked > 0 {
		p.field(Yellow, "stream", fmt.Sprintf("none arrives for %s, in %.1f s of looking (a slow one needs --look %.0fs); "+
			"below is who would get one", describeQuestion(w.Question), w.Looked, min(max(10, 3*w.Looked), 60)))
	}

	p.fields(Yellow, "note", w.Notes)
	if w.Routers != nil {
		p.fields(Bold, "router", upstreamLines(w.Routers))
		p.Line(Plain, "")
	}

	p.answers(w.answerLines())
}

func (w Why) streamLine(s bridge.Arrival) string {
	from := fmt.Sprintf("%v arrives on %s", s.Source, portInVLAN(w.Guests.Label(s.Ingress), s.VLAN))
	if sender := w.Senders[s.Source]; sender != "" {
		from = portInVLAN(fmt.Sprintf("%s (%v)", sender, s.Source), s.VLAN)
	}

	rate := fmt.Sprintf("at %s pkt/s and %s bit/s", Scaled(max(s.PacketsPerSecond, 1)), Scaled(s.BitsPerSecond))
	line := joinNonEmpty(", ", destination(w.Question.Group, s.UDPPorts)+" from "+from, s.Payload.Payload, rate)
	return joinNonEmpty("; ", line, lossClause(s.Loss, "before it came here"))
}

// answerLine is the answer for a port, or for several that have not joined.
type answerLine struct {
	who, word, vlan, reason string
}

func (w Why) answerLines() []answerLine {
	alike := map[answerLine]int{} // how many of the ports that have not joined have an answer
	for _, port := range w.Ports {
		isOnlyFlooded := port.Cause == "no_stream" && port.Membership == "none"
		if w.Folds && (port.Cause == "not_joined" || isOnlyFlooded) {
			alike[w.answerTo(port)]++
		}
	}

	var lines, folded []answerLine
	for _, port := range w.Ports {
		line := w.answerTo(port)
		count := alike[line]

		switch {
		case count > mostUnfolded:
			alike[line] = -1
			line.who = fmt.Sprint(count, " others")
			folded = append(folded, line)
		case count >= 0:
			line.who = Safe(w.Guests.Label(port.Port))
			lines = append(lines, line)
		}
	}
	return append(lines, folded...)
}

// answerTo leaves out whom the answer is for.
func (w Why) answerTo(port bridge.Fate) answerLine {
	line := answerLine{word: "no", vlan: nameVLANs(port.VLAN), reason: port.Reason}

	wouldReceive := port.Forwarded && len(w.Streams) == 0 && port.Cause != "joined_elsewhere"
	switch {
	case port.Lossy:
		line.word = "some"
	case port.Receives || wouldReceive:
		line.word = "yes"
	}
	return line
}

func (p *Printer) answers(lines []answerLine) {
	var whoWidth, vlanWidth int
	wordWidth := len("yes")
	for _, line := range lines {
		whoWidth = max(whoWidth, utf8.RuneCountInString(line.who))
		wordWidth = max(wordWidth, len(line.word))
		vlanWidth = max(vlanWidth, len(line.vlan))
	}

	styles := map[string]Style{"yes": Green, "some": Yellow, "no": Red}
	cell := func(style Style, width int, text string) { p.print(style, fmt.Sprintf("%-*s  ", width, text)) }
	for _, line := range lines {
		cell(Bold, whoWidth, line.who)
		cell(styles[line.word], wordWidth, line.word)
		if vlanWidth > 0 {
			cell(Dim, vlanWidth, line.vlan)
		}
		p.Line(Plain, line.reason)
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
		switch {
		case router.Told:
			told = "has been told"
		case router.Unsure:
			told = "may not know, and snoopd cannot tell"
		}
		lines = append(lines, fmt.Sprintf("%s on %s %s: %s", who, portInVLAN(router.Port, router.VLAN), told, router.Reason))
	}
	return lines
}
