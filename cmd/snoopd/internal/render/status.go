package render

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"snoopd/bridge"
	"snoopd/snoop"
)

// Status prints the switch as a whole. What is the same in many VLANs takes one line.
func (p *Printer) Status(status Status) {
	p.field(Bold, "datapath", fmt.Sprintf("%s (%s)", status.Datapath, status.DatapathReason))
	if b := status.Bridge; b != nil {
		p.field(Bold, "bridge", fmt.Sprintf("%s, mode %s (%s)", b.Name, b.Mode, b.Reason))
	}

	running := cmp.Or(formatSeconds(status.Uptime), "0s")
	if status.Hitless {
		running += ", hitless"
	}
	p.field(Bold, "running", running)
	if len(status.Features) > 0 {
		p.field(Bold, "settings", strings.Join(status.Features, ", "))
	}

	p.Queriers(slices.Concat(status.Queriers, status.MLDQueriers))
	p.fields(Bold, "router", routerLines(status.Status))
	p.fields(Bold, "uplink", uplinkLines(status.Uplinks))
	p.fields(Yellow, "flooding", floodLines(status.Flooding))
	p.field(Bold, "tables", tableUsage(status.Status))

	p.portOverview(status.Ports)
	p.Warnings("warning", mergeWarnings(status.Warnings))
}

// Queriers prints a line for each querier. Those that differ only in their VLAN and address share a line.
func (p *Printer) Queriers(queriers []snoop.Querier) {
	identify := func(q snoop.Querier) (string, uint16) {
		return fmt.Sprint(q.Protocol, q.Self, q.Port, "/", q.Version, q.Interval), q.VLAN
	}

	var lines []string
	for _, same := range mergeSimilar(queriers, identify) {
		first := same.rows[0]
		addresses := same.addresses(func(q snoop.Querier) netip.Addr { return q.Address })

		who := fmt.Sprintf("%s on %s", addresses, first.Port)
		if first.Self {
			who = "snoopd, from " + addresses
		}
		lines = append(lines, fmt.Sprintf("%s (%s), version %d, every %s%s",
			who, same.scope(first.Protocol), first.Version, formatSeconds(first.Interval), same.expiry(first.Expires)))
	}

	p.fields(Bold, "querier", lines)
}

// routerLines describes each router port, and how snoopd knows of it.
func routerLines(status *bridge.Status) []string {
	identify := func(r snoop.Router) (string, uint16) { return r.Protocol + r.Learned + "/" + r.Port, r.VLAN }

	var lines []string
	for _, same := range mergeSimilar(status.Routers, identify) {
		first := same.rows[0]

		var how string
		switch {
		case first.Learned == "uplink": // it has a line of its own
			continue
		case first.Learned == "bridge":
			how = "learned by the bridge"
		case first.Learned != "config":
			addresses := same.addresses(func(r snoop.Router) netip.Addr { return r.Address })
			how = fmt.Sprintf("learned by %s from %s", first.Learned, addresses)
		case status.Bridge != nil:
			how = "by a setting of snoopd's or the bridge's"
		default:
			how = "set by hand"
		}
		lines = append(lines, fmt.Sprintf("%s (%s), %s%s", first.Port, same.scope(first.Protocol), how, same.expiry(first.Expires)))
	}
	return lines
}

// uplinkLines has a line for each uplink, or one for each protocol where those differ.
func uplinkLines(uplinks []snoop.Uplink) []string {
	identify := func(u snoop.Uplink) (string, uint16) { return u.Protocol + u.Reason + u.Advice + "/" + u.Port, u.VLAN }

	type line struct{ port, text string }
	var order []line
	scopes := map[line][]string{}
	for _, same := range mergeSimilar(uplinks, identify) {
		l := line{same.rows[0].Port, uplinkText(same.rows)}
		if scopes[l] == nil {
			order = append(order, l)
		}
		scopes[l] = append(scopes[l], same.scope(same.rows[0].Protocol))
	}

	var lines []string
	for _, l := range order {
		lines = append(lines, fmt.Sprintf("%s (%s), %s", l.port, strings.Join(scopes[l], " and "), l.text))
	}
	return lines
}

// uplinkText says why a port is an uplink in some VLANs, and what its user may want to do.
func uplinkText(same []snoop.Uplink) string {
	u := slices.MaxFunc(same, func(a, b snoop.Uplink) int { return cmp.Compare(a.Drawing, b.Drawing) })

	text := "since " + u.Reason
	if u.Drawing > 0 {
		text += "; snoopd advertised there before it knew, so the neighbour may send every stream for " + formatSeconds(u.Drawing)
	}
	if u.Advice != "" {
		text += "; " + u.Advice
	}
	return text
}

// floodLines has a line for each protocol and reason for flooding.
func floodLines(floods []snoop.Flood) []string {
	identify := func(f snoop.Flood) (string, uint16) { return f.Protocol + f.Reason, f.VLAN }

	var lines []string
	for _, same := range mergeSimilar(floods, identify) {
		first := same.rows[0]
		lines = append(lines, fmt.Sprintf("%s (%s): %s", floodedPorts(same.rows), same.scope(first.Protocol), first.Reason))
	}
	return lines
}

// floodedPorts names each port of the floods once, or counts the ports if they are many.
func floodedPorts(floods []snoop.Flood) string {
	const maxNamed = 6

	var ports []string
	seen := map[string]bool{}
	for _, flood := range floods {
		for _, port := range flood.Ports {
			if !seen[port] {
				seen[port] = true
				ports = append(ports, port)
			}
		}
	}

	if len(ports) > maxNamed {
		return fmt.Sprintf("%d ports", len(ports))
	}
	return strings.Join(ports, ", ")
}

// tableUsage says how full the two main tables are, and how much memory the kernel's maps take.
func tableUsage(status *bridge.Status) string {
	const mebibyte = 1 << 20

	var parts []string
	for _, t := range status.Tables {
		if t.Table == "records" || t.Table == "macs" {
			parts = append(parts, fmt.Sprintf("%d of %d %s", t.Used, t.Limit, t.Table))
		}
	}
	if status.KernelMemory > 0 {
		parts = append(parts, fmt.Sprintf("%.1f MiB of kernel maps", float64(status.KernelMemory)/mebibyte))
	}
	return strings.Join(parts, ", ")
}

// portOverview prints a blank line and the status's table of ports, if there are any ports.
func (p *Printer) portOverview(ports []Port) {
	if len(ports) == 0 {
		return
	}

	var rows [][]string
	for _, port := range ports {
		router := ""
		if port.Router {
			router = "yes"
		}
		rows = append(rows, []string{
			port.Name,
			port.Guest,
			port.State,
			portVLANs(port.Port),
			fmt.Sprint(port.Groups),
			router,
			strings.Join(port.Features, ", "),
		})
	}

	p.Line(Plain, "")
	p.table([]string{"PORT", "GUEST", "LINK", "VLANS", "GROUPS", "ROUTER", "SETTINGS"}, rows)
}

// Warnings prints a blank line and then each warning after the label, if there are any warnings.
func (p *Printer) Warnings(label string, warnings []string) {
	if len(warnings) == 0 {
		return
	}

	p.Line(Plain, "")
	for _, warning := range warnings {
		p.field(Yellow, label, warning)
	}
}
