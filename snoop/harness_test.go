package snoop

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"snoopd/igmp"
)

// With the defaults.
const (
	gmi  = 270 * time.Second
	lmqt = 2 * time.Second
	oqpi = 255 * time.Second
)

var (
	addr    = netip.MustParseAddr
	group   = addr("239.1.1.1")
	nobody  = addr("0.0.0.0")
	routerA = addr("10.0.0.1")
)

// sources reads "abc" as 10.9.0.97 and so on.
func sources(letters string) (out []netip.Addr) {
	for _, c := range []byte(letters) {
		out = append(out, netip.AddrFrom4([4]byte{10, 9, 0, c}))
	}
	return out
}

func letters(addrs []netip.Addr) (s string) {
	for _, a := range addrs {
		s += string(rune(a.As4()[3]))
	}
	return s
}

type failer interface {
	Helper()
	Fatalf(string, ...any)
}

type sent struct {
	Send
	at time.Time
}

// harness drives an engine in virtual time, and keeps the table that its changes make.
type harness struct {
	*Engine
	t     failer
	now   time.Time
	sent  []sent
	seen  []Event
	table map[tableKey]Filter
	flood map[domainKey]Forwarding
}

type tableKey struct {
	groupKey
	port Port
}

// newHarness starts an engine with ports p0 to p3 up.
func newHarness(t failer, change func(*Config)) *harness {
	cfg := DefaultConfig()
	if change != nil {
		change(&cfg)
	}
	h := &harness{t: t, now: time.Unix(1e9, 0), table: map[tableKey]Filter{}, flood: map[domainKey]Forwarding{}}
	h.Engine = New(h.now, cfg)
	for id := range Port(4) {
		h.SetPort(h.now, id, PortConfig{Name: fmt.Sprint("p", id)})
		h.SetLink(h.now, id, true, 1500)
	}
	h.drain()
	return h
}

// resynced is newHarness with the start over and forgotten.
func resynced(t failer, change func(*Config)) *harness {
	h := newHarness(t, change)
	h.wait(40 * time.Second)
	h.take()
	return h
}

func (h *harness) expect(ok bool, format string, args ...any) {
	h.t.Helper()
	if !ok {
		h.t.Fatalf(format, args...)
	}
}

func (h *harness) drain() {
	out := h.Drain()
	for _, c := range out.Changes {
		if c.Forwarding != nil {
			h.flood[domainKey{c.VLAN, c.Forwarding.Family}] = *c.Forwarding
			continue
		}
		key := tableKey{groupKey{c.Group, c.VLAN}, c.Port}
		h.expect(h.table[key].equal(c.Old) && !c.Old.equal(c.New), "change %+v does not follow %+v", c, h.table[key])
		h.table[key] = c.New
		if c.New.empty() {
			delete(h.table, key)
		}
	}
	for _, s := range out.Sends {
		h.sent = append(h.sent, sent{s, h.now})
	}
	h.seen = append(h.seen, out.Events...)
}

func (h *harness) wait(d time.Duration) {
	end := h.now.Add(d)
	for {
		h.drain()
		due, ok := h.Deadline()
		if !ok || due.After(end) {
			break
		}
		if due.After(h.now) {
			h.now = due
		}
		h.Advance(h.now)
	}
	h.now = end
	h.Advance(end)
}

// take returns and forgets the IGMP messages sent, but for those of RFC 4286.
func (h *harness) take() []sent {
	h.drain()
	all := slices.DeleteFunc(h.sent, func(s sent) bool { return !s.Source.Is4() || s.Message.Kind > igmp.Leave })
	h.sent = nil
	return all
}

// specific describes and forgets the specific queries sent, as "Q(G) Q(G,ab)S".
func (h *harness) specific() string {
	var words []string
	for _, s := range h.take() {
		if m := s.Message; m.Kind == igmp.Query && m.Group.IsValid() {
			words = append(words, strings.Replace("Q(G,"+letters(m.Sources)+")", ",)", ")", 1)+map[bool]string{true: "S"}[m.Suppress])
		}
	}
	return strings.Join(words, " ")
}

func (h *harness) hear(port Port, from netip.Addr, m igmp.Message) Verdict {
	return h.receive(port, igmp.Packet{Source: from, Destination: cmp.Or(m.Group, allHosts[FamilyOf(from)]), RouterAlert: true,
		Message: m})
}

func (h *harness) receive(port Port, pkt igmp.Packet) Verdict {
	b := pkt.Source.As16()
	v := h.Receive(h.now, &Input{Port: port, MAC: [6]byte(b[10:]), Packet: pkt})
	v.To = slices.Clone(v.To)
	h.drain()
	return v
}

func hostAddr(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 1, n}) }

func v3(typ igmp.RecordType, g netip.Addr, sources []netip.Addr) igmp.Message {
	return igmp.Message{Kind: igmp.Report, Version: igmp.V3, Records: []igmp.Record{{Type: typ, Group: g, Sources: sources}}}
}

// report is from host 1 on p0.
func (h *harness) report(typ igmp.RecordType, list string) Verdict {
	return h.hear(0, hostAddr(1), v3(typ, group, sources(list)))
}

func (h *harness) old(kind igmp.Kind, v igmp.Version) {
	h.hear(0, hostAddr(2), igmp.Message{Kind: kind, Version: v, Group: group})
}

func general(interval time.Duration) igmp.Message {
	return igmp.Message{Kind: igmp.Query, Version: igmp.V3, MaxResponse: 10 * time.Second, Robustness: 2, Interval: interval}
}

// state describes the group on p0 with the seconds left, as "EX 270 a=260 b=0".
func (h *harness) state() string {
	r := h.Engine.table.byPort[0].groups[groupKey{group, 0}]
	if r == nil {
		return "none"
	}
	text := "IN"
	if r.exclude() {
		text = fmt.Sprint("EX ", h.secondsUntil(r.expires))
	}
	for _, s := range r.sources {
		text += fmt.Sprint(" ", letters([]netip.Addr{s.address}), "=", h.secondsUntil(s.expires))
	}
	return text
}

func (h *harness) is(want string) {
	h.t.Helper()
	h.expect(h.state() == want, "state %q, want %q", h.state(), want)
}

func (h *harness) floods(port Port) bool {
	f := h.flood[domainKey{0, IGMP}]
	return f.FloodAll || slices.Contains(f.Always, port)
}

// routerPorts names IGMP's router ports.
func (h *harness) routerPorts() (names []string) {
	for _, r := range h.Routers(h.now) {
		if r.Protocol == "igmp" {
			names = append(names, r.Port)
		}
	}
	return names
}

func (h *harness) gets(port Port, g, source netip.Addr) bool {
	return h.floods(port) || h.table[tableKey{groupKey{g, 0}, port}].Wants(source)
}

// forwarded returns which of the sources a to e reach p0.
func (h *harness) forwarded() string {
	return letters(slices.DeleteFunc(sources("abcde"), func(s netip.Addr) bool { return !h.gets(0, group, s) }))
}

func (h *harness) warned(part string) bool {
	return slices.ContainsFunc(h.Warnings(h.now), func(w Warning) bool { return strings.Contains(w.Text, part) })
}

// empties requires that an hour of silence leaves nothing.
func (h *harness) empties() {
	h.t.Helper()
	h.wait(time.Hour)
	table := h.Engine.table
	left := len(h.table) + len(table.timers) + len(table.sweeps) + table.limits.records + table.limits.tracked
	for p := range h.ports.all {
		g := table.of(p)
		left += len(g.groups) + len(g.lists) + g.joined + g.unfiltered + g.stale + g.records + g.tracked
	}
	for _, d := range h.domains {
		left += len(d.election.queriers) + len(d.routers.learned) + len(d.proxy.hosts)
	}
	h.expect(left == 0, "%d things are left after an hour: %v", left, h.table)
}
