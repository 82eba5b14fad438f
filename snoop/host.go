package snoop

import (
	"net/netip"

	"snoopd/igmp"
)

// A TO_IN with splitSources sources or more may be the first part of a split list (RFC 3376 4.2.16).
const splitSources = 64

// host is one listener behind a port, with the filter that its reports add up to.
type host struct {
	address netip.Addr
	sources []netip.Addr
	expires instant
	mac     [6]byte
	version igmp.Version
	exclude bool
}

func (h *host) filter() Filter { return Filter{h.exclude, h.sources} }

// size is what the host counts for against the tracking limits.
func (h *host) size() int { return 1 + len(h.sources) }

// sent reports whether a message is from this host. A host reports from the
// unspecified address until it has its own.
func (h *host) sent(in *Input) bool {
	return h.mac == in.MAC && (h.address == in.Source || h.address.IsUnspecified())
}

// gone reports whether a host of a record has stopped answering. Where older reports are
// heard, they may be suppressing the host's, so there only its leave removes it.
func (h *host) gone(now instant, r *record) bool {
	return h.version == igmp.V3 && h.expires <= now && r.compatibility(now) == igmp.V3
}

// after returns the filter of a host that had f and then sent rec.
func (f Filter) after(rec igmp.Record) Filter {
	continuesList := !f.Exclude && len(f.Sources) >= splitSources && len(rec.Sources) > 0

	switch {
	case anySource(rec.Type):
		return Filter{true, rec.Sources}
	case rec.Type == igmp.ToInclude && continuesList:
		return Filter{false, union(f.Sources, rec.Sources)}
	case rec.Type == igmp.ToInclude:
		return Filter{false, rec.Sources}
	}

	// IS_IN may be a part of the list, or an answer about a few sources, so it counts as ALLOW.
	if addsToList := (rec.Type == igmp.Block) == f.Exclude; addsToList {
		return Filter{f.Exclude, union(f.Sources, rec.Sources)}
	}
	return Filter{f.Exclude, subtract(f.Sources, rec.Sources)}
}
