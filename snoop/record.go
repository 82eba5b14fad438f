package snoop

import (
	"net/netip"
	"slices"

	"snoopd/igmp"
)

// record is the router state of one group on one port (RFC 3376 6.2).
type record struct {
	sources          []source // sorted
	expires          instant  // the group timer; running exactly in EXCLUDE mode
	v1Until, v2Until instant  // Older Host Present timers (7.3.2)
	queryAt          instant  // the next specific query

	queries  uint8 // group-specific queries still to send
	checking bool  // the group timer was lowered after a leave
	widened  bool  // a limit made the record take every source
}

// source is a source record.
type source struct {
	address  netip.Addr
	expires  instant // 0: in Y, the blocked set
	queries  uint8   // group-and-source queries still to send
	checking bool    // the timer was lowered after a leave
}

func (r *record) exclude() bool { return r.expires != 0 }

// learned reports whether the record is anything but INCLUDE ({}).
func (r *record) learned() bool { return r.exclude() || len(r.sources) > 0 }

// isCheckingLeave reports whether the group or one of its sources has just been left.
func (r *record) isCheckingLeave() bool {
	return r.checking || slices.ContainsFunc(r.sources, func(s source) bool { return s.checking })
}

// compatibility is the Group Compatibility Mode of RFC 3376 7.3.2.
func (r *record) compatibility(now instant) igmp.Version {
	switch {
	case r.v1Until > now:
		return igmp.V1
	case r.v2Until > now:
		return igmp.V2
	}
	return igmp.V3
}

// oldestHost is compatibility, but also counts an IGMPv1 host that may only be
// keeping quiet: Linux in version 1 is suppressed by version 2 reports.
func (r *record) oldestHost(now instant) igmp.Version {
	if r.v1Until != 0 && r.v2Until > now {
		return igmp.V1
	}
	return r.compatibility(now)
}

// transition is the state tables of RFC 3376 6.4.1 and 6.4.2. The report's
// sources are B in the INCLUDE rows and A in the EXCLUDE rows; gmi is the
// instant one Group Membership Interval from now. It returns the sources for
// Q(G,…), and whether to send Q(G).
func (r *record) transition(typ igmp.RecordType, reported []netip.Addr, gmi instant) (query []netip.Addr, queryGroup bool) {
	if !r.exclude() {
		switch typ {
		case igmp.IsInclude, igmp.Allow: // INCLUDE (A+B)
			r.setTimers(reported, gmi) // (B)=GMI
		case igmp.IsExclude: // EXCLUDE (A*B,B-A)
			r.addMissing(reported, 0) // (B-A)=0
			r.deleteOthers(reported)  // Delete (A-B)
			r.setGroupTimer(gmi)      // Group Timer=GMI
		case igmp.Block: // INCLUDE (A)
			query = intersect(r.running(), reported) // Send Q(G,A*B)
		case igmp.ToExclude: // EXCLUDE (A*B,B-A)
			r.addMissing(reported, 0) // (B-A)=0
			r.deleteOthers(reported)  // Delete (A-B)
			query = r.running()       // Send Q(G,A*B)
			r.setGroupTimer(gmi)      // Group Timer=GMI
		case igmp.ToInclude: // INCLUDE (A+B)
			r.setTimers(reported, gmi)              // (B)=GMI
			query = subtract(r.running(), reported) // Send Q(G,A-B)
		}
		return query, false
	}

	switch typ {
	case igmp.IsInclude, igmp.Allow: // EXCLUDE (X+A,Y-A)
		r.setTimers(reported, gmi) // (A)=GMI
	case igmp.IsExclude: // EXCLUDE (A-Y,Y*A)
		r.addMissing(reported, gmi) // (A-X-Y)=GMI
		r.deleteOthers(reported)    // Delete (X-A), Delete (Y-A)
		r.setGroupTimer(gmi)        // Group Timer=GMI
	case igmp.Block: // EXCLUDE (X+(A-Y),Y)
		r.addMissing(reported, r.expires)        // (A-X-Y)=Group Timer
		query = intersect(r.running(), reported) // Send Q(G,A-Y)
	case igmp.ToExclude: // EXCLUDE (A-Y,Y*A)
		r.addMissing(reported, r.expires) // (A-X-Y)=Group Timer
		r.deleteOthers(reported)          // Delete (X-A), Delete (Y-A)
		query = r.running()               // Send Q(G,A-Y)
		r.setGroupTimer(gmi)              // Group Timer=GMI
	case igmp.ToInclude: // EXCLUDE (X+A,Y-A)
		r.setTimers(reported, gmi)              // (A)=GMI
		query = subtract(r.running(), reported) // Send Q(G,X-A)
		queryGroup = true                       // Send Q(G)
	}
	return query, queryGroup
}

// expire runs out the timers that are due (RFC 3376 6.3, 6.5), and reports
// whether a leave had lowered one of them.
func (r *record) expire(now instant) (afterLeave bool) {
	for i := range r.sources {
		if s := &r.sources[i]; isDue(s.expires, now) {
			afterLeave = afterLeave || s.checking
			*s = source{address: s.address}
		}
	}

	if r.exclude() && r.expires <= now { // EXCLUDE (X,Y) becomes INCLUDE (X)
		afterLeave = afterLeave || r.checking
		r.setGroupTimer(0)
		r.queries = 0
		r.widened = false
	}

	if !r.exclude() {
		r.sources = slices.DeleteFunc(r.sources, func(s source) bool { return s.expires == 0 })
	}
	return afterLeave
}

// filter is the forwarding table of RFC 3376 6.3.
func (r *record) filter() Filter {
	if r.exclude() {
		return Filter{true, r.blocked()}
	}
	return Filter{false, r.running()}
}

// running returns the sources whose timers run: A in INCLUDE mode, and X in EXCLUDE mode.
func (r *record) running() []netip.Addr { return r.addresses(true) }

// blocked returns Y.
func (r *record) blocked() []netip.Addr { return r.addresses(false) }

func (r *record) addresses(running bool) []netip.Addr {
	var out []netip.Addr
	for _, s := range r.sources {
		if (s.expires != 0) == running {
			out = append(out, s.address)
		}
	}
	return out
}

func findSource(sources []source, a netip.Addr) *source {
	i, ok := slices.BinarySearchFunc(sources, a, func(s source, a netip.Addr) int { return s.address.Compare(a) })
	if !ok {
		return nil
	}
	return &sources[i]
}

func (r *record) setGroupTimer(t instant) {
	r.expires = t
	r.checking = false
}

func (r *record) setTimers(addrs []netip.Addr, t instant) {
	r.addMissing(addrs, t)

	for _, a := range addrs {
		s := findSource(r.sources, a)
		s.expires = t
		s.checking = false
	}
}

func (r *record) addMissing(addrs []netip.Addr, t instant) {
	known := len(r.sources)
	for _, a := range addrs {
		if findSource(r.sources[:known], a) == nil {
			r.sources = append(r.sources, source{address: a, expires: t})
		}
	}

	if len(r.sources) > known {
		r.sortSources()
	}
}

func (r *record) sortSources() {
	slices.SortFunc(r.sources, func(a, b source) int { return a.address.Compare(b.address) })
}

func (r *record) deleteOthers(addrs []netip.Addr) {
	r.sources = slices.DeleteFunc(r.sources, func(s source) bool { return !has(addrs, s.address) })
}

// deadline returns the earliest of the record's timers.
func (r *record) deadline() instant {
	next := earliest(r.expires, r.queryAt)
	for _, s := range r.sources {
		next = earliest(next, s.expires)
	}
	return next
}

// firstExpiry returns the earliest of the timers that no leave has lowered, or never.
func (r *record) firstExpiry() instant {
	first := never
	if !r.checking {
		first = earliest(r.expires)
	}

	for _, s := range r.sources {
		if !s.checking {
			first = earliest(first, s.expires)
		}
	}
	return first
}

// lastExpiry returns when the record ends if nothing more is heard.
func (r *record) lastExpiry() instant {
	last := r.expires
	for _, s := range r.sources {
		last = max(last, s.expires)
	}
	return last
}

// postpone keeps the timers that no leave has lowered running until t.
func (r *record) postpone(t instant) {
	if r.exclude() && !r.checking {
		r.expires = max(r.expires, t)
	}

	for i := range r.sources {
		if s := &r.sources[i]; s.expires != 0 && !s.checking {
			s.expires = max(s.expires, t)
		}
	}
}
