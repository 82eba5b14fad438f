package fdb

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

var (
	groups  = []netip.Addr{netip.MustParseAddr("239.1.1.1"), netip.MustParseAddr("239.1.1.2"), netip.MustParseAddr("239.1.1.3")}
	senders = []netip.Addr{netip.MustParseAddr("0.0.0.0"), netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2"),
		netip.MustParseAddr("10.0.0.3")}
	ports = []int{0, 1, 64, 255}
)

func (f Filter) wants(a netip.Addr) bool { return slices.Contains(f.Sources, a) != f.Exclude }

func randomFilter(r *rand.Rand) Filter {
	return Filter{r.IntN(2) == 0, slices.DeleteFunc(slices.Clone(senders[:3]), func(netip.Addr) bool { return r.IntN(3) > 0 })}
}

// mirror is a naive copy with little room, which calls check after every step.
type mirror struct {
	entries map[GroupKey]Entry
	vlan    VLAN
	room    int
	writes  int
	calls   int // of PutGroups
	check   func()
}

func (m *mirror) SetSettings(*Settings)     {}
func (m *mirror) SetVLAN(_ uint16, v *VLAN) { m.vlan = *v }

func (m *mirror) PutGroups(rows []Row) (int, error) {
	m.calls++
	for i, row := range rows {
		if _, ok := m.entries[row.Key]; !ok && len(m.entries) >= m.room {
			return i, errors.New("full")
		}
		m.entries[row.Key] = row.Entry
		m.writes++
		m.check()
	}
	return len(rows), nil
}

func (m *mirror) DeleteGroup(key GroupKey) error {
	delete(m.entries, key)
	m.writes++
	m.check()
	return nil
}

func (m *mirror) gets(port int, group, source netip.Addr) bool {
	key := KeyOf(0, group, source)
	star, s := m.entries[key.anySource()], Entry{}
	if star.HasSources {
		s = m.entries[key]
	}
	return star.Ports.AndNot(s.Blocked).Or(s.Ports).Has(port) || !m.vlan.Multicast[IPv4].Filtered.Has(port)
}

func newTable(m Mirror) *Table {
	t := New(m)
	s := Settings{Active: AllPorts()}
	for i := range s.Ports {
		s.Ports[i].MTU = 1500
	}
	t.SetSettings(s)
	t.SetVLAN(0, VLAN{Multicast: [2]Multicast{{Filtered: AllPorts()}}})
	return t
}

func TestUpdatesNeverInterrupt(t *testing.T) {
	for _, room := range []int{1000, 5} {
		r := rand.New(rand.NewPCG(1, 2))
		m := &mirror{entries: map[GroupKey]Entry{}, room: room}
		table := newTable(m)
		var before, after [3][4]Filter
		each := func(f func(g, p int, source netip.Addr)) {
			for i := range len(groups) * len(ports) * len(senders) {
				f(i%3, i/3%4, senders[i/12])
			}
		}
		m.check = func() {
			each(func(g, p int, s netip.Addr) {
				if before[g][p].wants(s) && after[g][p].wants(s) && !m.gets(ports[p], groups[g], s) {
					t.Fatalf("room %d: %v from %v is interrupted between %v and %v", room, groups[g], s, before[g][p], after[g][p])
				}
			})
		}
		for step := range 3000 {
			g, p := r.IntN(3), r.IntN(4)
			after[g][p] = randomFilter(r)
			if step >= 2800 {
				after[g][p] = Filter{}
			}
			table.Update(0, groups[g], ports[p], before[g][p], after[g][p])
			table.Flush()
			before = after
			m.check()
			if step%7 == 0 {
				table.Retry()
			}
			each(func(g, p int, s netip.Addr) {
				routed, exact := table.Route(KeyOf(0, groups[g], s)).Has(ports[p]), !table.Overflowed(0, IPv4, ports[p])
				if want := after[g][p].wants(s); want && !routed || exact && (routed != want || m.gets(ports[p], groups[g], s) != want) {
					t.Fatalf("room %d, step %d: port %d gets %v from %v: %v, with %v", room, step, ports[p], groups[g], s, routed, after[g][p])
				}
			})
		}
		table.Retry()
		if st := table.Stats(); st.Entries+st.PortSets+st.Unsynced+len(m.entries)+len(table.overflow) != 0 ||
			(st.Overflows > 0) != (room == 5) {
			t.Errorf("room %d: %+v and %d mirrored entries are left", room, st, len(m.entries))
		}
	}
}

func TestJoinTouchesOneEntry(t *testing.T) {
	m := &mirror{entries: map[GroupKey]Entry{}, room: 1000, check: func() {}}
	table := newTable(m)
	for _, g := range groups {
		table.Update(0, g, 1, Filter{}, Filter{Sources: senders})
	}
	m.writes = 0
	table.Update(0, groups[0], 2, Filter{}, Filter{Exclude: true})
	table.Flush()
	if m.writes != 1 || table.Stats().PortSets != 2 {
		t.Errorf("%d writes, %+v", m.writes, table.Stats())
	}
}

func TestOnlyGroupsWithoutSourcesShareAWrite(t *testing.T) {
	m := &mirror{entries: map[GroupKey]Entry{}, room: 1000, check: func() {}}
	table := newTable(m)
	for _, g := range groups {
		table.Update(0, g, 1, Filter{}, Filter{Exclude: true})
	}
	table.Update(0, netip.MustParseAddr("ff15::1"), 1, Filter{}, Filter{Exclude: true})
	if m.calls != 1 || m.writes != 3 {
		t.Errorf("%d writes in %d calls", m.writes, m.calls)
	}
	table.Update(0, groups[0], 2, Filter{}, Filter{Sources: senders[1:2]})
	if !m.gets(2, groups[0], senders[1]) {
		t.Error("a source waits for the next flush")
	}
}

func TestEntryThatFitsAtLastIsNoLongerUnsynced(t *testing.T) {
	m := &mirror{entries: map[GroupKey]Entry{}, check: func() {}}
	table := newTable(m)
	for port, room := range []int{0, 1} {
		m.room = room
		table.Update(0, groups[0], port, Filter{}, Filter{Exclude: true})
		table.Flush()
		if got := table.Stats().Unsynced; got != 1-room {
			t.Errorf("with room for %d, %d are unsynced", room, got)
		}
	}
}

func streamFrame(group, source netip.Addr) []byte {
	return slices.Concat([]byte{1, 0, 0x5e, 0, 0, 0, 2, 0, 0, 0, 0, 1, 8, 0, 0x45, 23: 17, 25: 0}, source.AsSlice(), group.AsSlice())
}

func TestReadersSeeNoGap(t *testing.T) {
	table := newTable(nil)
	filters := []Filter{{true, nil}, {false, senders[1:2]}, {true, senders[2:]}, {false, senders[:3]}}
	table.Update(0, groups[0], 1, Filter{}, filters[0])
	var stop atomic.Bool
	var readers sync.WaitGroup
	for port := 2; port < 4; port++ {
		readers.Go(func() {
			var v Verdict
			for f := (Frame{Port: port, Data: streamFrame(groups[0], senders[1])}); !stop.Load(); {
				table.Decide(&f, 0, &v)
				if !v.Ports.Has(1) {
					t.Error("a wanted frame was withheld")
					return
				}
			}
		})
	}
	for i := range 40000 {
		table.Update(0, groups[0], 1, filters[i%4], filters[(i+1)%4])
	}
	stop.Store(true)
	readers.Wait()
}

func TestStationsAgeAndMove(t *testing.T) {
	table := newTable(nil)
	var v Verdict
	send := func(port int, from, to byte, now time.Duration) PortSet {
		table.Decide(&Frame{Port: port, Data: []byte{2, 0, 0, 0, 0, to, 2, 0, 0, 0, 0, from, 0x88, 0xb5}}, now, &v)
		return v.Ports
	}
	flood := AllPorts().With(0, false)
	send(1, 'b', 'a', 0)
	if send(0, 'a', 'b', Ageing-time.Second) != (PortSet{}).With(1, true) || send(0, 'a', 'b', Ageing) != flood {
		t.Error("a station does not last 300 s")
	}
	send(2, 'b', 'a', Ageing)
	if send(0, 'a', 'b', Ageing) != (PortSet{}).With(2, true) {
		t.Error("a move was not followed")
	}
	s := *table.Settings()
	s.Ports[2].Epoch++
	table.SetSettings(s)
	if send(0, 'a', 'b', Ageing) != flood {
		t.Error("a port's stations were not forgotten")
	}
	table.Sweep(Ageing, func(st Station) bool { return !s.Current(st) })
	if table.macs.size.Load() != 1 {
		t.Errorf("%d stations are left", table.macs.size.Load())
	}
}

func TestDecideDoesNotAllocate(t *testing.T) {
	table := newTable(nil)
	table.Update(0, groups[0], 1, Filter{}, Filter{Sources: senders})
	var v Verdict
	f := Frame{Data: streamFrame(groups[0], senders[1])}
	if n := testing.AllocsPerRun(100, func() { table.Decide(&f, 0, &v) }); n != 0 || !v.Ports.Has(1) {
		t.Errorf("%v allocations, %+v", n, v)
	}
}
