package render

import (
	"fmt"
	"slices"
	"strings"

	"snoopd/bridge"
)

// ranges lists VLANs with runs as ranges, each followed by a suffix. It counts those that would make it too long.
func ranges(ids []uint16, suffix string) string {
	const longest = 30
	var parts []string
	for rest := slices.Compact(slices.Sorted(slices.Values(ids))); len(rest) > 0; {
		if len(strings.Join(parts, ",")) > longest {
			return fmt.Sprintf("%s and %d more", strings.Join(parts, ","), len(rest))
		}
		n := 1
		for n < len(rest) && rest[n] == rest[n-1]+1 {
			n++
		}
		if n == 1 {
			parts = append(parts, fmt.Sprint(rest[0], suffix))
		} else {
			parts = append(parts, fmt.Sprintf("%d-%d%s", rest[0], rest[n-1], suffix))
		}
		rest = rest[n:]
	}
	return strings.Join(parts, ",")
}

// vlans marks a port's tagged VLANs with a t.
func vlans(port bridge.Port) string {
	return strings.Trim(nonzero(port.VLAN)+","+ranges(port.Tagged, "t"), ",")
}

// inVLANs names some VLANs, or nothing for the untagged one alone.
func inVLANs(ids []uint16) string {
	switch {
	case slices.Max(ids) == 0:
		return ""
	case len(ids) == 1:
		return fmt.Sprint("VLAN ", ids[0])
	}
	return "VLANs " + ranges(ids, "")
}

// alike is rows that differ mainly in their VLAN.
type alike[T any] struct {
	rows  []T
	vlans []uint16
}

// gather puts together the rows with the same key, in the order of their first.
func gather[T any](rows []T, key func(T) (key string, vlan uint16)) (groups []alike[T]) {
	place := map[string]int{}
	for _, row := range rows {
		k, vlan := key(row)
		i, ok := place[k]
		if !ok {
			i, place[k], groups = len(groups), len(groups), append(groups, alike[T]{})
		}
		groups[i].rows, groups[i].vlans = append(groups[i].rows, row), append(groups[i].vlans, vlan)
	}
	return groups
}

func (a alike[T]) scope(protocol string) string {
	return strings.TrimSuffix(strings.ToUpper(protocol)+", "+inVLANs(a.vlans), ", ")
}
