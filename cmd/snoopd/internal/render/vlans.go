package render

import (
	"fmt"
	"slices"

	"snoopd/bridge"
)

// vlanRanges lists VLAN IDs as in "1-4,7", with a suffix after each ID or range.
// Once the list is long, it only counts the remaining IDs.
func vlanRanges(ids []uint16, suffix string) string {
	const longList = 30 // characters

	list := ""
	rest := slices.Compact(slices.Sorted(slices.Values(ids)))
	for len(rest) > 0 {
		if len(list) > longList {
			return fmt.Sprintf("%s and %d more", list, len(rest))
		}

		run := 1
		for run < len(rest) && rest[run] == rest[run-1]+1 {
			run++
		}

		item := fmt.Sprint(rest[0])
		if run > 1 {
			item = fmt.Sprintf("%d-%d", rest[0], rest[run-1])
		}
		list = joinNonEmpty(",", list, item+suffix)
		rest = rest[run:]
	}
	return list
}

// portVLANs lists a port's VLANs, and marks the tagged ones with a t.
func portVLANs(port bridge.Port) string {
	return joinNonEmpty(",", formatNonzero(port.VLAN), vlanRanges(port.Tagged, "t"))
}

// nameVLANs returns "VLAN 7" or "VLANs 1-4,7". For VLAN 0 alone, which is that of untagged frames, it returns nothing.
func nameVLANs(ids ...uint16) string {
	switch {
	case slices.Max(ids) == 0:
		return ""
	case len(ids) == 1:
		return fmt.Sprint("VLAN ", ids[0])
	}
	return "VLANs " + vlanRanges(ids, "")
}

// portInVLAN returns "eth0 in VLAN 7", or the port alone for VLAN 0.
func portInVLAN(port string, vlan uint16) string {
	if vlan == 0 {
		return port
	}
	return port + " in " + nameVLANs(vlan)
}
