package render

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// similar is rows that differ mainly in their VLAN, and so are printed as one line.
type similar[T any] struct {
	rows  []T
	vlans []uint16 // of each row
}

// mergeSimilar puts together the rows that have the same key. The result is in the order of each key's first row.
func mergeSimilar[T any](rows []T, identify func(T) (key string, vlan uint16)) []similar[T] {
	var merged []similar[T]
	indexOf := map[string]int{}
	for _, row := range rows {
		key, vlan := identify(row)
		i, seen := indexOf[key]
		if !seen {
			i = len(merged)
			indexOf[key] = i
			merged = append(merged, similar[T]{})
		}

		merged[i].rows = append(merged[i].rows, row)
		merged[i].vlans = append(merged[i].vlans, vlan)
	}
	return merged
}

// scope names the rows' protocol and VLANs, as in "IGMP, VLANs 1-4".
func (s similar[T]) scope(protocol string) string {
	scope := strings.ToUpper(protocol)
	if vlans := nameVLANs(s.vlans...); vlans != "" {
		scope += ", " + vlans
	}
	return scope
}

// addresses names the first row's address, and counts the other distinct addresses.
func (s similar[T]) addresses(addressOf func(T) netip.Addr) string {
	distinct := map[netip.Addr]bool{}
	for _, row := range s.rows {
		distinct[addressOf(row)] = true
	}

	first := addressOf(s.rows[0])
	if len(distinct) > 1 {
		return fmt.Sprintf("%v and %d more", first, len(distinct)-1)
	}
	return first.String()
}

// expiry returns the end of a line that has a timer. Several rows have several timers, so their line shows none.
func (s similar[T]) expiry(secondsLeft float64) string {
	if secondsLeft == 0 || len(s.rows) > 1 {
		return ""
	}
	return ", expires in " + formatSeconds(secondsLeft)
}

// mergeWarnings shortens to one line the warnings of many VLANs that differ only in numbers, such as a router's address.
func mergeWarnings(warnings []string) []string {
	const maxRepeats = 2

	var lines []string
	for _, same := range mergeSimilar(warnings, identifyWarning) {
		if len(same.rows) <= maxRepeats {
			lines = append(lines, same.rows...)
			continue
		}

		others := nameVLANs(same.vlans[1:]...)
		lines = append(lines, fmt.Sprintf("%s (and likewise in %s, which --json lists)", same.rows[0], others))
	}
	return lines
}

// identifyWarning splits a warning of the form "VLAN 7: text", and returns the text without
// its digits as the key. Any other warning is its own key.
func identifyWarning(warning string) (key string, vlan uint16) {
	const vlanIDBits = 12

	where, text, _ := strings.Cut(warning, ": ")
	number, hasVLAN := strings.CutPrefix(where, "VLAN ")
	id, err := strconv.ParseUint(number, 10, vlanIDBits)
	if !hasVLAN || err != nil || id == 0 {
		return warning, 0
	}
	return strings.Map(dropDigit, text), uint16(id)
}

// dropDigit is a mapping for strings.Map.
func dropDigit(r rune) rune {
	if r >= '0' && r <= '9' {
		return -1
	}
	return r
}
