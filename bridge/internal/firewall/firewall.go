// Package firewall finds the firewall rules that may see a Linux bridge's frames, for `why` and `status` to name.
// It only reads them, when it is asked. Any goroutine may call it.
package firewall

import (
	"cmp"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"

	"snoopd/bridge/internal/names"
)

// The indexes of Rules.IP and Rules.CallsIP.
const (
	ipv4 = iota
	ipv6
)

// Rules names, in words, the rules that may see bridged frames. It has the first that is found of each sort.
type Rules struct {
	// Bridge names rules of the bridge family, which see every bridged frame.
	Bridge string
	// Devices names rules that see an interface's frames as they arrive or leave, by a pattern for its name.
	Devices map[string]string
	// IP names rules for IPv4 and for IPv6. They see bridged frames only under CallsIP, or the bridge's own setting.
	IP [2]string
	// CallsIP says that br_netfilter hands every bridge's IPv4, or IPv6, to the IP firewall.
	CallsIP [2]bool
}

// Read returns the namespace's rules. That takes time in proportion to their number.
func Read() Rules { return readNftables().withLegacy() }

// Seeing names rules that see the frames between a bridge's interfaces, if there are any.
// callsIP is the bridge's own setting that hands IPv4, or IPv6, to the IP firewall.
func (r Rules) Seeing(interfaces []string, callsIP [2]bool) string {
	if r.Bridge != "" {
		return r.Bridge
	}

	for _, pattern := range slices.Sorted(maps.Keys(r.Devices)) {
		if slices.ContainsFunc(interfaces, func(name string) bool { return names.Matches(pattern, name) }) {
			return r.Devices[pattern]
		}
	}

	for family, rules := range r.IP {
		if rules != "" && (r.CallsIP[family] || callsIP[family]) {
			return rules + ", through br_netfilter"
		}
	}
	return ""
}

// withLegacy adds what nftables does not tell. A legacy table is taken to have rules once it is in use.
func (r Rules) withLegacy() Rules {
	for _, table := range []string{"filter", "nat", "broute"} {
		if _, err := os.Stat("/sys/module/ebtable_" + table); err == nil {
			r.Bridge = cmp.Or(r.Bridge, "the "+table+" table of ebtables-legacy")
		}
	}

	for family, tool := range []string{ipv4: "ip", ipv6: "ip6"} {
		names, err := os.ReadFile("/proc/net/" + tool + "_tables_names")
		unreadable := err != nil && !errors.Is(err, os.ErrNotExist)
		if len(names) > 0 || unreadable {
			r.IP[family] = cmp.Or(r.IP[family], "a table of "+tool+"tables-legacy")
		}

		calls, err := os.ReadFile("/proc/sys/net/bridge/bridge-nf-call-" + tool + "tables")
		r.CallsIP[family] = !errors.Is(err, os.ErrNotExist) && strings.TrimSpace(string(calls)) != "0"
	}
	return r
}
