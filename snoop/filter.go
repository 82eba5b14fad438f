package snoop

import (
	"net/netip"
	"slices"
)

// Filter is what a host or a port wants of a group: only Sources, or with Exclude all
// but Sources. The zero Filter wants nothing. Sources is sorted, without
// repeats, and never changed in place, so filters can share it.
type Filter struct {
	Exclude bool
	Sources []netip.Addr
}

// Wants reports whether the filter lets source through.
func (f Filter) Wants(source netip.Addr) bool { return has(f.Sources, source) != f.Exclude }

func (f Filter) empty() bool { return !f.Exclude && len(f.Sources) == 0 }

func (f Filter) equal(g Filter) bool {
	return f.Exclude == g.Exclude && slices.Equal(f.Sources, g.Sources)
}

func (f Filter) mode() string {
	if f.Exclude {
		return "exclude"
	}
	return "include"
}

// merge returns the filter that wants every source that f or g wants (RFC 3376 3.2).
func (f Filter) merge(g Filter) Filter {
	switch {
	case f.Exclude && g.Exclude:
		return Filter{true, intersect(f.Sources, g.Sources)}
	case f.Exclude:
		return Filter{true, subtract(f.Sources, g.Sources)}
	case g.Exclude:
		return Filter{true, subtract(g.Sources, f.Sources)}
	}
	return Filter{false, union(f.Sources, g.Sources)}
}

// sorted returns a sorted copy of addrs without repeats, as has, union, intersect and subtract need it.
func sorted(addrs []netip.Addr) []netip.Addr {
	if len(addrs) == 0 {
		return nil
	}

	s := slices.Clone(addrs)
	slices.SortFunc(s, netip.Addr.Compare)
	return slices.Compact(s)
}

func has(set []netip.Addr, a netip.Addr) bool {
	_, ok := slices.BinarySearchFunc(set, a, netip.Addr.Compare)
	return ok
}

func union(a, b []netip.Addr) []netip.Addr {
	if len(a) == 0 {
		return b
	}

	extra := subtract(b, a)
	if len(extra) == 0 {
		return a
	}
	return sorted(append(extra, a...))
}

func intersect(a, b []netip.Addr) []netip.Addr { return selectFrom(a, b, true) }

func subtract(a, b []netip.Addr) []netip.Addr { return selectFrom(a, b, false) }

// selectFrom returns the addresses of a that are in b or, without inB, those that are not.
func selectFrom(a, b []netip.Addr, inB bool) []netip.Addr {
	var out []netip.Addr
	for _, x := range a {
		if has(b, x) == inB {
			out = append(out, x)
		}
	}
	return out
}

// passes returns those of sources that the filter wants.
func (f Filter) passes(sources []netip.Addr) []netip.Addr {
	return selectFrom(sources, f.Sources, !f.Exclude)
}
