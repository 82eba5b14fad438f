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

const (
	maxFindings = 500
	maxQueriers = maxPorts // in one domain

	// A query is overdue when it is late by a tenth of its interval, and by at least minQueryGrace.
	queryGraceDivisor = 10
	minQueryGrace     = 2 * time.Second
)

// The key of an engine's warning is its domain's key and a suffix. These are the suffixes that need care here.
const (
	keyNoQuerier    = "/none"
	keyOlderQuerier = "/older/"    // the querier's address follows
	keyRecovery     = "/recovery/" // the start of each recovery warning's suffix
	keyEarly        = "/early"     // a host has missed a query, and may answer the next
)

// domain is a protocol in a VLAN.
type domain struct {
	family snoop.Family
	vlan   uint16
}

// key returns the domain as it is written in the keys of the engine's warnings.
func (d domain) key() string { return fmt.Sprint(d.family, "/", d.vlan) }

// prefix returns the start of a finding about the domain.
func (d domain) prefix() string {
	if d.vlan == 0 {
		return ""
	}
	return fmt.Sprintf("VLAN %d: ", d.vlan)
}

// evidence is what the capture has shown of a domain.
type evidence struct {
	domain
	newestVersion igmp.Version                // the newest that any host or querier has used
	queriers      map[netip.Addr]igmp.Version // the senders of general queries
	lastQuery     message                     // the last general query of the elected querier
}

// findings collects what is wrong on the captured network. The engine was not on that
// network, so of the engine's warnings it keeps only those that the capture confirms.
type findings struct {
	config snoop.Config

	keys  []string          // in the order found
	texts map[string]string // by key

	domains     []*evidence // in the order seen
	domainByKey map[string]*evidence
}

func newFindings(config snoop.Config) *findings {
	return &findings{config: config, texts: map[string]string{}, domainByKey: map[string]*evidence{}}
}

// add records a finding, or replaces the text of the finding with the same key.
func (f *findings) add(key, text string) {
	if _, known := f.texts[key]; !known {
		if len(f.keys) >= maxFindings {
			return
		}
		f.keys = append(f.keys, key)
	}
	f.texts[key] = text
}

func (f *findings) evidenceOf(d domain) *evidence {
	key := d.key()
	if e, known := f.domainByKey[key]; known {
		return e
	}

	e := &evidence{domain: d, queriers: map[netip.Addr]igmp.Version{}}
	f.domains = append(f.domains, e)
	f.domainByKey[key] = e
	return e
}

// observe takes a message that the capturing machine received or sent. elapsed is its time into the capture.
func (f *findings) observe(m message, elapsed time.Duration) {
	if m.Kind != igmp.Query && m.Kind != igmp.Report && m.Kind != igmp.Leave {
		return
	}
	e := f.evidenceOf(domain{family: snoop.FamilyOf(m.Source), vlan: m.vlan})

	// snoopd's own queries take the querier's version, and so say nothing about the hosts.
	isLocalQuery := m.out && m.Kind == igmp.Query
	if !isLocalQuery {
		e.newestVersion = max(e.newestVersion, m.Version)
	}

	switch {
	case m.isGeneralQuery():
		f.checkSilence(e, m.time, elapsed)
		e.noteGeneralQuery(m)
	case m.Kind == igmp.Report:
		f.checkSSM(e.domain, m)
	}
}

func (e *evidence) noteGeneralQuery(query message) {
	if len(e.queriers) < maxQueriers {
		e.queriers[query.Source] = query.Version
	}

	// A querier that loses the election is expected to fall silent.
	if !losesElection(query.Source, e.lastQuery.Source) {
		e.lastQuery = query
	}
}

// losesElection reports whether a querier yields to a rival, which may be the zero Addr.
// The lower address wins (RFC 3376 section 6.6.2), except that the unspecified address never does.
func losesElection(querier, rival netip.Addr) bool {
	if !rival.IsValid() || rival.IsUnspecified() {
		return false
	}
	return querier.IsUnspecified() || rival.Less(querier)
}

// checkSilence adds a finding if the querier's next query is overdue. Before
// IGMPv3 and MLDv2 a query announces no interval, and so is never overdue.
func (f *findings) checkSilence(e *evidence, now time.Time, elapsed time.Duration) {
	query := e.lastQuery
	silence := now.Sub(query.time)
	grace := max(query.Interval/queryGraceDivisor, minQueryGrace)
	if query.Interval == 0 || silence <= query.Interval+grace {
		return
	}

	text := fmt.Sprintf("querier %v announced a query every %.0f s, and fell silent for %.0f s, "+
		"from %.0f s into the capture; memberships may lapse meanwhile",
		query.Source, query.Interval.Seconds(), silence.Seconds(), (elapsed - silence).Seconds())
	f.add(fmt.Sprintf("silent/%s/%v", e.key(), query.Source), e.prefix()+text)
	e.lastQuery = message{}
}

// checkSSM adds a finding if a report joins a source-specific group in a version that cannot name a source.
func (f *findings) checkSSM(d domain, report message) {
	if report.Version == igmp.V3 || !isSSM(report.Group) {
		return
	}
	if slices.ContainsFunc(f.config.SSMMaps, func(m snoop.SSMMap) bool { return m.Groups.Contains(report.Group) }) {
		return
	}

	text := fmt.Sprintf("host %v joined the source-specific group %v with %sv%d, "+
		"which cannot name a source, so routers ignore it; update the host, or add an [[ssm_map]] with proxy = true",
		report.Source, report.Group, strings.ToUpper(d.family.String()), d.family.Number(report.Version))
	f.add(fmt.Sprintf("ssm/%s/%v", d.key(), report.Source), d.prefix()+text)
}

var ssmIPv4 = netip.MustParsePrefix("232.0.0.0/8")

// isSSM reports whether a group is source-specific: in 232.0.0.0/8 or ff3x::/32 (RFC 4607 section 1).
func isSSM(group netip.Addr) bool {
	if !group.Is6() {
		return ssmIPv4.Contains(group)
	}

	const scopeMask = 0x0f
	address := group.As16()
	address[1] &^= scopeMask
	return [4]byte(address[:]) == [4]byte{0xff, 0x30, 0x00, 0x00}
}

// addWarnings adds those of the engine's warnings that hold however long the capture turns out to be.
func (f *findings) addWarnings(warnings []snoop.Warning) {
	for _, w := range warnings {
		// A recovery warning concerns the engine's own state, which the captured network's switch did not share.
		if strings.Contains(w.Key, keyRecovery) {
			continue
		}

		// A capture may just lack one report.
		if strings.HasSuffix(w.Key, keyEarly) {
			continue
		}

		// Whether a querier that was never seen is missing depends on the capture's length, so conclude decides.
		domainKey, isNoQuerier := strings.CutSuffix(w.Key, keyNoQuerier)
		if isNoQuerier && !f.sawQuerier(domainKey) {
			continue
		}

		f.add(w.Key, w.Text)
	}
}

func (f *findings) sawQuerier(domainKey string) bool {
	e := f.domainByKey[domainKey]
	return e != nil && len(e.queriers) > 0
}

// conclude takes the engine's last warnings, and returns all the findings of a capture with this end and length.
func (f *findings) conclude(warnings []snoop.Warning, end time.Time, length time.Duration) []string {
	f.addWarnings(warnings)
	for _, e := range f.domains {
		f.checkSilence(e, end, length)
		f.checkNoQuerier(e.domain, warnings, length)
		f.dropHarmlessOlderQueriers(e)
	}

	texts := []string{} // never nil, so that it is [] in JSON
	for _, key := range f.keys {
		if text, kept := f.texts[key]; kept {
			texts = append(texts, text)
		}
	}
	return texts
}

// checkNoQuerier adds the engine's warning that a domain has no querier, if the capture is long enough to hold a query.
func (f *findings) checkNoQuerier(d domain, warnings []snoop.Warning, length time.Duration) {
	interval := f.config.IGMP.QueryInterval
	if d.family == snoop.MLD {
		interval = f.config.MLD.QueryInterval
	}
	if length <= interval {
		return
	}

	key := d.key() + keyNoQuerier
	if i := slices.IndexFunc(warnings, func(w snoop.Warning) bool { return w.Key == key }); i >= 0 {
		f.add(key, warnings[i].Text)
	}
}

// dropHarmlessOlderQueriers removes the warning about a querier's older version if nobody in its domain used a newer one.
func (f *findings) dropHarmlessOlderQueriers(e *evidence) {
	for address, version := range e.queriers {
		if version >= e.newestVersion {
			delete(f.texts, e.key()+keyOlderQuerier+address.String())
		}
	}
}
