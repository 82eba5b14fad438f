package snoop

import (
	"flag"
	"net/netip"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"snoopd/igmp"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "3376") // the command line overrides these
	_ = flag.Set("rapid.checks", "1000")
	os.Exit(m.Run())
}

// modelHost is a simple host, written apart from the engine's proxy host.
// It keeps its version whatever it hears, as a host forced to one does.
type modelHost struct {
	address netip.Addr
	port    Port
	version igmp.Version
	exclude bool
	listed  [3]bool // of modelSources
	// Old hosts have one timer; version 3 hosts answer every query on its own.
	pending []answer
}

type answer struct {
	at    time.Time
	asked []netip.Addr
}

var modelSources = sources("abc")

func (m *modelHost) wants(i int) bool {
	return i < len(m.listed) && m.listed[i] != m.exclude || i == len(m.listed) && m.exclude
}

func (m *modelHost) joined() bool { return m.exclude || m.listed != [3]bool{} }

func (m *modelHost) list(keep func(i int) bool) (out []netip.Addr) {
	for i, s := range modelSources {
		if keep(i) {
			out = append(out, s)
		}
	}
	return out
}

type model struct {
	*harness
	t     *rapid.T
	hosts []*modelHost
	// querier is when another querier, on p3, next speaks; zero for never.
	querier time.Time
}

func (w *model) say(m *modelHost, msg igmp.Message) {
	w.hear(m.port, m.address, msg)
	for _, other := range w.hosts { // old hosts on one port suppress each other
		if msg.Kind == igmp.Report && msg.Version != igmp.V3 && other.port == m.port && other.version != igmp.V3 {
			other.pending = nil
		}
	}
}

func (w *model) change(m *modelHost) {
	before := *m
	m.exclude = rapid.Bool().Draw(w.t, "exclude")
	if m.version == igmp.V3 {
		bits := rapid.IntRange(0, 7).Draw(w.t, "sources")
		m.listed = [3]bool{bits&1 != 0, bits&2 != 0, bits&4 != 0}
	}
	listed := m.list(func(i int) bool { return m.listed[i] })
	switch {
	case m.version != igmp.V3 && m.exclude:
		w.say(m, igmp.Message{Kind: igmp.Report, Version: m.version, Group: group})
	case m.version == igmp.V2 && before.exclude:
		w.say(m, igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: group})
	case m.version != igmp.V3:
	case m.exclude && !before.exclude:
		w.say(m, v3(igmp.ToExclude, group, listed))
	case !m.exclude && before.exclude:
		w.say(m, v3(igmp.ToInclude, group, listed))
	default:
		w.say(m, igmp.Message{Kind: igmp.Report, Version: igmp.V3, Records: []igmp.Record{
			{Type: igmp.Allow, Group: group, Sources: m.list(func(i int) bool { return m.wants(i) && !before.wants(i) })},
			{Type: igmp.Block, Group: group, Sources: m.list(func(i int) bool { return !m.wants(i) && before.wants(i) })},
		}})
	}
}

func (w *model) ask(port Port, q igmp.Message) {
	for _, m := range w.hosts {
		if m.port != port || !m.joined() || m.version == igmp.V1 && q.Group.IsValid() {
			continue
		}
		limit := q.MaxResponse
		if m.version == igmp.V1 {
			limit = 10 * time.Second
		}
		at := w.now.Add(limit * time.Duration(rapid.IntRange(1, 4).Draw(w.t, "delay")) / 4)
		if m.version == igmp.V3 || len(m.pending) == 0 {
			m.pending = append(m.pending, answer{at, q.Sources})
		} else if m.pending[0].at.After(w.now.Add(limit)) {
			m.pending[0].at = at
		}
	}
}

func (w *model) reply(m *modelHost, asked []netip.Addr) {
	switch {
	case !m.joined():
	case m.version != igmp.V3:
		w.say(m, igmp.Message{Kind: igmp.Report, Version: m.version, Group: group})
	case len(asked) > 0:
		w.say(m, v3(igmp.IsInclude, group, m.list(func(i int) bool { return m.wants(i) && has(asked, modelSources[i]) })))
	default:
		typ := map[bool]igmp.RecordType{false: igmp.IsInclude, true: igmp.IsExclude}[m.exclude]
		w.say(m, v3(typ, group, m.list(func(i int) bool { return m.listed[i] })))
	}
}

// run goes from event to event, and checks at each that no wanted source is withheld.
func (w *model) run(d time.Duration) {
	for end := w.now.Add(d); ; {
		for _, s := range w.take() {
			w.ask(s.Port, s.Message)
		}
		w.check(false)
		next, do := end, func() {}
		if due, ok := w.Deadline(); ok && due.Before(next) {
			next = due
		}
		if !w.querier.IsZero() && !w.querier.After(next) {
			next, do = w.querier, func() {
				w.querier = w.now.Add(60 * time.Second)
				for _, port := range w.hear(3, routerA, general(60*time.Second)).To {
					w.ask(port, general(60*time.Second))
				}
			}
		}
		for _, m := range w.hosts {
			for i, a := range m.pending {
				if !a.at.After(next) {
					next, do = a.at, func() { m.pending = append(m.pending[:i], m.pending[i+1:]...); w.reply(m, a.asked) }
				}
			}
		}
		w.wait(max(0, next.Sub(w.now)))
		w.check(false)
		do()
		if !w.now.Before(end) {
			return
		}
	}
}

// check requires every wanted source, and if exact no other.
func (w *model) check(exact bool) {
	for port := range Port(2) {
		for i, source := range sources("abcz") {
			wanted := false
			for _, m := range w.hosts {
				wanted = wanted || m.port == port && m.wants(i)
			}
			if got := w.gets(port, group, source); wanted && !got || exact && got && !wanted {
				w.t.Fatalf("port %d, source %v: wanted %v, forwarded %v; p0 is %s", port, source, wanted, got, w.state())
			}
		}
	}
}

func TestAgainstModelHosts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := &model{t: t, harness: resynced(t, nil)}
		w.SetPort(w.now, 0, PortConfig{Name: "p0", FastLeave: rapid.Bool().Draw(t, "fast leave")})
		oldest := igmp.Version(rapid.IntRange(1, 3).Draw(t, "oldest"))
		for i := range byte(4) {
			version := igmp.Version(rapid.IntRange(int(oldest), 3).Draw(t, "version"))
			w.hosts = append(w.hosts, &modelHost{address: hostAddr(i), port: Port(i / 3), version: version})
		}
		pauses := []time.Duration{0, 300 * time.Millisecond, 1500 * time.Millisecond, 7 * time.Second, 130 * time.Second}
		for range rapid.IntRange(1, 25).Draw(t, "steps") {
			switch action := rapid.IntRange(0, 11).Draw(t, "action"); {
			case action < 10:
				w.change(w.hosts[action%len(w.hosts)])
			case w.querier.IsZero():
				w.querier = w.now
			default:
				w.querier = time.Time{}
			}
			w.run(rapid.SampledFrom(pauses).Draw(t, "pause"))
		}
		// RFC 3376 7.3.2: an old host's mode, then the sources' timers, must run out.
		w.run(2*gmi + 135*time.Second)
		w.check(true)
		if oldest == igmp.V3 { // a leave takes effect within the LMQT
			for _, m := range w.hosts {
				m.exclude, m.listed = false, [3]bool{}
				w.say(m, v3(igmp.ToInclude, group, nil))
			}
			w.run(lmqt)
			w.check(true)
		}
		w.empties()
	})
}
