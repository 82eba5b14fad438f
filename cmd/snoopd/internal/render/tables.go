package render

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"snoopd/bridge"
	"snoopd/snoop"
)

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

// wants puts a source filter in words.
func wants(mode string, wanted, blocked []netip.Addr) string {
	switch {
	case mode != "exclude":
		return "only " + addrs(wanted)
	case len(blocked) > 0:
		return "all but " + addrs(blocked)
	}
	return "any source"
}

// Groups prints a line for each membership or, where its hosts are given, for each of those.
func (p *Printer) Groups(groups []snoop.Membership) {
	if len(groups) == 0 {
		p.Line(Plain, "no groups")
		return
	}
	var rows [][]string
	for _, g := range groups {
		add := func(sources string, version int, host netip.Addr, mac, expires string) {
			rows = append(rows, []string{
				nonzero(g.VLAN), g.Group.String(), g.Port, sources, fmt.Sprint("v", version), addr(host), mac, expires,
			})
		}
		switch sources := wants(g.Mode, g.Sources, g.Blocked); {
		case g.Static && len(g.Hosts) > 0:
			add(sources, g.Version, netip.Addr{}, "", "static")
		case g.Static:
			add(sources, g.Version, g.Reporter, "", "static")
		case len(g.Hosts) == 0:
			add(sources, g.Version, g.Reporter, "", seconds(g.Expires))
		}
		for _, h := range g.Hosts {
			add(wants(h.Mode, h.Sources, h.Sources), h.Version, h.Address, h.MAC, seconds(h.Expires))
		}
	}
	p.table([]string{"VLAN", "GROUP", "PORT", "SOURCES", "VER", "HOST", "MAC", "EXPIRES"}, rows)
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

// Event prints an event after a time.
func (p *Printer) Event(when string, ev *snoop.Event) {
	parts := []string{ev.Port, addr(ev.Group)}
	if ev.VLAN != 0 {
		parts = append(parts, fmt.Sprint("vlan ", ev.VLAN))
	}
	if len(ev.Sources) > 0 {
		parts = append(parts, wants(ev.Mode, ev.Sources, ev.Sources))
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
