package render

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"snoopd/bridge"
	"snoopd/snoop"
)

func scope(protocol string, vlan uint16) string {
	if vlan == 0 {
		return strings.ToUpper(protocol)
	}
	return fmt.Sprintf("%s, VLAN %d", strings.ToUpper(protocol), vlan)
}

// Status prints the switch as a whole.
func (p *Printer) Status(st *bridge.Status) {
	p.field(Bold, "datapath", fmt.Sprintf("%s (%s)", st.Datapath, st.DatapathReason))
	if b := st.Bridge; b != nil {
		p.field(Bold, "bridge", fmt.Sprintf("%s, mode %s (%s)", b.Name, b.Mode, b.Reason))
	}
	p.field(Bold, "running", cmp.Or(seconds(st.Uptime), "0s")+map[bool]string{true: ", hitless"}[st.Hitless])
	if len(st.Features) > 0 {
		p.field(Bold, "settings", strings.Join(st.Features, ", "))
	}
	p.Queriers(slices.Concat(st.Queriers, st.MLDQueriers))
	for _, r := range st.Routers {
		text := "set by hand"
		if st.Bridge != nil {
			text = "by a setting of snoopd's or the bridge's"
		}
		if r.Learned != "config" {
			text = fmt.Sprintf("learned by %s from %v", r.Learned, r.Address)
		}
		if r.Expires != 0 {
			text += ", expires in " + seconds(r.Expires)
		}
		p.field(Bold, "router", fmt.Sprintf("%s (%s), %s", r.Port, scope(r.Protocol, r.VLAN), text))
	}
	for _, f := range st.Flooding {
		where := strings.Join(f.Ports, ", ")
		if len(f.Ports) > 6 {
			where = fmt.Sprintf("%d ports", len(f.Ports))
		}
		p.field(Yellow, "flooding", fmt.Sprintf("%s (%s): %s", where, scope(f.Protocol, f.VLAN), f.Reason))
	}
	var tables []string
	for _, t := range st.Tables {
		if t.Table == "records" || t.Table == "macs" {
			tables = append(tables, fmt.Sprintf("%d of %d %s", t.Used, t.Limit, t.Table))
		}
	}
	if st.KernelMemory > 0 {
		tables = append(tables, fmt.Sprintf("%.1f MiB of kernel maps", float64(st.KernelMemory)/(1<<20)))
	}
	p.field(Bold, "tables", strings.Join(tables, ", "))
	if len(st.Ports) > 0 {
		var rows [][]string
		for _, port := range st.Ports {
			rows = append(rows, []string{
				port.Name, port.State, vlans(port), fmt.Sprint(port.Groups),
				map[bool]string{true: "yes"}[port.Router], strings.Join(port.Features, ", "),
			})
		}
		p.Line(Plain, "")
		p.table([]string{"PORT", "LINK", "VLANS", "GROUPS", "ROUTER", "SETTINGS"}, rows)
	}
	p.Warnings("warning", st.Warnings)
}

// Warnings prints labelled lines after a blank one.
func (p *Printer) Warnings(label string, warnings []string) {
	if len(warnings) > 0 {
		p.Line(Plain, "")
	}
	for _, w := range warnings {
		p.field(Yellow, label, w)
	}
}

// Queriers prints a line for each.
func (p *Printer) Queriers(queriers []snoop.Querier) {
	for _, q := range queriers {
		who := fmt.Sprintf("%v on %s", q.Address, q.Port)
		if q.Self {
			who = fmt.Sprintf("snoopd, from %v", q.Address)
		}
		text := fmt.Sprintf("%s (%s), version %d, every %s", who, scope(q.Protocol, q.VLAN), q.Version, seconds(q.Interval))
		if q.Expires != 0 {
			text += ", expires in " + seconds(q.Expires)
		}
		p.field(Bold, "querier", text)
	}
}

// vlans marks tagged VLANs with a t, and shows a run of them as a range.
func vlans(port bridge.Port) string {
	var ids []string
	if port.VLAN != 0 {
		ids = append(ids, fmt.Sprint(port.VLAN))
	}
	for rest := port.Tagged; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n] == rest[n-1]+1 {
			n++
		}
		if n == 1 {
			ids = append(ids, fmt.Sprint(rest[0], "t"))
		} else {
			ids = append(ids, fmt.Sprintf("%d-%dt", rest[0], rest[n-1]))
		}
		rest = rest[n:]
	}
	return strings.Join(ids, ",")
}

func reasons(counts map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		if n := counts[reason]; n > 0 {
			parts = append(parts, fmt.Sprintf("%s=%d", reason, n))
		}
	}
	return strings.Join(parts, " ")
}

// Ports prints the counters.
func (p *Printer) Ports(ports []bridge.Port) {
	if len(ports) == 0 {
		p.Line(Plain, "no ports")
		return
	}
	var rows [][]string
	for _, port := range ports {
		rows = append(rows, []string{
			port.Name, port.State, nonzero(port.MTU), vlans(port),
			fmt.Sprint(port.RxFrames), Scaled(float64(port.RxBytes)), fmt.Sprint(port.TxFrames), Scaled(float64(port.TxBytes)),
			reasons(port.Drops), reasons(port.Refused),
		})
	}
	p.table([]string{"PORT", "LINK", "MTU", "VLANS", "RX", "RX-BYTES", "TX", "TX-BYTES", "DROPS", "REFUSED"}, rows)
}

// Groups prints a line for each membership, and one for each of its hosts.
func (p *Printer) Groups(groups []snoop.Membership) {
	if len(groups) == 0 {
		p.Line(Plain, "no groups")
		return
	}
	var rows [][]string
	for _, g := range groups {
		expires := seconds(g.Expires)
		if g.Static {
			expires = "static"
		}
		place := []string{nonzero(g.VLAN), g.Group.String(), g.Port}
		rows = append(rows, slices.Concat(place, []string{
			g.Mode, addrs(g.Sources), addrs(g.Blocked), fmt.Sprint("v", g.Version), addr(g.Reporter), expires, "",
		}))
		for _, h := range g.Hosts {
			sources, blocked := addrs(h.Sources), ""
			if h.Mode == "exclude" {
				sources, blocked = blocked, sources
			}
			rows = append(rows, slices.Concat(place, []string{
				h.Mode, sources, blocked, fmt.Sprint("v", h.Version), addr(h.Address), seconds(h.Expires), h.MAC,
			}))
		}
	}
	p.table([]string{"VLAN", "GROUP", "PORT", "MODE", "SOURCES", "BLOCKED", "VER", "REPORTER", "EXPIRES", "HOST"}, rows)
}

// MACs prints the stations.
func (p *Printer) MACs(macs []bridge.MAC) {
	if len(macs) == 0 {
		p.Line(Plain, "no MAC addresses")
		return
	}
	var rows [][]string
	for _, m := range macs {
		rows = append(rows, []string{nonzero(m.VLAN), m.MAC, m.Port, fmt.Sprint(m.Age, "s")})
	}
	p.table([]string{"VLAN", "MAC", "PORT", "AGE"}, rows)
}

// Answers prints who gets a stream.
func (p *Printer) Answers(answers []bridge.Answer) {
	width := 0
	for _, a := range answers {
		width = max(width, len(Safe(a.Port)))
	}
	for _, a := range answers {
		p.put(Bold, fmt.Sprintf("%-*s  ", width, Safe(a.Port)))
		if a.Forwarded {
			p.put(Green, "yes")
		} else {
			p.put(Red, "no ")
		}
		p.Line(Plain, "  "+a.Reason)
	}
}

// Event prints an event after a time.
func (p *Printer) Event(when string, ev *snoop.Event) {
	parts := []string{ev.Port, addr(ev.Group)}
	if ev.VLAN != 0 {
		parts = append(parts, fmt.Sprint("vlan ", ev.VLAN))
	}
	if len(ev.Sources) > 0 {
		parts = append(parts, map[string]string{"include": "from ", "exclude": "not from "}[ev.Mode]+addrs(ev.Sources))
	}
	if ev.Host.IsValid() {
		parts = append(parts, "by "+ev.Host.String())
	}
	subject := strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), " ")
	if subject != "" {
		subject += ": "
	}
	style := map[snoop.EventKind]Style{
		snoop.EventJoin: Green, snoop.EventExpiry: Yellow, snoop.EventWarning: Yellow, snoop.EventLimit: Red, snoop.EventRefused: Red,
	}[ev.Kind]
	p.put(Dim, when+"  ")
	p.put(style, fmt.Sprintf("%-9s", ev.Kind))
	p.Line(Plain, subject+ev.Cause)
}
