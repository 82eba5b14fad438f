package render

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
)

// Ports prints each port's counters.
func (p *Printer) Ports(ports []Port) {
	if len(ports) == 0 {
		p.Line(Plain, "no ports")
		return
	}

	var rows [][]string
	for _, port := range ports {
		rows = append(rows, []string{
			port.Name,
			port.Guest,
			port.State,
			formatNonzero(port.MTU),
			portVLANs(port.Port),
			fmt.Sprint(port.RxFrames),
			Scaled(float64(port.RxBytes)),
			fmt.Sprint(port.TxFrames),
			Scaled(float64(port.TxBytes)),
			formatReasons(port.Drops),
			formatReasons(port.Refused),
		})
	}

	p.table([]string{"PORT", "GUEST", "LINK", "MTU", "VLANS", "RX", "RX-BYTES", "TX", "TX-BYTES", "DROPS", "REFUSED"}, rows)
}

// formatReasons lists the counts that are not zero, as in "runt=1 vlan=3".
func formatReasons(counts map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		if n := counts[reason]; n > 0 {
			parts = append(parts, fmt.Sprintf("%s=%d", reason, n))
		}
	}
	return strings.Join(parts, " ")
}

// Groups prints a line for each membership or, where a membership lists its hosts, for each host.
func (p *Printer) Groups(groups []Membership) {
	if len(groups) == 0 {
		p.Line(Plain, "no groups")
		return
	}

	var rows [][]string
	for _, membership := range groups {
		rows = append(rows, membershipRows(membership)...)
	}

	p.table([]string{"VLAN", "GROUP", "PORT", "GUEST", "SOURCES", "VER", "HOST", "MAC", "EXPIRES"}, rows)
}

// membershipRows returns the rows of one membership. A static one has a row of its own beside those of its hosts.
func membershipRows(m Membership) [][]string {
	var rows [][]string
	add := func(filter string, version int, host netip.Addr, mac, expires string) {
		rows = append(rows, []string{
			formatNonzero(m.VLAN),
			m.Group.String(),
			m.Port,
			m.Guest,
			filter,
			fmt.Sprint("v", version),
			formatAddr(host),
			mac,
			expires,
		})
	}

	filter := formatFilter(m.Mode, m.Sources, m.Blocked)
	switch {
	case m.Static && len(m.Hosts) > 0:
		add(filter, m.Version, netip.Addr{}, "", "static")
	case m.Static:
		add(filter, m.Version, m.Reporter, "", "static")
	case len(m.Hosts) == 0:
		add(filter, m.Version, m.Reporter, "", formatSeconds(m.Expires))
	}

	for _, host := range m.Hosts {
		add(formatFilter(host.Mode, host.Sources, host.Sources), host.Version, host.Address, host.MAC, formatSeconds(host.Expires))
	}
	return rows
}

// MACs prints the MAC table.
func (p *Printer) MACs(macs []MAC) {
	if len(macs) == 0 {
		p.Line(Plain, "no MAC addresses")
		return
	}

	var rows [][]string
	for _, m := range macs {
		rows = append(rows, []string{formatNonzero(m.VLAN), m.MAC.MAC, m.Port, m.Guest, fmt.Sprint(m.Age, "s")})
	}

	p.table([]string{"VLAN", "MAC", "PORT", "GUEST", "AGE"}, rows)
}
