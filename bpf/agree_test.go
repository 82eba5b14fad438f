package bpf

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"snoopd/fdb"
)

func loadProbes(t *testing.T, groupRoom uint32, changes ...func(*ebpf.CollectionSpec) error) *Datapath {
	t.Helper()
	spec, err := loadKernel()
	if err != nil {
		t.Fatal(err)
	}
	spec.Maps[kernelMapGroups4].MaxEntries = groupRoom
	for _, change := range changes {
		check(t, change(spec))
	}

	d, err := load(spec, "")
	if errors.Is(err, unix.EPERM) && os.Getenv("CI") == "" {
		t.Skip("loading BPF needs root")
	}
	if err != nil {
		t.Fatalf("%+v", err)
	}
	t.Cleanup(d.Close)
	return d
}

func addrs(names ...string) (out []netip.Addr) {
	for _, name := range names {
		out = append(out, netip.MustParseAddr(name))
	}
	return out
}

var (
	testPorts  = []int{0, 1, 2, 63, 64, 130, 255}
	testVLANs  = []uint16{0, 0, 1, 10, 4095}
	testGroups = [2][]netip.Addr{addrs("239.1.1.1", "239.129.1.1", "232.0.0.1", "224.0.1.1"),
		addrs("ff15::1", "ff3e::1:0:1", "ff02::1:3", "ff12::100")}
	testOthers = [2][]netip.Addr{addrs("224.0.0.13", "224.0.0.251", "10.0.0.1", "240.0.0.1"),
		addrs("ff02::d", "ff01::5", "ff02::1:ff00:1", "fd00::1")}
	testSources = [2][]netip.Addr{addrs("0.0.0.0", "10.0.0.1", "10.0.0.2"), addrs("::", "fd00::1", "fd01::1")}
)

type random struct{ *rand.Rand }

func pick[T any](r random, from ...T) T { return from[r.IntN(len(from))] }

func (r random) ports(percent int) (set fdb.PortSet) {
	for _, port := range testPorts {
		set = set.With(port, r.IntN(100) < percent)
	}
	return set
}

func (r random) reconfigure(table *fdb.Table, unregistered int) {
	s := fdb.Settings{Active: r.ports(90), VLANAware: r.IntN(3) == 0, LinkLocal: uint16(r.Uint32()), SnoopLinkScope: r.IntN(2) == 0}
	s.Isolated, s.Hairpin, s.Looped = r.ports(30), r.ports(10), r.ports(30)
	for _, port := range testPorts {
		s.Ports[port] = fdb.Port{
			MTU: pick(r, 1500, 1500, 100), VLAN: pick(r, testVLANs...), Epoch: uint16(r.IntN(2)),
			NoLearning: r.IntN(6) == 0, StormLimit: uint32(r.IntN(2)),
		}
	}
	table.SetSettings(s)
	for _, id := range testVLANs {
		v := fdb.VLAN{Members: r.ports(85), Untagged: r.ports(50)}
		for i := range v.Multicast {
			v.Multicast[i] = fdb.Multicast{
				Filtered: r.ports(85), Unregistered: r.ports(unregistered), NoSnooping: r.IntN(6) == 0, Routers: r.ports(10),
			}
		}
		table.SetVLAN(id, v)
	}
}

// frame is mostly sound, and sometimes cut or damaged anywhere.
func (r random) frame() []byte {
	station := func() []byte { return []byte{2, 0, 0, 0, 0, byte(r.IntN(4))} }
	group := []byte{1, 0, 0x5e, 1, 1, 1}
	b := slices.Concat(
		pick(r, station(), station(), group, group, group, group, []byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff},
			[]byte{1, 0x80, 0xc2, 0, 0, byte(r.IntN(18))}),
		pick(r, station(), station(), station(), station(), station(), station(), make([]byte, 6)))
	for range pick(r, 0, 0, 0, 1, 1, 1, 2) {
		tpid := pick[uint32](r, fdb.TPIDCustomer, fdb.TPIDService)
		b = binary.BigEndian.AppendUint32(b, tpid<<16|uint32(r.IntN(16)<<12)|uint32(pick(r, testVLANs...)))
	}
	family := r.IntN(2)
	ends := slices.Concat(pick(r, testSources[family]...).AsSlice(),
		pick(r, pick(r, testGroups, testGroups, testOthers)[family]...).AsSlice())
	protocol := pick[byte](r, 17, 17, 17, 17, 6, 2, 58, 103, 0)
	if family == 0 {
		b = append(
			append(b, 0x08, 0, pick[byte](r, 0x45, 0x45, 0x47), 0, 0, 0, 0, 0, pick[byte](r, 0, 0x20, 1), 0, 1, protocol, 0, 0),
			ends...)
	} else {
		b = append(append(b, 0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, protocol, 1), ends...)
	}
	if family == 1 && protocol == 0 {
		b = append(b, pick[byte](r, 58, 103, 17), byte(r.IntN(2)), 0, 0, 0, 0, 0, 0)
	}
	b = append(b, slices.Repeat([]byte{pick[byte](r, 0x11, 0x16, 0x22, 0x1f, 130, 132, 135, 143, 151, 152, 153)},
		pick(r, 8, 30, 60, 80, 82, 84, 86))...)
	if r.IntN(10) == 0 {
		b[r.IntN(len(b))] = byte(r.Uint32())
	}
	if r.IntN(10) == 0 {
		b = b[:fdb.HeaderLen+r.IntN(len(b)-fdb.HeaderLen)]
	}
	return b
}

type outcome struct {
	class   fdb.Class
	drop    fdb.Drop
	vlan    uint16
	ports   fdb.PortSet
	stream  fdb.GroupKey
	limited bool
}

func (o outcome) trimmed() outcome {
	if o.class != fdb.Stream {
		o.stream = fdb.GroupKey{}
	}
	if o.drop == fdb.DropRunt || o.drop == fdb.DropBadSource {
		o.vlan = 0
	}
	return o
}

func (d *Datapath) probe(t *testing.T, name string, port int, data []byte, tag fdb.Tag) (outcome, bool) {
	v := kernelVerdict{Port: uint32(port), Tpid: tag.TPID, Tci: tag.TCI}
	if err := d.objects.Maps[kernelMapProbe].Put(uint32(0), &v); err != nil {
		t.Fatal(err)
	}
	_, err := d.objects.Programs[name].Run(&ebpf.RunOptions{Data: data})
	if errors.Is(err, unix.EINVAL) && name == kernelProgProbeTc && len(data) < 54 {
		return outcome{}, false // the kernel will not make a test skb of a cut IP header
	}
	if err := errors.Join(err, d.objects.Maps[kernelMapProbe].Lookup(uint32(0), &v)); err != nil {
		t.Fatal(err)
	}
	return outcome{fdb.Class(v.Class), fdb.Drop(v.Drop), v.Vlan, v.Ports, v.Stream.groupKey(), v.Limited != 0}.trimmed(), true
}

// The second run has a kernel map that is too small.
func TestKernelAgreesWithGo(t *testing.T) {
	for _, room := range []uint32{1000, 12} {
		d := loadProbes(t, room)
		r, table := random{rand.New(rand.NewPCG(uint64(room), 7))}, fdb.New(d)
		type place struct {
			vlan  uint16
			group netip.Addr
			port  int
		}
		filters, seen := map[place]fdb.Filter{}, map[[2]uint8]bool{}
		recent := [][]byte{r.frame(), r.frame(), r.frame(), r.frame()} // repeats meet the kernel's cache
		port := 0
		for step := range 40000 {
			if step%200 == 0 {
				// To the kernel, a group that it had no room for is unregistered.
				r.reconfigure(table, map[uint32]int{1000: 20}[room])
				table.Retry()
			}
			if step%8 == 0 {
				family := r.IntN(2)
				at := place{pick(r, testVLANs...), pick(r, testGroups[family]...), pick(r, testPorts...)}
				f := fdb.Filter{Exclude: r.IntN(3) == 0}
				f.Sources = slices.DeleteFunc(slices.Clone(testSources[family]), func(netip.Addr) bool { return r.IntN(4) > 0 })
				table.Update(at.vlan, at.group, at.port, filters[at], f)
				table.Flush()
				filters[at] = f
			}
			if r.IntN(3) == 0 {
				recent[step%4], port = r.frame(), pick(r, testPorts...)
			}
			wire := pick(r, recent...)
			f := fdb.Frame{Port: port}
			f.Data, f.Tag = fdb.Untag(slices.Clone(wire))
			var v fdb.Verdict
			table.Decide(&f, 0, &v)
			want := outcome{v.Class, v.Drop, v.VLAN, v.Ports, v.Stream, v.Limited}.trimmed()
			seen[[2]uint8{uint8(v.Class), uint8(v.Drop)}] = true

			atXDP, _ := d.probe(t, kernelProgProbeXdp, port, wire, fdb.Tag{})
			atTC, ran := d.probe(t, kernelProgProbeTc, port, f.Data, f.Tag)
			if room == 12 { // nor does it know that such a group is joined
				atXDP.limited, atTC.limited = want.limited, want.limited
			}
			if atXDP != want || ran && atTC != want {
				t.Fatalf("step %d, port %d, frame %x:\nGo  %+v\nXDP %+v\ntc  %+v", step, port, wire, want, atXDP, atTC)
			}
		}
		if len(seen) < 10 || !seen[[2]uint8{uint8(fdb.Plain), uint8(fdb.DropIsolated)}] ||
			(table.Stats().Overflows > 0) != (room == 12) {
			t.Errorf("the frames met only %v, with %+v", seen, table.Stats())
		}
	}
}

func TestBatchThatOverflowsLosesNothing(t *testing.T) {
	d := loadProbes(t, 100)
	table := fdb.New(d)
	table.SetSettings(fdb.Settings{Active: fdb.AllPorts()})
	table.SetVLAN(0, fdb.VLAN{Multicast: [2]fdb.Multicast{{Filtered: fdb.AllPorts()}}})
	for i := range 150 {
		table.Update(0, netip.AddrFrom4([4]byte{239, 0, 0, byte(i)}), 1+i/100, fdb.Filter{}, fdb.Filter{Exclude: true})
	}
	table.Flush()
	if st := table.Stats(); st.Unsynced != 50 || table.Overflowed(0, fdb.IPv4, 1) ||
		d.config.Vlans[0].Multicast[0].Filtered != fdb.AllPorts().With(2, false) {
		t.Errorf("%+v", st)
	}
}
