package render

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// formatAddr returns an address as text, or nothing for the zero Addr.
func formatAddr(addr netip.Addr) string {
	if !addr.IsValid() {
		return ""
	}
	return addr.String()
}

func formatAddrs(addrs []netip.Addr) string {
	texts := make([]string, len(addrs))
	for i, addr := range addrs {
		texts[i] = addr.String()
	}
	return strings.Join(texts, ",")
}

// The filter modes, as the engine names them.
const (
	modeInclude = "include"
	modeExclude = "exclude"
)

// formatFilter puts a source filter in words. It lists wanted in include mode, and blocked in exclude mode.
func formatFilter(mode string, wanted, blocked []netip.Addr) string {
	switch {
	case mode != modeExclude:
		return "only " + formatAddrs(wanted)
	case len(blocked) > 0:
		return "all but " + formatAddrs(blocked)
	}
	return "any source"
}

// formatSeconds returns a timer as text, or nothing for a timer that is not running.
func formatSeconds(seconds float64) string {
	const tenthsBelow = 10

	switch {
	case seconds == 0:
		return ""
	case seconds < tenthsBelow:
		return fmt.Sprintf("%.1fs", seconds)
	}
	return (time.Duration(seconds) * time.Second).String()
}

// formatNonzero returns a number as text, or nothing for 0, so that a table leaves out a column of zeros.
func formatNonzero[T int | uint16](n T) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprint(n)
}

// joinNonEmpty is strings.Join of the parts that are not empty.
func joinNonEmpty(separator string, parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), separator)
}

// Scaled returns n with a metric prefix, in at most five characters.
func Scaled(n float64) string {
	const (
		roundsTo1000 = 999.5 // with no decimal
		roundsTo100  = 99.95 // with one decimal
	)

	prefix := ""
	for _, next := range []string{"k", "M", "G", "T", "P"} {
		if n < roundsTo1000 {
			break
		}
		n /= 1000
		prefix = next
	}

	if n < roundsTo100 && prefix != "" {
		return fmt.Sprintf("%.1f%s", n, prefix)
	}
	return fmt.Sprintf("%.0f%s", n, prefix)
}
