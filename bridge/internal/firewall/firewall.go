// Package firewall finds the firewall rules that may see a Linux bridge's frames, for `why` and `status` to name.
// It only reads them. Any goroutine may call it.
package firewall

import (
	"errors"
	"os"
	"slices"
	"strings"

	"snoopd/bridge/internal/names"
)

// The indexes of Chain.families and of the settings for br_netfilter. They are those of fdb.Family.
const (
	ipv4 = iota
	ipv6
)

// Chain is a base chain of nftables that has rules or drops by default, or a table of the legacy tools.
type Chain struct {
	Name string // in words

	families [2]bool  // the IP versions that it sees
	isIP     bool     // it sees bridged frames only through br_netfilter
	devices  []string // if there are any, it sees only the frames of the interfaces that match these patterns
	isNAT    bool     // it is there to translate addresses
	forwards bool     // it is at the hook where forwarded frames are filtered
}

var bothFamilies = [2]bool{true, true}

// Chains is a list with the likeliest to drop a frame first.
type Chains []Chain

// Seeing returns the chains that see the frames between a bridge's interfaces. That takes time in proportion to the rules.
// callsIP is the bridge's own setting that hands IPv4, or IPv6, to the IP firewall.
func Seeing(interfaces []string, callsIP [2]bool) (seeing Chains) {
	for family, tool := range []string{ipv4: "ip", ipv6: "ip6"} {
		calls, err := os.ReadFile("/proc/sys/net/bridge/bridge-nf-call-" + tool + "tables")
		if !errors.Is(err, os.ErrNotExist) && strings.TrimSpace(string(calls)) != "0" {
			callsIP[family] = true
		}
	}

	for _, c := range slices.Concat(readNftables(), readLegacy()) {
		if c.isIP {
			c.Name += ", through br_netfilter"
			c.families = [2]bool{c.families[ipv4] && callsIP[ipv4], c.families[ipv6] && callsIP[ipv6]}
		}
		if c.families != [2]bool{} && c.seesAnyOf(interfaces) {
			seeing = append(seeing, c)
		}
	}

	slices.SortStableFunc(seeing, func(a, b Chain) int { return a.rank() - b.rank() })
	return seeing
}

func (c Chain) seesAnyOf(interfaces []string) bool {
	return len(c.devices) == 0 || slices.ContainsFunc(c.devices, func(pattern string) bool {
		return slices.ContainsFunc(interfaces, func(name string) bool { return names.Matches(pattern, name) })
	})
}

func (c Chain) rank() int {
	switch {
	case c.isNAT:
		return 2
	case c.forwards:
		return 0
	}
	return 1
}

// Filtering names the chains that may drop a frame of one IP version. Which of them does, the kernel does not tell.
func (chains Chains) Filtering(family int) (candidates []string) {
	for _, c := range chains {
		if c.families[family] && !c.isNAT {
			candidates = append(candidates, c.Name)
		}
	}
	return candidates
}

// readLegacy lists what nftables does not tell. A legacy table is taken to have rules once it is in use.
func readLegacy() (tables Chains) {
	for _, table := range []string{"filter", "nat", "broute"} {
		if _, err := os.Stat("/sys/module/ebtable_" + table); err == nil {
			tables = append(tables, Chain{Name: "the " + table + " table of ebtables-legacy", families: bothFamilies})
		}
	}

	for family, tool := range []string{ipv4: "ip", ipv6: "ip6"} {
		inUse, err := os.ReadFile("/proc/net/" + tool + "_tables_names")
		unreadable := err != nil && !errors.Is(err, os.ErrNotExist)
		if len(inUse) > 0 || unreadable {
			table := Chain{Name: "a table of " + tool + "tables-legacy", isIP: true}
			table.families[family] = true
			tables = append(tables, table)
		}
	}
	return tables
}
