package snoop

import (
	"net/netip"
	"slices"

	"snoopd/igmp"
)

// A TO_IN with this many sources may be the first part of a split list (RFC 3376 4.2.16).
const splitSources = 64

// host is one member behind a port, with the filter that its reports add up to.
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

// gone reports whether a host has stopped answering. Where older reports are heard
// it may be quiet because it heard another's, so only its leave ends it.
func (r *record) gone(h *host) bool {
	now := r.domain.e.now
	return h.version == igmp.V3 && h.expires <= now && r.compatibility(now) == igmp.V3
}

// after returns the filter of a host that sent rec.
func (f Filter) after(rec igmp.Record) Filter {
	switch {
	case anySource(rec.Type):
		return Filter{true, rec.Sources}
	case rec.Type == igmp.ToInclude && !f.Exclude && len(f.Sources) >= splitSources && len(rec.Sources) > 0:
		return Filter{false, union(f.Sources, rec.Sources)}
	case rec.Type == igmp.ToInclude:
		return Filter{false, rec.Sources}
	case (rec.Type == igmp.Block) == f.Exclude:
		return Filter{f.Exclude, union(f.Sources, rec.Sources)}
	}
	// IS_IN may be a part of the list, or an answer about a few sources: like ALLOW.
	return Filter{f.Exclude, subtract(f.Sources, rec.Sources)}
}

// track updates the sender's entry.
func (r *record) track(in *Input, rec igmp.Record) {
	d, e, p := r.domain, r.domain.e, r.port
	gmi := e.now + d.membershipInterval(in.Version)
	h := host{address: in.Source, mac: in.MAC, version: in.Version, expires: gmi}
	var f Filter
	r.hosts = slices.DeleteFunc(r.hosts, func(o host) bool {
		// A host reports from the unspecified address until it has its own.
		same := o.mac == h.mac && (o.address == h.address || o.address.IsUnspecified())
		if same {
			f = o.filter()
		}
		if same || r.gone(&o) {
			r.charge(-o.size())
			return true
		}
		return false
	})
	if in.Version != igmp.V3 && d.settling[p].unsure() {
		r.partialUntil = never // it may have answered for hosts that joined before we listened
	}
	f = f.after(rec)
	if f.empty() {
		return
	}
	h.exclude, h.sources = f.Exclude, f.Sources
	if rec.Type == igmp.ToInclude {
		h.version = igmp.V3
	}
	limits := e.cfg.Limits
	if len(r.hosts) >= limits.HostsPerGroup || len(h.sources) > limits.SourcesPerGroup ||
		p.tracked+h.size() > limits.TrackedPerPort || e.tracked+h.size() > limits.Tracked {
		if r.partialUntil <= e.now && p.cfg.FastLeave {
			e.overflow(p, limitHosts, r.groupKey, in.Source, "too many hosts to track, so leaves are checked by query")
		}
		r.partialUntil = max(r.partialUntil, gmi)
		if in.Version != igmp.V3 {
			r.partialUntil = never
		}
		return
	}
	r.charge(h.size())
	r.hosts = append(r.hosts, h)
}

func (r *record) charge(n int) {
	r.port.tracked += n
	r.domain.e.tracked += n
}

func (r *record) untrackAll() {
	for i := range r.hosts {
		r.charge(-r.hosts[i].size())
	}
	r.hosts = nil
}

// leaveAtOnce ends whatever is being checked and no known host wants, if all
// hosts are known. It reports whether they are.
func (r *record) leaveAtOnce() bool {
	now := r.domain.e.now
	if s := r.domain.settling[r.port]; r.partialUntil > now || s.unsure() && r.born <= s.start {
		return false
	}
	var wanted Filter
	for i := range r.hosts {
		wanted = wanted.merge(r.hosts[i].filter())
	}
	for i := range r.sources {
		if s := &r.sources[i]; s.checking && !wanted.Wants(s.address) {
			s.expires = now
		}
	}
	if r.checking && !wanted.Exclude {
		// IS_EX deleted these from X, counting on the answers to Q(G) to bring them back.
		r.setTimers(wanted.Sources, now+r.domain.membershipInterval(igmp.V3))
		r.expires = now
	}
	r.expire(now)
	r.domain.e.limitSources(r)
	return true
}
