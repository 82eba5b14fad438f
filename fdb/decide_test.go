package fdb

import (
	"net/netip"
	"slices"
	"testing"
	"time"
)

var (
	addr      = netip.MustParseAddr
	groupMAC  = []byte{1, 0, 0x5e, 0, 0, 1}
	hostMAC   = []byte{2, 0, 0, 0, 0, 2}
	senderMAC = []byte{2, 0, 0, 0, 0, 1}
	broadcast = []byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
)

const udp, experimental = 17, 0x88b5

func set(ports ...int) (s PortSet) {
	for _, p := range ports {
		s = s.With(p, true)
	}
	return s
}

func ethernet(to []byte, etherType uint16, payload ...byte) []byte {
	return slices.Concat(to, senderMAC, []byte{byte(etherType >> 8), byte(etherType)}, payload)
}

func reserved(last byte) []byte { return ethernet([]byte{1, 0x80, 0xc2, 0, 0, last}, 39) }

// packet frames IPv4 from 10.0.0.1 or IPv6 from fd00::1.
func packet(to []byte, destination string, protocol byte, payload ...byte) []byte {
	a := addr(destination)
	if a.Is4() {
		return ethernet(to, TypeIPv4, slices.Concat([]byte{0x45, 9: protocol, 12: 10, 15: 1}, a.AsSlice(), payload)...)
	}
	return ethernet(to, TypeIPv6, slices.Concat([]byte{0x60, 6: protocol, 8: 0xfd, 23: 1}, a.AsSlice(), payload)...)
}

func with(frame []byte, at int, b ...byte) []byte {
	frame = slices.Clone(frame)
	copy(frame[at:], b)
	return frame
}

// fourPorts has ports 0 to 3 active and filtered, for both families of VLAN 0.
func fourPorts(change func(*Settings)) *Table {
	t := New(nil)
	s := Settings{Active: set(0, 1, 2, 3)}
	for i := range 4 {
		s.Ports[i].MTU = 1500
	}
	if change != nil {
		change(&s)
	}
	t.SetSettings(s)
	t.SetVLAN(0, VLAN{Multicast: [2]Multicast{{Filtered: AllPorts()}, {Filtered: AllPorts()}}})
	return t
}

func (t *Table) decide(port int, data []byte, tag Tag) (v Verdict) {
	t.Decide(&Frame{Port: port, Data: data, Tag: tag}, 0, &v)
	return v
}

func TestClasses(t *testing.T) {
	hopByHop := func(next, typ byte) []byte { return []byte{next, 1, 16: typ} }
	unicastIGMP := packet(hostMAC, "10.0.0.2", protocolIGMP, 0x11)
	for name, c := range map[string]struct {
		frame []byte
		want  Class
	}{
		"UDP to a group":              {packet(groupMAC, "239.1.1.1", udp), Stream},
		"the first group":             {packet(groupMAC, "224.0.0.0", udp), Stream},
		"below the groups":            {packet(groupMAC, "223.1.1.1", udp), Plain},
		"above the groups":            {packet(groupMAC, "240.1.1.1", udp), Plain},
		"a group at a host's MAC":     {packet(hostMAC, "239.1.1.1", udp), Plain},
		"a group broadcast":           {packet(broadcast, "239.1.1.1", udp), Plain},
		"a cut IPv4 header":           {packet(groupMAC, "239.1.1.1", udp)[:33], Plain},
		"any IGMP to a group":         {packet(groupMAC, "239.1.1.1", protocolIGMP, 0x55), Control},
		"a unicast query":             {unicastIGMP, Control},
		"a unicast v1 report":         {with(unicastIGMP, 34, 0x12), Control},
		"a unicast v2 report":         {with(unicastIGMP, 34, 0x16), Control},
		"a unicast leave":             {with(unicastIGMP, 34, 0x17), Control},
		"a unicast v3 report":         {with(unicastIGMP, 34, 0x22), Control},
		"unicast IGMP behind options": {with(packet(hostMAC, "10.0.0.2", protocolIGMP, 0, 0, 0, 0, 0x11), 14, 0x46), Control},
		"unicast mtrace":              {with(unicastIGMP, 34, 0x1f), Plain},
		"a later fragment":            {with(unicastIGMP, 21, 1), Plain},
		"unicast IGMP without a body": {unicastIGMP[:34], Plain},
		"PIM to its routers":          {packet(groupMAC, "224.0.0.13", protocolPIM), Notice},
		"PIM elsewhere":               {packet(groupMAC, "239.0.0.13", protocolPIM), Stream},
		"UDP to PIM's routers":        {packet(groupMAC, "224.0.0.13", udp), Stream},
		"a BPDU":                      {reserved(0), Notice},
		"another protocol":            {ethernet(groupMAC, experimental), Plain},

		"UDP to an IPv6 group":          {packet(groupMAC, "ff15::1", udp), Stream},
		"no IPv6 group":                 {packet(groupMAC, "fe80::1", udp), Plain},
		"an IPv6 group at a host's MAC": {packet(hostMAC, "ff15::1", udp), Plain},
		"an IPv6 group broadcast":       {packet(broadcast, "ff15::1", udp), Plain},
		"a cut IPv6 header":             {packet(groupMAC, "ff15::1", udp)[:53], Plain},
		"a cut hop-by-hop header":       {packet(groupMAC, "ff15::1", 0, protocolICMPv6), Stream},
		"ICMPv6 without a body":         {packet(groupMAC, "ff15::1", protocolICMPv6), Stream},
		"an MLD query":                  {packet(groupMAC, "ff02::1", 0, hopByHop(protocolICMPv6, 130)...), Control},
		"an MLDv1 report":               {packet(groupMAC, "ff15::1", protocolICMPv6, 131), Control},
		"a unicast MLD done":            {packet(hostMAC, "fe80::1", protocolICMPv6, 132), Control},
		"an MLDv2 report":               {packet(groupMAC, "ff02::16", protocolICMPv6, 143), Control},
		"UDP that looks like MLD":       {packet(groupMAC, "ff15::1", 0, hopByHop(udp, 130)...), Stream},
		"a neighbour solicitation":      {packet(groupMAC, "ff02::1:ff00:1", protocolICMPv6, 135), Stream},
		"a router's advertisement":      {packet(groupMAC, "ff02::6a", protocolICMPv6, 151), Control},
		"a solicitation of routers":     {packet(groupMAC, "ff02::2", protocolICMPv6, 152), Control},
		"a router's termination":        {packet(groupMAC, "ff02::6a", protocolICMPv6, 153), Control},
		"PIM for IPv6":                  {packet(groupMAC, "ff02::d", protocolPIM), Notice},
		"PIM beyond the link":           {packet(groupMAC, "ff05::d", protocolPIM), Stream},
	} {
		var v Verdict
		fourPorts(nil).Classify(&Frame{Data: c.frame}, &v)
		if v.Class != c.want || v.Drop != NotDropped || v.Ports != set(1, 2, 3) {
			t.Errorf("%s: class %d, drop %s, ports %v", name, v.Class, v.Drop.Name(), v.Ports)
		}
	}
}

func TestGroupsThatAlwaysFlood(t *testing.T) {
	for _, c := range []struct {
		group           string
		always, snooped bool // without and with SnoopLinkScope
	}{
		{"224.0.0.0", true, true}, {"224.0.0.251", true, true},
		{"224.0.1.0", false, false}, {"224.1.0.1", false, false}, {"225.0.0.1", false, false},
		{"ff01::5", true, true}, {"ff03::1", false, false}, {"ff15::1", false, false},
		{"ff02::fb", true, true}, {"ff02::1:ff12:3456", true, true},
		{"ff02::100", true, false}, {"ff02::1:3", true, false}, {"ff12:1::1:ff00:1", true, false},
	} {
		for linkScope, want := range map[bool]bool{false: c.always, true: c.snooped} {
			table := fourPorts(func(s *Settings) { s.SnoopLinkScope = linkScope })
			v := table.decide(0, packet(groupMAC, c.group, udp), Tag{})
			if floods := v.Ports == set(1, 2, 3); floods != want || !floods && (v.Drop != DropNoListener || !v.Ports.Empty()) {
				t.Errorf("%s with link scope %v: %+v", c.group, linkScope, v)
			}
		}
	}
}

func TestStreams(t *testing.T) {
	for _, c := range [][3]string{{"239.1.1.1", "10.0.0.1", "239.1.1.2"}, {"ff15::1", "fd00::1", "ff15::2"}} {
		group, source, table := addr(c[0]), addr(c[1]), fourPorts(nil)
		key := KeyOf(0, group, source)
		vlan := table.VLAN(0)
		vlan.Multicast[key.Family] = Multicast{Filtered: set(0, 1, 2), Unregistered: set(2)}
		table.SetVLAN(0, vlan)
		table.Update(0, group, 1, Filter{}, Filter{Sources: []netip.Addr{source}})

		v := table.decide(0, packet(groupMAC, c[0], udp), Tag{})
		gotGroup, gotSource := v.Stream.Addrs()
		if v.Ports != set(1, 3) || v.Stream != key || gotGroup != group || gotSource != source || table.Route(key) != set(1, 3) {
			t.Errorf("%v: %+v", group, v)
		}
		if v := table.decide(3, packet(groupMAC, c[2], udp), Tag{}); v.Ports != set(2) {
			t.Errorf("%s, which nobody joined: %+v", c[2], v)
		}
		if v := table.decide(0, packet(groupMAC, c[0], udp), Tag{TPIDCustomer, 0xe007}); v.Ports != set(1, 2, 3) || v.Stream.VLAN != 7 {
			t.Errorf("%v in a VLAN that is not snooped: %+v", group, v)
		}
	}
}

func TestControlFramesAreLeftToTheEngine(t *testing.T) {
	table, report := fourPorts(nil), packet(groupMAC, "239.1.1.1", protocolIGMP, 0x16)
	if v := table.decide(0, report, Tag{}); v.Class != Control || !v.Ports.Empty() || v.Drop != NotDropped {
		t.Errorf("snooped: %+v", v)
	}
	table.SetVLAN(0, VLAN{Multicast: [2]Multicast{IPv4: {NoSnooping: true}}})
	if v := table.decide(0, report, Tag{}); v.Class != Plain || v.Ports != set(1, 2, 3) {
		t.Errorf("not snooped: %+v", v)
	}
	if v := table.decide(0, packet(groupMAC, "ff15::1", protocolICMPv6, 131), Tag{}); v.Class != Control {
		t.Errorf("the other family: %+v", v)
	}
	alone := fourPorts(func(s *Settings) { s.Active = set(0) })
	if v := alone.decide(0, reserved(0), Tag{}); v.Class != Notice || v.Drop != NotDropped {
		t.Errorf("a BPDU with nowhere to go: %+v", v)
	}
}

func TestDrops(t *testing.T) {
	table := fourPorts(func(s *Settings) { s.LinkLocal = 1 << 0xe })
	for name, c := range map[string]struct {
		frame []byte
		want  string
	}{
		"a runt":                      {ethernet(broadcast, experimental)[:13], "runt"},
		"a bare header":               {ethernet(broadcast, experimental), "none"},
		"from a group":                {with(ethernet(broadcast, experimental), 6, 3), "bad_source"},
		"LACP":                        {reserved(2), "link_local"},
		"the last reserved address":   {reserved(15), "link_local"},
		"LLDP, which is let through":  {reserved(14), "none"},
		"past the reserved addresses": {reserved(16), "none"},
		"to its own sender":           {ethernet(senderMAC, experimental), "same_port"},
	} {
		if v := table.decide(0, c.frame, Tag{}); v.Drop.Name() != c.want || v.Ports.Empty() != (c.want != "none") {
			t.Errorf("%s: %+v", name, v)
		}
	}
}

func TestVLANModes(t *testing.T) {
	// Ports 0 and 1 are in VLAN 10, and 2 and 3 carry it tagged. Port 3 is in VLAN 20, and 2 and 4 in none.
	table := fourPorts(func(s *Settings) {
		s.VLANAware, s.Active = true, set(0, 1, 2, 3, 4)
		s.Ports[0].VLAN, s.Ports[1].VLAN, s.Ports[3].VLAN = 10, 10, 20
	})
	table.SetVLAN(10, VLAN{Members: set(0, 1, 2, 3), Untagged: set(0, 1)})
	table.SetVLAN(20, VLAN{Members: set(3), Untagged: set(3)})
	table.SetVLAN(0, VLAN{Members: set(2, 4), Untagged: set(2, 4)})
	plain, stacked, ten := ethernet(broadcast, experimental), ethernet(broadcast, TPIDService), Tag{TPIDCustomer, 10}
	for name, c := range map[string]struct {
		port     int
		frame    []byte
		tag, out Tag
		want     PortSet
	}{
		"untagged":                  {0, plain, Tag{}, ten, set(1, 2, 3)},
		"a priority tag":            {0, plain, Tag{TPIDCustomer, 0xa000}, Tag{TPIDCustomer, 0xa00a}, set(1, 2, 3)},
		"a service tag":             {2, plain, Tag{TPIDService, 10}, Tag{TPIDService, 10}, set(0, 1, 3)},
		"two tags":                  {2, stacked, ten, ten, set(3)},
		"a BPDU of no VLAN":         {2, reserved(0), Tag{}, Tag{TPID: TPIDCustomer}, set(4)},
		"another VLAN":              {port: 0, frame: plain, tag: Tag{TPIDCustomer, 20}},
		"untagged on a trunk":       {port: 2, frame: plain},
		"a tag behind priority tag": {port: 0, frame: stacked, tag: Tag{TPID: TPIDCustomer}},
	} {
		v := table.decide(c.port, c.frame, c.tag)
		if v.Ports != c.want || (v.Drop == DropVLAN) != c.want.Empty() || !c.want.Empty() && v.Tag != c.out {
			t.Errorf("%s: %+v", name, v)
		}
	}
	if v := table.decide(2, plain, ten); v.Untagged != set(0, 1) || v.VLAN != 10 {
		t.Errorf("from the trunk: %+v", v)
	}
	if got := table.Route(KeyOf(20, groups[0], senders[1])); got != set(3) {
		t.Errorf("a stream of VLAN 20 goes to %v", got)
	}
}

func TestFramesTooBigForAPort(t *testing.T) {
	table := fourPorts(func(s *Settings) { s.Ports[1].MTU, s.Ports[2].MTU = 100, 104 })
	for _, c := range []struct {
		etherType uint16
		size      int
		segmented bool
		want      PortSet
	}{
		{experimental, 100, false, set()}, {experimental, 101, false, set(1)}, {experimental, 104, false, set(1)},
		{experimental, 105, false, set(1, 2)}, {TPIDCustomer, 108, false, set(1)}, {experimental, 2000, true, set()},
	} {
		var v Verdict
		table.Decide(&Frame{Data: ethernet(broadcast, c.etherType, make([]byte, c.size)...), Segmented: c.segmented}, 0, &v)
		if v.TooBig != c.want || v.Ports != set(1, 2, 3).AndNot(c.want) || table.Settings().MinMTU() != 100 {
			t.Errorf("%+v: %+v", c, v)
		}
	}
}

func TestSegmentsTooBigForAPort(t *testing.T) {
	const tcp = 6
	body := make([]byte, 4000)
	body[12] = 8 << 4 // a TCP header of 32 bytes
	for _, c := range []struct {
		frame   []byte
		largest int // segment that fits in 1500
	}{
		{packet(broadcast, "10.0.0.2", tcp, body...), 1448}, {packet(broadcast, "fd00::2", tcp, body...), 1428},
		{packet(broadcast, "10.0.0.2", udp, body...), 1472}, {packet(broadcast, "fd00::2", udp, body...), 1452},
		{ethernet(broadcast, experimental, body...), 1500},
	} {
		for size, want := range map[int]PortSet{c.largest: set(), c.largest + 1: set(1, 2, 3)} {
			var v Verdict
			fourPorts(nil).Decide(&Frame{Data: c.frame, Segmented: true, SegmentSize: size}, 0, &v)
			if v.TooBig != want {
				t.Errorf("%x in pieces of %d: %+v", c.frame[:40], size, v)
			}
		}
	}
	var v Verdict
	fourPorts(nil).Decide(&Frame{Data: packet(broadcast, "10.0.0.2", udp, body...), Segmented: true, SegmentSize: 1480}, 0, &v)
	if !v.TooBig.Empty() {
		t.Error("what may be IP fragments that fit was dropped")
	}
}

func TestUntag(t *testing.T) {
	tagged := ethernet(broadcast, TPIDService, 0xa0, 10, 0x88, 0xb5)
	if data, tag := Untag(slices.Clone(tagged[:17])); len(data) != 17 || tag.Len() != 0 {
		t.Errorf("a cut tag: %x, %+v", data, tag)
	}
	data, tag := Untag(tagged)
	if !slices.Equal(data, ethernet(broadcast, experimental)) || tag != (Tag{TPIDService, 0xa00a}) || tag.VID() != 10 ||
		tag.Len() != 4 {
		t.Errorf("%x, %+v", data, tag)
	}
	if data, tag := Untag(ethernet(broadcast, experimental, 1, 2, 3, 4)); len(data) != 18 || tag != (Tag{}) {
		t.Errorf("no tag: %x, %+v", data, tag)
	}
}

func (t *Table) stations(now time.Duration) (all []Station) {
	t.Sweep(now, func(st Station) bool {
		all = append(all, st)
		return false
	})
	return all
}

func TestLearning(t *testing.T) {
	table, frame, tag := fourPorts(nil), ethernet(broadcast, experimental), Tag{TPIDCustomer, 7}
	table.decide(0, with(frame, 6, 0, 0, 0, 0, 0, 0), tag)
	for i, c := range []struct {
		port  int
		moved bool
	}{{1, false}, {1, false}, {2, true}, {2, false}} {
		if v := table.decide(c.port, frame, tag); v.Moved != c.moved || v.NotLearned {
			t.Errorf("frame %d: %+v", i, v)
		}
	}
	var v Verdict
	table.Decide(&Frame{Port: 2, Data: frame, Tag: tag}, time.Second, &v)
	all := table.stations(3 * time.Second)
	if len(all) != 1 || all[0].Port != 2 || all[0].Age != 2*time.Second || all[0].Key.VLAN() != 7 ||
		!slices.Equal(all[0].Key.MAC(), senderMAC) {
		t.Errorf("stations: %+v", all)
	}

	reply := with(ethernet(senderMAC, experimental), 6, hostMAC...)
	s := *table.Settings()
	s.Ports[2].Epoch++
	table.SetSettings(s)
	table.Decide(&Frame{Port: 2, Data: frame, Tag: tag}, time.Second, &v)
	if got := table.decide(0, reply, tag); v.Moved || got.Ports != set(2) {
		t.Errorf("learned again on the same port: %+v, %+v", v, got)
	}
	if got := table.decide(0, reply, Tag{}); got.Ports != set(1, 2, 3) {
		t.Errorf("in another VLAN: %+v", got)
	}
	s.Active = set(0, 1, 3)
	table.SetSettings(s)
	if got := table.decide(0, reply, tag); got.Ports != set(1, 3) {
		t.Errorf("behind a port that is down: %+v", got)
	}
}

func TestFullMACTable(t *testing.T) {
	table, frame := fourPorts(nil), ethernet(broadcast, experimental)
	from := func(i int) Verdict { return table.decide(0, with(frame, 9, byte(i>>16), byte(i>>8), byte(i)), Tag{}) }
	for i := range MaxStations + 2 {
		if v := from(i); v.NotLearned != (i >= MaxStations) || v.Moved || v.Ports != set(1, 2, 3) {
			t.Fatalf("station %d: %+v", i, v)
		}
	}
	table.Sweep(0, func(st Station) bool { return st.Key.MAC()[5] == 1 })
	for i := range 257 {
		if from(1<<20+i).NotLearned != (i == 256) {
			t.Fatalf("station %d after a sweep of 256", i)
		}
	}
	if n := len(table.stations(0)); n != MaxStations {
		t.Errorf("%d stations", n)
	}
}

func TestPortSets(t *testing.T) {
	a, b := set(0, 63, 64, 130, 255), set(0, 1, 65, 130, 200)
	for name, c := range map[string]struct {
		got  PortSet
		want []int
	}{
		"or":      {a.Or(b), []int{0, 1, 63, 64, 65, 130, 200, 255}},
		"and":     {a.And(b), []int{0, 130}},
		"and not": {a.AndNot(b), []int{63, 64, 255}},
		"without": {a.With(64, false).With(0, true), []int{0, 63, 130, 255}},
	} {
		if got := slices.Collect(c.got.All); !slices.Equal(got, c.want) || c.got.Len() != len(c.want) {
			t.Errorf("%s: %v", name, got)
		}
	}
	for p := range a.All {
		if set(p).Empty() || !a.Has(p) {
			t.Errorf("port %d", p)
		}
		if p == 130 {
			break
		}
	}
}

func TestCounters(t *testing.T) {
	one := Counters{RxFrames: 1, RxBytes: 2, TxFrames: 3, TxBytes: 4, NotLearned: 5, Drops: [NumDrops]uint64{DropVLAN: 6}}
	var c Counters
	c.Add(one)
	c.Add(one)
	c.Sub(one)
	if c != one {
		t.Errorf("%+v", c)
	}
}
