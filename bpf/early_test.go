package bpf

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/igmp/mld"
	"snoopd/snoop"
)

const senderPort = 1

var (
	builds = [2]func(netip.Addr, igmp.Message) ([]byte, error){igmp.Build, mld.Build}
	parses = [2]func([]byte) (igmp.Packet, error){igmp.Parse, mld.Parse}
)

// earlyRig is the programs with no daemon, and an empty table that filters every port.
type earlyRig struct {
	*Datapath
	t     *testing.T
	table *fdb.Table
}

func newEarlyRig(t *testing.T) earlyRig {
	d := loadProbes(t, 1000)
	r := earlyRig{d, t, fdb.New(d)}
	s := fdb.Settings{Active: fdb.AllPorts(), SnoopLinkScope: true, AdmitsAll: [2]fdb.PortSet{fdb.AllPorts(), fdb.AllPorts()}}
	for port := range s.Ports {
		s.Ports[port].MTU = 1500
	}
	r.table.SetSettings(s)
	for _, id := range testVLANs {
		r.table.SetVLAN(id, fdb.VLAN{Multicast: [2]fdb.Multicast{{Filtered: fdb.AllPorts()}, {Filtered: fdb.AllPorts()}}})
	}
	return r
}

func (r earlyRig) hear(port int, frame []byte) Receipt {
	if err := r.objects.Maps[kernelMapProbe].Put(uint32(0), &kernelVerdict{Port: uint32(port)}); err != nil {
		r.t.Fatal(err)
	}
	receipt, err := r.objects.Programs[kernelProgProbeTc].Run(&ebpf.RunOptions{Data: frame})
	if errors.Is(err, unix.EINVAL) && len(frame) < 54 {
		return 0 // the kernel will not make a test skb of a cut IP header
	}
	if err != nil {
		r.t.Fatal(err)
	}
	return Receipt(receipt)
}

func framed(ip []byte) []byte {
	etherType := map[byte]uint16{4: fdb.TypeIPv4, 6: fdb.TypeIPv6}[ip[0]>>4]
	return append(binary.BigEndian.AppendUint16([]byte{1, 0, 0x5e, 1, 1, 1, 2, 0, 0, 0, 0, 1}, etherType), ip...)
}

func (r earlyRig) report(family int, m igmp.Message) []byte {
	ip, err := builds[family](testSources[family][1], m)
	if err != nil {
		r.t.Fatal(err)
	}
	return framed(ip)
}

func (r earlyRig) join(port int, group netip.Addr) Receipt {
	return r.hear(port, r.report(0, igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: group}))
}

func (r earlyRig) route(vlan uint16, source, group netip.Addr) fdb.PortSet {
	header := []byte{0x45, 0, 0, 28, 0, 0, 0, 0, 1, unix.IPPROTO_UDP, 0, 0}
	if group.Is6() {
		header = []byte{0x60, 0, 0, 0, 0, 8, unix.IPPROTO_UDP, 1}
	}
	frame := framed(slices.Concat(header, source.AsSlice(), group.AsSlice(), make([]byte, 8)))
	got, _ := r.probe(r.t, kernelProgProbeTc, senderPort, frame, fdb.Tag{TPID: fdb.TPIDCustomer, TCI: vlan})
	return got.ports
}

// message returns a report or a leave, and the number of joins in it that could be early.
func (r random) message(family int) (m igmp.Message, joins int) {
	group := func() netip.Addr { return pick(r, testGroups[family]...) }
	if r.IntN(4) == 0 {
		m = igmp.Message{Kind: pick(r, igmp.Report, igmp.Report, igmp.Leave), Version: igmp.V2, Group: group()}
		if family == 0 && m.Kind == igmp.Report {
			m.Version = pick(r, igmp.V1, igmp.V2)
		}
		return m, 1
	}
	m = igmp.Message{Kind: igmp.Report, Version: igmp.V3}
	for range pick(r, 1, 1, 2, 3, 6) {
		sources := slices.DeleteFunc(slices.Clone(testSources[family]), func(netip.Addr) bool { return r.IntN(3) > 0 })
		m.Records = append(m.Records, igmp.Record{Type: igmp.RecordType(r.IntN(8)), Group: group(), Sources: sources})
		joins += max(1, len(sources))
	}
	return m, joins
}

// damage changes a frame anywhere. Half of the time it also changes a word nearby, so that a checksum still holds.
func (r random) damage(frame []byte) []byte {
	if r.IntN(8) == 0 {
		return frame[:fdb.HeaderLen+r.IntN(len(frame)-fdb.HeaderLen)]
	}
	at := fdb.HeaderLen + 2*r.IntN((len(frame)-fdb.HeaderLen)/2)
	old := binary.BigEndian.Uint16(frame[at:])
	changed := old ^ 1<<r.IntN(16)
	binary.BigEndian.PutUint16(frame[at:], changed)
	if r.IntN(2) == 0 {
		check := fdb.HeaderLen + 48 + 2
		if frame[12] == 0x08 {
			check = pick(r, fdb.HeaderLen+10, fdb.HeaderLen+24+2)
		}
		sum := uint32(binary.BigEndian.Uint16(frame[check:])) + uint32(old) + uint32(^changed)
		binary.BigEndian.PutUint16(frame[check:], uint16(sum%0xffff))
	}
	return frame
}

// judged returns the filters that a new engine makes of a frame, by group.
func judged(family int, frame []byte) map[netip.Addr]snoop.Filter {
	packet, err := parses[family](frame[fdb.HeaderLen:])
	if err != nil || packet.ZeroChecksum {
		return nil
	}
	now, cfg := time.Now(), snoop.DefaultConfig()
	cfg.MLD.SnoopLinkScope = true
	e := snoop.New(now, cfg)
	e.SetPort(now, 0, snoop.PortConfig{Name: "p0"})
	e.SetLink(now, 0, true, 1500)
	e.Receive(now, &snoop.Input{Packet: packet})
	filters := map[netip.Addr]snoop.Filter{}
	for _, c := range e.Drain().Changes {
		if c.Forwarding == nil {
			filters[c.Group] = c.New
		}
	}
	return filters
}

func TestEngineAcceptsEveryEarlyJoin(t *testing.T) {
	rig, r := newEarlyRig(t), random{rand.New(rand.NewPCG(1, 2))}
	var earlyIfDamaged, refused int
	for step := range 20000 {
		family, port := r.IntN(2), pick(r, 0, 63, 64, 255)
		m, joins := r.message(family)
		frame := rig.report(family, m)
		isDamaged := r.IntN(2) == 0
		if isDamaged {
			frame = r.damage(frame)
		}
		receipt, filters := rig.hear(port, frame), judged(family, frame)
		if receipt != 0 && len(filters) == 0 {
			t.Fatalf("step %d: the engine makes nothing of %x", step, frame)
		}
		isPlain := !isDamaged && joins <= 4 && !slices.ContainsFunc(m.Records, excludesSources)
		for _, group := range testGroups[family] {
			for _, source := range testSources[family] {
				got, wanted := rig.route(0, source, group), filters[group].Wants(source)
				if got != (fdb.PortSet{}).With(port, wanted) && (isPlain || !got.Empty()) && !revokes(family, frame, group) {
					t.Fatalf("step %d: after %x, %v from %v goes to %v, and the engine has %v", step, frame, group, source, got, filters)
				}
			}
		}
		if isDamaged && receipt != 0 {
			earlyIfDamaged++
		} else if isDamaged && filters == nil {
			refused++
		}
		rig.EndEarlyJoins(port, receipt)
	}
	if earlyIfDamaged < 500 || refused < 500 || rig.config.EarlyCount != 0 {
		t.Errorf("%d damaged reports made joins, %d were refused, and %d are left", earlyIfDamaged, refused, rig.config.EarlyCount)
	}
}

func excludesSources(rec igmp.Record) bool {
	return (rec.Type == igmp.IsExclude || rec.Type == igmp.ToExclude) && len(rec.Sources) > 0
}

// revokes reports whether a later record of a report may take back what an earlier one has joined.
func revokes(family int, frame []byte, group netip.Addr) bool {
	packet, _ := parses[family](frame[fdb.HeaderLen:])
	ofGroup := slices.DeleteFunc(packet.Records, func(rec igmp.Record) bool { return rec.Group != group })
	return len(ofGroup) > 1 && slices.ContainsFunc(ofGroup[1:], excludesSources)
}

func TestEarlyJoinsBeginAndEnd(t *testing.T) {
	r := newEarlyRig(t)
	source, groups := testSources[0][1], make([]netip.Addr, len(r.config.Early)+1)
	for i := range groups {
		groups[i] = netip.AddrFrom4([4]byte{239, 1, 1, byte(i)})
	}
	expect := func(when string, group netip.Addr, ports ...int) {
		t.Helper()
		if got := slices.Collect(r.route(0, source, group).All); !slices.Equal(got, ports) {
			t.Fatalf("%s, %v goes to %v, want %v", when, group, got, ports)
		}
	}
	expect("at first", groups[0]) // which is now in the cache of verdicts
	var receipts []Receipt
	for _, group := range groups {
		receipts = append(receipts, r.join(2, group))
	}
	last := groups[len(groups)-1]
	expect("after its report", groups[0], 2)
	expect("with the port's places all taken", last)
	r.join(200, last)
	expect("after another port's report", last, 200)
	if ports := r.route(10, source, last); !ports.Empty() {
		t.Errorf("in another VLAN it goes to %v", ports)
	}

	r.EndEarlyJoins(2, receipts[0])
	expect("after its end", groups[0])
	expect("after another's end", groups[1], 2)

	r.table.Update(0, groups[0], 2, fdb.Filter{}, fdb.Filter{Exclude: true})
	r.table.Flush()
	if r.join(2, groups[0]) != 0 || r.join(2, testOthers[0][1]) != 0 {
		t.Error("a refresh, or a group that always floods, has taken a place")
	}

	lost := &r.config.Early[receipts[1]-1].Until[2]
	if left := time.Duration(*lost) - kernelTime(); left <= 0 || left > 10*time.Second {
		t.Errorf("a lost report's joins last %v", left)
	}
	*lost = uint64(kernelTime())
	r.changed()
	expect("after its time", groups[1])

	if err := errors.Join(r.SetInterface(2, 1000), r.SetInterface(2, 0)); err != nil {
		t.Fatal(err)
	}
	expect("after the port has lost its interface", groups[2])
}

func TestNoEarlyJoinsOnOtherPorts(t *testing.T) {
	r := newEarlyRig(t)
	s := *r.table.Settings()
	s.AdmitsAll[fdb.IPv4], s.Looped = fdb.AllPorts().With(2, false), fdb.PortSet{}.With(3, true)
	r.table.SetSettings(s)
	for port, want := range map[int]Receipt{2: 0, 3: 0, 4: 1} {
		if got := r.join(port, testGroups[0][0]); got != want {
			t.Errorf("port %d: receipt %d, want %d", port, got, want)
		}
	}
}

func TestJoinsThatWaitForTheDaemon(t *testing.T) {
	r, source := newEarlyRig(t), testSources[0][1]
	var joins []igmp.Record
	for i := range 5 {
		joins = append(joins, igmp.Record{Type: igmp.ToExclude, Group: netip.AddrFrom4([4]byte{239, 1, 1, byte(i)})})
	}
	// With these and one join, a report has 256 bytes.
	leaves := slices.Repeat([]igmp.Record{{Type: igmp.ToInclude, Group: testGroups[0][1]}}, 27)
	for name, c := range map[string]struct {
		records []igmp.Record
		early   int
	}{
		"five joins":         {joins, 4},
		"256 bytes":          {slices.Concat(joins[:1], leaves), 1},
		"more":               {slices.Concat(joins[:1], leaves, leaves[:1]), 0},
		"a source kept away": {[]igmp.Record{{Type: igmp.ToExclude, Group: joins[0].Group, Sources: testSources[0][2:]}}, 0},
	} {
		receipt := r.hear(2, r.report(0, igmp.Message{Kind: igmp.Report, Version: igmp.V3, Records: c.records}))
		for i, join := range joins {
			if got := r.route(0, source, join.Group).Has(2); got != (i < c.early) {
				t.Errorf("%s: join %d is early: %v", name, i, got)
			}
		}
		r.EndEarlyJoins(2, receipt)
	}
}
