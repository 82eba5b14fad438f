package replay

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

const maxFindings = 500

var ssm4 = netip.MustParsePrefix("232.0.0.0/8")

// place is a protocol in a VLAN.
type place struct {
	family snoop.Family
	vlan   uint16
}

func (p place) String() string { return fmt.Sprint(p.family, "/", p.vlan) } // as in the engine's keys

func (p place) prefix() string {
	if p.vlan == 0 {
		return ""
	}
	return fmt.Sprintf("VLAN %d: ", p.vlan)
}

// evidence is what the capture has shown of a place.
type evidence struct {
	place
	newest   igmp.Version                // that anybody spoke
	queriers map[netip.Addr]igmp.Version // by their general queries
	last     message                     // of those
}

// findings keeps only what a capture bears out.
type findings struct {
	keys   []string // in the order found
	texts  map[string]string
	places []*evidence
	byName map[string]*evidence
}

func (f *findings) add(key, text string) {
	if _, known := f.texts[key]; known || len(f.keys) < maxFindings {
		if !known {
			f.keys = append(f.keys, key)
		}
		f.texts[key] = text
	}
}

// hear takes a message, whether it came in or was the switch's own. at is its time into the capture.
func (f *findings) hear(m message, at time.Duration, cfg snoop.Config) {
	if m.Kind == igmp.Other || m.Kind > igmp.Leave {
		return
	}
	where := place{family: snoop.FamilyOf(m.Source), vlan: m.vlan}
	e := f.byName[where.String()]
	if e == nil {
		e = &evidence{place: where, queriers: map[netip.Addr]igmp.Version{}}
		f.places, f.byName[where.String()] = append(f.places, e), e
	}
	if !m.out || m.Kind != igmp.Query { // snoopd's own follow the querier, and say nothing of the hosts
		e.newest = max(e.newest, m.Version)
	}
	switch {
	case m.Kind == igmp.Query && !m.Group.IsValid():
		f.checkSilence(e, m.time, at)
		if len(e.queriers) < maxSenders {
			e.queriers[m.Source] = m.Version
		}
		if !loses(m.Source, e.last.Source) { // one that does may well fall silent
			e.last = m
		}
	case m.Kind == igmp.Report && m.Version != igmp.V3 && isSSM(m.Group):
		if !slices.ContainsFunc(cfg.SSMMaps, func(s snoop.SSMMap) bool { return s.Groups.Contains(m.Group) }) {
			f.add(fmt.Sprint("ssm/", where, m.Source), fmt.Sprintf("%shost %v joined the source-specific group %v with %sv%d, "+
				"which cannot name a source, so routers ignore it; update the host, or add an [[ssm_map]] with proxy = true",
				where.prefix(), m.Source, m.Group, strings.ToUpper(where.family.String()), where.family.Number(m.Version)))
		}
	}
}

// loses reports whether a querier yields to another, which may be the zero Addr.
func loses(a, other netip.Addr) bool {
	return other.IsValid() && !other.IsUnspecified() && (a.IsUnspecified() || other.Less(a))
}

// isSSM is RFC 4607 section 1.
func isSSM(group netip.Addr) bool {
	b := group.As16()
	return ssm4.Contains(group) || group.Is6() && b[0] == 0xff && b[1]>>4 == 3 && b[2] == 0 && b[3] == 0
}

// checkSilence finds a querier whose next query is overdue. Before version 3 a query announces no interval.
func (f *findings) checkSilence(e *evidence, now time.Time, at time.Duration) {
	q := e.last
	gap := now.Sub(q.time)
	if q.Interval == 0 || gap <= q.Interval+max(q.Interval/10, 2*time.Second) {
		return
	}
	f.add(fmt.Sprint("silent/", e.place, q.Source),
		fmt.Sprintf("%squerier %v announced a query every %.0f s, and fell silent for %.0f s, "+
			"from %.0f s into the capture; memberships may lapse meanwhile", e.prefix(), q.Source, q.Interval.Seconds(), gap.Seconds(),
			(at-gap).Seconds()))
	e.last = message{}
}

// take adds the engine's warnings, but for those that must wait for the end.
func (f *findings) take(warnings []snoop.Warning) {
	for _, w := range warnings {
		name, isNone := strings.CutSuffix(w.Key, "/none")
		switch {
		case strings.Contains(w.Key, "/doubt/"): // of a switch that was not there, or not in this state
		case isNone && (f.byName[name] == nil || len(f.byName[name].queriers) == 0):
		default:
			f.add(w.Key, w.Text)
		}
	}
}

// conclude returns the findings at the end of a capture of this length.
func (f *findings) conclude(warnings []snoop.Warning, end time.Time, length time.Duration, cfg snoop.Config) []string {
	f.take(warnings)
	for _, e := range f.places {
		f.checkSilence(e, end, length)
		interval := [...]time.Duration{cfg.IGMP.QueryInterval, cfg.MLD.QueryInterval}[e.family]
		none := slices.IndexFunc(warnings, func(w snoop.Warning) bool { return w.Key == e.String()+"/none" })
		if none >= 0 && length > interval {
			f.add(warnings[none].Key, warnings[none].Text)
		}
		for address, version := range e.queriers {
			if version >= e.newest { // it holds nobody back
				delete(f.texts, fmt.Sprint(e.place, "/older/", address))
			}
		}
	}
	texts := []string{}
	for _, key := range f.keys {
		if text, ok := f.texts[key]; ok {
			texts = append(texts, text)
		}
	}
	return texts
}
