package snoop

import (
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// someOf names a few items, and counts the rest.
func someOf[T netip.Addr | string](items []T) string {
	const most = 4

	var names []string
	for _, item := range items[:min(len(items), most)] {
		names = append(names, fmt.Sprint(item))
	}

	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names, ", "), len(items)-most)
	}
	return strings.Join(names, ", ")
}

// span puts a duration in words.
func span(d time.Duration) string {
	if d < 10*time.Second {
		return fmt.Sprintf("%.1f s", max(d, 0).Seconds())
	}
	return fmt.Sprintf("%.0f s", d.Seconds())
}
