// Package names matches, orders and lists the names of ports. It owns nothing,
// and any goroutine may call it.
package names

import (
	"fmt"
	"path"
	"strings"
)

// IsPattern reports whether a port name is a pattern.
func IsPattern(name string) bool { return strings.ContainsAny(name, "*?[") }

// Matches reports whether a port name or pattern selects an interface.
func Matches(pattern, name string) bool {
	ok, _ := path.Match(pattern, name)
	return pattern == name || ok && IsPattern(pattern)
}

// Compare puts eth2 before eth10.
func Compare(a, b string) int {
	stemA, stemB := strings.TrimRight(a, "0123456789"), strings.TrimRight(b, "0123456789")
	if stemA == stemB && len(a) != len(b) {
		return len(a) - len(b)
	}
	if c := strings.Compare(stemA, stemB); c != 0 {
		return c
	}
	return strings.Compare(a, b)
}

// Some lists a few names, and counts the rest.
func Some(names []string) string {
	const most = 4
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}
