// Package names matches, orders and lists the names of ports. It owns nothing,
// and any goroutine may call it.
package names

import (
	"cmp"
	"fmt"
	"path"
	"strings"
)

// IsPattern reports whether a port name is a pattern.
func IsPattern(name string) bool { return strings.ContainsAny(name, "*?[") }

// Matches reports whether a port name or pattern selects an interface.
func Matches(pattern, name string) bool {
	if pattern == name {
		return true
	}

	matches, _ := path.Match(pattern, name) // a malformed pattern matches nothing
	return matches && IsPattern(pattern)
}

// Compare puts eth2 before eth10.
func Compare(a, b string) int {
	const digits = "0123456789"
	stemA := strings.TrimRight(a, digits)
	stemB := strings.TrimRight(b, digits)

	return cmp.Or(strings.Compare(stemA, stemB), len(a)-len(b), strings.Compare(a, b))
}

// Some lists a few names, and counts the rest.
func Some(names []string) string {
	const most = 4
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}
