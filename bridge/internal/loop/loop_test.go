package loop

import (
	"encoding/hex"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"snoopd/bridge/internal/events"
	"snoopd/bridge/internal/static"
	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/igmp/mld"
	"snoopd/snoop"
)

var (
	addr  = netip.MustParseAddr
	group = addr("239.1.1.1")
	mac   = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	up    = Link{Present: true, Up: true, MTU: 1500, MAC: mac}
	join  = snoop.Send{Source: addr("10.0.0.1"), Message: igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: group}}
)

// bench is a running loop with the ports a, b and c, and no interfaces.
type bench struct {
	*Loop
	t       testing.TB
	inboxes [3]*Inbox

	storming   atomic.Bool
	stormDrops uint64
	lastSent   atomic.Pointer[[]byte]
}

func setupOf(names ...string) Setup {
	setup := Setup{Snoop: snoop.DefaultConfig()}
	for id, name := range names {
		setup.Ports = append(setup.Ports, Port{ID: id, Config: snoop.PortConfig{Name: name}})
	}
	return setup
}

func newBench(t testing.TB) *bench {
	b := &bench{t: t}
	b.Loop = New(snoop.DefaultConfig(), Deps{
		Table: fdb.New(nil), Events: &events.Stream{}, Journal: NoJournal{},
		ForgotStations: func() {},
		Send: func(_ int, frame []byte) bool {
			b.lastSent.Store(&frame)
			return false
		},
		StormDrops: func(int) uint64 {
			if b.storming.Load() {
				b.stormDrops++
			}
			return b.stormDrops
		},
	})
	b.check(b.Configure(setupOf("a", "b", "c")))
	for id := range b.inboxes {
		b.inboxes[id], _ = b.OpenInbox(id)
	}
	b.check(b.SetLinks(map[int]Link{0: up, 1: up, 2: up}))
	b.Run()
	t.Cleanup(b.Stop)
	return b
}

// inBubble runs a test in virtual time, once the flood of the start is over.
func inBubble(t *testing.T, test func(*bench)) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t)
		time.Sleep(3 * time.Second)
		test(b)
	})
}

func (b *bench) check(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

// hear returns where a frame goes.
func (b *bench) hear(port int, wire []byte) []int {
	frames, verdicts := []fdb.Frame{{Port: port}}, make([]fdb.Verdict, 1)
	frames[0].Data, frames[0].Tag = fdb.Untag(slices.Clone(wire))
	b.deps.Table.Classify(&frames[0], &verdicts[0])
	b.inboxes[port].Handle(frames, verdicts, make([]fdb.PortSet, 1))
	return slices.Collect(verdicts[0].Ports.All)
}

func (b *bench) routes(want ...int) {
	b.t.Helper()
	b.check(b.Alive())
	if got := slices.Collect(b.deps.Table.Route(fdb.KeyOf(0, group, addr("10.0.0.9"))).All); !slices.Equal(got, want) {
		b.t.Fatalf("the group goes to %v, want %v", got, want)
	}
}

func build(source net.HardwareAddr, tag fdb.Tag, send snoop.Send) ([]byte, error) {
	buildIP := igmp.Build
	if send.Source.Is6() {
		buildIP = mld.Build
	}
	ip, err := buildIP(send.Source, send.Message)
	if err != nil {
		return nil, err
	}
	return frameIP(source, tag, ip)
}

func frameOf(send snoop.Send) []byte {
	frame, _ := build(mac, fdb.Tag{}, send)
	return frame
}

func TestJoinReachesTheTableBeforeItsReportGoesOn(t *testing.T) {
	inBubble(t, func(b *bench) {
		b.routes()
		if to := b.hear(1, frameOf(join)); !slices.Equal(to, []int{0, 2}) {
			t.Errorf("the report goes to %v", to)
		}
		b.routes(1)
		damaged := frameOf(join)
		damaged[45]++
		to := b.hear(2, damaged)
		st, _ := b.Status()
		if len(to) > 0 || st.Ports[2].Invalid[igmp.ErrChecksum] != 1 || st.Ports[1].Valid[snoop.IGMP][igmp.Report][igmp.V2] != 1 {
			t.Errorf("it goes to %v: %+v", to, st.Ports)
		}
	})
}

func TestFlapBetweenTwoLooksIsSeen(t *testing.T) {
	inBubble(t, func(b *bench) {
		b.hear(1, frameOf(join))
		b.check(b.SetLinks(map[int]Link{1: up}))
		b.routes(1)
		flapped := up
		flapped.Downs++
		b.check(b.SetLinks(map[int]Link{1: flapped}))
		time.Sleep(3 * time.Second)
		b.routes()
	})
}

func TestLoopLastsWhileItsStormCrowdsOutTheProbes(t *testing.T) {
	inBubble(t, func(b *bench) {
		isLooped := func() bool { return len(b.Warnings()) > 0 && b.Warnings()[0].Key == "loop" }

		b.storming.Store(true)
		b.hear(0, *b.lastSent.Load())
		time.Sleep(30 * time.Second)
		if !isLooped() {
			t.Fatal("the loop was forgotten during its storm")
		}

		b.storming.Store(false)
		time.Sleep(6 * time.Second)
		if isLooped() {
			t.Fatal("the loop outlasts its storm")
		}
	})
}

func TestFailoverHasTheHostsQueried(t *testing.T) {
	inBubble(t, func(b *bench) {
		b.routes()
		failedOver := up
		failedOver.Failovers++
		b.check(b.SetLinks(map[int]Link{1: failedOver}))
		b.routes(1)
	})
}

func TestNewPortInheritsNothingWithItsNumber(t *testing.T) {
	inBubble(t, func(b *bench) {
		b.hear(1, frameOf(join))
		b.check(b.EditStatic(static.Add, static.Group{Group: group, Ports: []string{"b", "c"}}))
		b.check(b.Unplug([]int{1}, "the port was removed"))
		b.check(b.Configure(setupOf("a", "new", "c")))
		b.check(b.SetLinks(map[int]Link{1: up}))
		time.Sleep(3 * time.Second)
		if to := b.hear(1, frameOf(join)); len(to) > 0 { // still in the old interface's socket
			t.Errorf("it goes to %v", to)
		}
		b.routes(2)
		b.check(b.EditStatic(static.Remove, static.Group{Group: group, Ports: []string{"c"}}))
		b.routes()
	})
}

func TestStoppedLoopSaysSo(t *testing.T) {
	l := New(snoop.DefaultConfig(), Deps{Table: fdb.New(nil), Events: &events.Stream{}, Journal: NoJournal{}})
	l.Run()
	l.Stop()
	if _, err := l.LookUp(Question{Group: group}); !errors.Is(err, ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestFraming(t *testing.T) {
	mldDone := snoop.Send{Source: addr("fe80::1"), Message: igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: addr("ff15::1")}}
	high := join
	high.Message.Group = addr("239.129.2.3")
	for _, c := range []struct {
		send   snoop.Send
		tag    fdb.Tag
		header string
		length int
	}{
		{high, fdb.Tag{}, "01005e0102030200000000010800" + "46", 60},
		{join, fdb.Tag{TPID: fdb.TPIDService, TCI: 10}, "01005e01010102000000000188a8000a0800" + "46", 60},
		{mldDone, fdb.Tag{TPID: fdb.TPIDCustomer, TCI: 4094}, "33330000000202000000000181000ffe86dd" + "60", 90},
	} {
		frame, err := build(mac, c.tag, c.send)
		if err != nil || len(frame) != c.length || hex.EncodeToString(frame[:len(c.header)/2]) != c.header {
			t.Errorf("%x, %v", frame, err)
		}
	}
}

func FuzzFrame(f *testing.F) {
	for _, send := range []snoop.Send{
		{Source: addr("10.0.0.1"), Message: igmp.Message{Kind: igmp.Query, Version: igmp.V3}},
		{Source: addr("10.0.0.1"), Message: igmp.Message{Kind: igmp.Report, Version: igmp.V3, Records: []igmp.Record{
			{Type: igmp.ToExclude, Group: group}, {Type: igmp.Block, Group: group, Sources: []netip.Addr{addr("10.0.0.9")}},
		}}},
		{Source: addr("10.0.0.1"), Message: igmp.Message{Kind: igmp.Advertisement, Period: 90 * time.Second, Robustness: 1}},
		{Source: addr("fe80::1"), Message: igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: addr("ff15::1")}},
	} {
		frame, _ := build(mac, fdb.Tag{TPID: fdb.TPIDCustomer, TCI: 10}, send)
		f.Add(frame)
	}
	f.Add([]byte{1, 0x80, 0xc2, 0, 0, 0, 2, 0, 0, 0, 0, 1, 0, 39, 0x42, 0x42, 3, 0, 0, 2, 2, 1})
	f.Fuzz(func(t *testing.T, wire []byte) {
		inBubble(t, func(b *bench) {
			warnings := b.deps.Events.Subscribe()
			if slices.Contains(b.hear(1, wire), 1) {
				t.Fatal("a frame returns to its port")
			}
			time.Sleep(3 * time.Second)
			b.check(b.Alive())
			for range len(warnings.C) {
				if ev := <-warnings.C; ev.Kind == snoop.EventWarning {
					t.Fatal(ev.Cause)
				}
			}
		})
	})
}
