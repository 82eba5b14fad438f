package render

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"snoopd/bridge"
	"snoopd/snoop"
)

// Status prints the switch as a whole. What is alike in many VLANs takes one line.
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
	p.few(Bold, "router", routerLines(st))
	p.few(Yellow, "flooding", floodLines(st.Flooding))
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
	p.Warnings("warning", mergeWarnings(st.Warnings))
}

// few prints the first lines of a sort, and counts the rest.
func (p *Printer) few(st Style, name string, lines []string) {
	const most = 6
	if len(lines) > most {
		lines = append(lines[:most-1:most-1], fmt.Sprintf("and %d more, which --json lists", len(lines)-most+1))
	}
	for _, line := range lines {
		p.field(st, name, line)
	}
}

// Queriers prints a line for each, or for those of one port that are alike.
func (p *Printer) Queriers(queriers []snoop.Querier) {
	var lines []string
	for _, same := range gather(queriers, func(q snoop.Querier) (string, uint16) {
		return fmt.Sprint(q.Protocol, q.Self, q.Port, "/", q.Version, q.Interval), q.VLAN
	}) {
		q := same.rows[0]
		from := same.addresses(func(q snoop.Querier) netip.Addr { return q.Address })
		who := fmt.Sprintf("%s on %s", from, q.Port)
		if q.Self {
			who = "snoopd, from " + from
		}
		text := fmt.Sprintf("%s (%s), version %d, every %s", who, same.scope(q.Protocol), q.Version, seconds(q.Interval))
		lines = append(lines, text+same.expiry(q.Expires))
	}
	p.few(Bold, "querier", lines)
}

// addresses names the first row's, and counts the others.
func (a alike[T]) addresses(of func(T) netip.Addr) string {
	distinct := map[netip.Addr]bool{}
	for _, row := range a.rows {
		distinct[of(row)] = true
	}
	if len(distinct) > 1 {
		return fmt.Sprintf("%v and %d more", of(a.rows[0]), len(distinct)-1)
	}
	return of(a.rows[0]).String()
}

func (a alike[T]) expiry(left float64) string {
	if left == 0 || len(a.rows) > 1 {
		return ""
	}
	return ", expires in " + seconds(left)
}

func routerLines(st *bridge.Status) (lines []string) {
	key := func(r snoop.Router) (string, uint16) { return r.Protocol + r.Learned + "/" + r.Port, r.VLAN }
	for _, same := range gather(st.Routers, key) {
		r, how := same.rows[0], "set by hand"
		if r.Learned != "config" {
			how = fmt.Sprintf("learned by %s from %s", r.Learned, same.addresses(func(r snoop.Router) netip.Addr { return r.Address }))
		} else if st.Bridge != nil {
			how = "by a setting of snoopd's or the bridge's"
		}
		lines = append(lines, fmt.Sprintf("%s (%s), %s%s", r.Port, same.scope(r.Protocol), how, same.expiry(r.Expires)))
	}
	return lines
}

func floodLines(floods []snoop.Flood) (lines []string) {
	for _, same := range gather(floods, func(f snoop.Flood) (string, uint16) { return f.Protocol + f.Reason, f.VLAN }) {
		var ports []string
		seen := map[string]bool{}
		for _, f := range same.rows {
			for _, port := range f.Ports {
				if !seen[port] {
					seen[port], ports = true, append(ports, port)
				}
			}
		}
		where := strings.Join(ports, ", ")
		if len(ports) > 6 {
			where = fmt.Sprintf("%d ports", len(ports))
		}
		lines = append(lines, fmt.Sprintf("%s (%s): %s", where, same.scope(same.rows[0].Protocol), same.rows[0].Reason))
	}
	return lines
}

// mergeWarnings shows once what several VLANs have alike but for the numbers in it, such as a router's address.
func mergeWarnings(warnings []string) (merged []string) {
	split := func(w string) (vlan uint16, text string) {
		where, text, _ := strings.Cut(w, ": ")
		id, err := strconv.ParseUint(strings.TrimPrefix(where, "VLAN "), 10, 12)
		if err != nil || !strings.HasPrefix(where, "VLAN ") {
			return 0, w
		}
		return uint16(id), text
	}
	for _, same := range gather(warnings, func(w string) (string, uint16) {
		vlan, text := split(w)
		if vlan == 0 {
			return w, 0
		}
		return strings.Map(withoutDigits, text), vlan
	}) {
		first := same.rows[0]
		if len(same.rows) <= 2 {
			merged = append(merged, same.rows...)
		} else {
			merged = append(merged, fmt.Sprintf("%s (and likewise in %s, which --json lists)", first, inVLANs(same.vlans[1:])))
		}
	}
	return merged
}

func withoutDigits(r rune) rune {
	if r >= '0' && r <= '9' {
		return -1
	}
	return r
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
