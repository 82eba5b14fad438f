package render

import (
	"fmt"
	"net/netip"
	"strings"

	"snoopd/bridge"
)

// destination names a group and the busiest of its UDP ports.
func destination(group netip.Addr, ports []uint16) string {
	const mostPorts = 3

	numbers := convert(ports[:min(len(ports), mostPorts)], func(port uint16) string { return fmt.Sprint(port) })
	switch {
	case len(ports) == 0:
		return group.String()
	case len(ports) == 1:
		return fmt.Sprintf("%v port %d", group, ports[0])
	case len(ports) > mostPorts:
		numbers = append(numbers, "more")
	}
	return fmt.Sprintf("%v ports %s", group, strings.Join(numbers, " and "))
}

// lossClause is empty for a stream whose loss is not known.
func lossClause(loss *float64, where string) string {
	const leastShown = 0.1 // per cent

	switch {
	case loss == nil:
		return ""
	case *loss == 0:
		return "nothing was lost " + where
	case 100**loss < leastShown:
		return fmt.Sprintf("under %.1f %% were lost %s", leastShown, where)
	}
	return fmt.Sprintf("%.1f %% were lost %s", 100**loss, where)
}

// CapturedStream describes a stream of a capture file.
func CapturedStream(group, source netip.Addr, vlan uint16, payload bridge.Payload) string {
	name := portInVLAN(fmt.Sprint(destination(group, payload.UDPPorts), " from ", source), vlan)
	line := joinNonEmpty(", ", name, payload.Payload, fmt.Sprint(payload.Datagrams, " datagrams"))
	return joinNonEmpty("; ", line, lossClause(payload.Loss, "before or in the capture"))
}

// Streams prints a blank line and then the first few lines about streams, if there are any.
func (p *Printer) Streams(lines []string) {
	if len(lines) > 0 {
		p.Line(Plain, "")
		p.fields(Bold, "stream", lines)
	}
}
