// Package names matches, orders and lists the names of ports. It owns nothing,
// and any goroutine may call it.
package names

import (
	"cmp"
	"fmt"
	"net/url"
	"path"
	"strings"
	"unicode/utf8"
)

// IsPattern reports whether a port name is a pattern.
func IsPattern(name string) bool { return strings.ContainsAny(name, "*?[") }

// Matches reports whether a port name or pattern selects an interface.
func Matches(pattern, name string) bool {
	pattern = Unescape(pattern)
	name = Unescape(name)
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

// Escape writes each byte of a name that is not UTF-8 as in a URL, such as %ff, since JSON would merge such names.
// No two interfaces get the same name that way: Linux allows no percent sign in one.
func Escape(name string) string {
	if utf8.ValidString(name) {
		return name
	}

	var escaped strings.Builder
	for name != "" {
		r, size := utf8.DecodeRuneInString(name)
		if r == utf8.RuneError && size == 1 {
			fmt.Fprintf(&escaped, "%%%02x", name[0])
		} else {
			escaped.WriteRune(r)
		}
		name = name[size:]
	}
	return escaped.String()
}

// Unescape undoes Escape.
func Unescape(name string) string {
	if strings.IndexByte(name, '%') < 0 {
		return name
	}

	raw, _ := url.PathUnescape(name) // after an error it is empty
	return cmp.Or(raw, name)
}
