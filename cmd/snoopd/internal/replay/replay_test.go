package replay

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"snoopd/igmp"
	"snoopd/snoop"
)

var addr = netip.MustParseAddr

func run(t *testing.T, file []byte) (*Result, string) {
	t.Helper()
	timeline := ""
	result, err := Run(bytes.NewReader(file), nil, func(at time.Duration, ev *snoop.Event) {
		timeline += fmt.Sprint(at, " ", ev.Kind, "; ")
	})
	if err != nil {
		t.Fatal(err)
	}
	return result, timeline
}

func TestPublicCaptures(t *testing.T) {
	dir := os.Getenv("SNOOPD_CAPTURES")
	if dir == "" {
		t.Skip("SNOOPD_CAPTURES does not name the folder of public captures")
	}
	for name, c := range map[string]struct {
		Messages
		hellos          int
		groups, finding string
	}{
		"igmpv1-lan": {Messages: Messages{Query: 3, Report: 24}},
		"igmpv2-join-leave": {Messages: Messages{Query: 4, Report: 12, Leave: 2},
			groups: "[225.1.1.5 225.10.10.10 239.255.255.250]"},
		"igmp-dataset-rgmp":          {Messages: Messages{Query: 10, Report: 118, Other: 19}},
		"igmpv3-queries":             {Messages: Messages{Query: 6}},
		"igmpv3-multihost-ssm":       {Messages: Messages{Query: 33, Report: 46}, finding: "11 messages have a zero IP checksum"},
		"igmpv3-home-trailing-bytes": {Messages: Messages{Query: 1, Report: 2}},
		"mldv2-query-report":         {Messages: Messages{Query: 1, Report: 3}},
		"mldv1-v2-ndp":               {Messages: Messages{Report: 8}},
		"pimv2-hellos":               {hellos: 6},
		"pim-sm-with-pimv1":          {Messages: Messages{Other: 4}, hellos: 34},
		"mtrace":                     {Messages: Messages{Other: 2}},
		"rstp-8021w":                 {},
		"qinq-arp":                   {},
	} {
		file, err := os.ReadFile(filepath.Join(dir, name+".pcap"))
		if err != nil {
			t.Fatal(err)
		}
		result, _ := run(t, file)
		var groups []netip.Addr
		for _, g := range result.Groups {
			groups = append(groups, g.Group)
		}
		if result.Messages != c.Messages || result.Hellos != c.hellos || !strings.Contains(fmt.Sprint(result.Findings), c.finding) ||
			c.finding == "" && len(result.Findings) > 0 ||
			c.groups != "" && fmt.Sprint(slices.Compact(groups)) != c.groups {
			t.Errorf("%s: %+v", name, result)
		}
	}
}

type packet struct {
	at     time.Duration
	sender byte
	igmp.Message
}

// story has a host that answers and then leaves, and one that never answers.
func story() (packets []packet) {
	report := func(typ igmp.RecordType) igmp.Message {
		return igmp.Message{Kind: igmp.Report, Version: igmp.V3, Records: []igmp.Record{{Type: typ, Group: addr("239.1.1.1")}}}
	}
	query := igmp.Message{Kind: igmp.Query, Version: igmp.V3, MaxResponse: time.Second}
	const s = time.Second
	return []packet{
		{0, 1, query}, {1500 * time.Millisecond, 2, report(igmp.ToExclude)}, {2 * s, 3, report(igmp.ToExclude)},
		{125 * s, 1, query}, {126 * s, 2, report(igmp.IsExclude)}, {130 * s, 2, report(igmp.ToInclude)}, {250 * s, 1, query},
		{300 * s, 4, report(igmp.ToExclude)},
	}
}

func (p packet) frame(link uint16, tagged bool) []byte {
	ip, _ := igmp.Build(netip.AddrFrom4([4]byte{10, 0, 0, p.sender}), p.Message)
	mac, kind := []byte{2, 0, 0, 0, 0, p.sender}, []byte{8, 0}
	if tagged {
		kind, ip = []byte{0x81, 0}, append([]byte{0xa0, 0, 8, 0}, ip...)
	}
	switch link {
	case linkCooked:
		return slices.Concat([]byte{0, 2, 0, 1, 0, 6}, mac, []byte{0, 0}, kind, ip)
	case linkCooked2:
		return slices.Concat(kind, []byte{0, 0, 0, 0, 0, 2, 0, 1, 2, 6}, mac, []byte{0, 0}, ip)
	}
	return slices.Concat([]byte{1, 0, 0x5e, 0, 0, 1}, mac, kind, ip)
}

func words(order binary.AppendByteOrder, values ...uint32) (b []byte) {
	for _, v := range values {
		b = order.AppendUint32(b, v)
	}
	return b
}

func pcap(order binary.AppendByteOrder, unit time.Duration, link uint16, tagged bool) []byte {
	file := words(order, map[time.Duration]uint32{time.Microsecond: 0xa1b2c3d4, time.Nanosecond: 0xa1b23c4d}[unit], 0, 0, 0, 65535,
		uint32(link))
	for _, p := range story() {
		frame := p.frame(link, tagged)
		file = slices.Concat(file, words(order, 1e9+uint32(p.at/time.Second), uint32(p.at%time.Second/unit), uint32(len(frame)),
			uint32(len(frame))), frame)
	}
	return file
}

// foreignPcapng is written by another implementation.
func foreignPcapng(t testing.TB) []byte {
	var b bytes.Buffer
	w, err := pcapgo.NewNgWriter(&b, layers.LinkTypeEthernet)
	for _, p := range story() {
		if frame := p.frame(linkEthernet, false); err == nil {
			err = w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(1e9, 0).Add(p.at), CaptureLength: len(frame),
				Length: len(frame)}, frame)
		}
	}
	if err != nil || w.Flush() != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

func bigEndianPcapng() []byte {
	be := binary.BigEndian
	block := func(kind uint32, body []byte) []byte {
		body = append(body, make([]byte, -len(body)&3)...)
		return slices.Concat(words(be, kind, uint32(len(body)+12)), body, words(be, uint32(len(body)+12)))
	}
	file := slices.Concat(block(blockSection, words(be, 0x1a2b3c4d, 1<<16, 0, 0)),
		block(blockInterface, words(be, linkCooked2<<16, 0)), block(0xbad, []byte("other")))
	for _, p := range story() {
		frame, ticks := p.frame(linkCooked2, false), uint64(1e15+p.at.Microseconds())
		file = append(file, block(blockEnhanced, append(words(be, 0, uint32(ticks>>32), uint32(ticks), uint32(len(frame)),
			uint32(len(frame))), frame...))...)
	}
	return file
}

func zipped(file []byte) []byte {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write(file)
	_ = w.Close()
	return b.Bytes()
}

func TestFormatsAgree(t *testing.T) {
	plain := pcap(binary.LittleEndian, time.Microsecond, linkEthernet, false)
	want, timeline := run(t, plain)
	if timeline != "0s router; 0s querier; 1.5s join; 2s join; 2m12s leave; 4m32s expiry; 5m0s join; " ||
		len(want.Groups) != 1 || want.Groups[0].Port != "02:00:00:00:00:04" || len(want.Findings) != 1 ||
		!strings.Contains(want.Findings[0], "10.0.0.3 joined") {
		t.Fatalf("%s\n%+v", timeline, want)
	}
	for name, file := range map[string][]byte{
		"big-endian nanoseconds": pcap(binary.BigEndian, time.Nanosecond, linkEthernet, false),
		"priority-tagged":        pcap(binary.LittleEndian, time.Nanosecond, linkEthernet, true),
		"cooked":                 pcap(binary.BigEndian, time.Microsecond, linkCooked, true),
		"cooked v2":              pcap(binary.LittleEndian, time.Microsecond, linkCooked2, false),
		"gzip":                   zipped(plain),
		"pcapng":                 foreignPcapng(t),
		"big-endian pcapng":      zipped(bigEndianPcapng()),
	} {
		if got, events := run(t, file); !reflect.DeepEqual(got, want) || events != timeline {
			t.Errorf("%s: %s\n%+v", name, events, got)
		}
	}
}

func TestCutOffFiles(t *testing.T) {
	plain := pcap(binary.LittleEndian, time.Microsecond, linkEthernet, false)
	for _, file := range [][]byte{plain, foreignPcapng(t), zipped(plain)} {
		if got, _ := run(t, file[:len(file)-20]); !strings.Contains(got.Incomplete, "cut off") || got.Messages.Query < 2 ||
			!slices.Contains(got.Findings, got.Incomplete) {
			t.Errorf("%+v", got)
		}
	}
	damaged := append(plain, words(binary.LittleEndian, 0, 0, 1<<31, 1<<31)...)
	if got, _ := run(t, damaged); !strings.Contains(got.Incomplete, "damaged after 8 frames") {
		t.Errorf("%+v", got)
	}
}

func TestOtherFiles(t *testing.T) {
	for want, file := range map[string][]byte{
		"empty":             nil,
		"it is text":        []byte("12:00:00 IP 10.0.0.1 > 224.0.0.1: igmp query v3\n"),
		"zstd":              {0x28, 0xb5, 0x2f, 0xfd, 0},
		"inside its header": {0xd4, 0xc3, 0xb2, 0xa1, 2},
		"802.11":            pcap(binary.LittleEndian, time.Microsecond, 105, false),
		"not a pcap":        make([]byte, 100),
	} {
		if _, err := Run(bytes.NewReader(file), nil, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func FuzzCapture(f *testing.F) {
	f.Add(pcap(binary.LittleEndian, time.Microsecond, linkEthernet, true))
	f.Add(foreignPcapng(f))
	f.Add(bigEndianPcapng())
	f.Fuzz(func(t *testing.T, file []byte) {
		last := time.Duration(0)
		_, _ = Run(bytes.NewReader(file), nil, func(at time.Duration, _ *snoop.Event) { // most are refused
			if at < last {
				t.Fatalf("the timeline goes back from %v to %v", last, at)
			}
			last = at
		})
	})
}
