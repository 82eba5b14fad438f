package replay

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/igmp"
)

// passage is a packet on one of the capturing machine's interfaces.
type passage struct {
	packet
	ifindex byte
	out     bool
}

// cooked returns a capture as `tcpdump -i any` makes it.
func cooked(passages ...passage) []byte {
	order := binary.LittleEndian
	file := words(order, 0xa1b2c3d4, 0, 0, 0, 65535, linkCooked2)
	for _, p := range passages {
		frame := p.frame(linkCooked2, false)
		frame[7] = p.ifindex
		if p.out {
			frame[10] = 4
		}
		length := uint32(len(frame))
		head := words(order, 1e9+uint32(p.at/time.Second), uint32(p.at%time.Second/time.Microsecond), length, length)
		file = slices.Concat(file, head, frame)
	}
	return file
}

func at(seconds float64, sender byte, m igmp.Message) passage {
	return passage{packet: packet{at: time.Duration(seconds * float64(time.Second)), sender: sender, Message: m}}
}

func (p passage) in(ifindex byte) passage { return passage{packet: p.packet, ifindex: ifindex} }

func (p passage) outOf(ifindex byte) passage {
	return passage{packet: p.packet, ifindex: ifindex, out: true}
}

func queryOf(version igmp.Version, interval time.Duration) igmp.Message {
	return igmp.Message{Kind: igmp.Query, Version: version, MaxResponse: time.Second, Robustness: 2, Interval: interval}
}

func oldReport(group string) igmp.Message {
	return igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: addr(group)}
}

func newReport(typ igmp.RecordType) igmp.Message {
	return igmp.Message{Kind: igmp.Report, Version: igmp.V3, Records: []igmp.Record{{Type: typ, Group: addr("239.1.1.1")}}}
}

func TestFindingsAreFounded(t *testing.T) {
	join, old, minute := newReport(igmp.ToExclude), oldReport("239.1.1.1"), queryOf(igmp.V3, time.Minute)
	for name, c := range map[string]struct {
		passages []passage
		want     string
	}{
		"too short to miss a querier": {[]passage{at(0, 2, join), at(120, 2, join)}, ""},
		"long enough":                 {[]passage{at(0, 2, join), at(130, 2, join)}, "no querier is heard"},
		"on time":                     {[]passage{at(0, 1, minute), at(62, 1, minute), at(120, 2, join)}, ""},
		"a gap":                       {[]passage{at(0, 1, minute), at(100, 1, minute)}, "every 60 s, and fell silent for 100 s"},
		"silent at the end":           {[]passage{at(0, 1, minute), at(90, 2, join)}, "fell silent for 90 s"},
		"all of version 2":            {[]passage{at(0, 1, queryOf(igmp.V2, 0)), at(1, 2, old), at(200, 1, queryOf(igmp.V2, 0))}, ""},
		"a host is held back":         {[]passage{at(0, 2, join), at(1, 1, queryOf(igmp.V2, 0))}, "older version IGMPv2"},
		"an old host in 232/8": {[]passage{at(0, 2, oldReport("232.1.1.1"))},
			"10.0.0.2 joined the source-specific group 232.1.1.1"},
	} {
		result, _ := run(t, cooked(c.passages...))
		if got := fmt.Sprint(result.Findings); len(result.Findings) != min(len(c.want), 1) || !strings.Contains(got, c.want) {
			t.Errorf("%s: %s", name, got)
		}
	}
}

// On a switch, a host leaves port 3. The switch asks there alone, so the host on port 4 has no cause to answer.
func TestCookedCaptureOfASwitch(t *testing.T) {
	check := queryOf(igmp.V3, 125*time.Second)
	check.Group = addr("239.1.1.1")
	general, join, leave := queryOf(igmp.V3, 125*time.Second), newReport(igmp.ToExclude), newReport(igmp.ToInclude)
	result, _ := run(t, cooked(
		at(0, 1, general).in(2), at(0, 1, general).outOf(3), at(0, 1, general).outOf(4),
		at(1, 3, join).in(3), at(1, 3, join).in(9), at(1, 3, join).outOf(2), // 9 is a bridge above the ports
		at(2, 4, join).in(4), at(2, 4, join).outOf(2),
		at(3, 7, oldReport("239.7.7.7")).outOf(3), // the port's own stack
		at(5, 3, leave).in(3), at(5, 7, check).outOf(3), at(6, 7, check).outOf(3),
		at(20, 1, general).in(2),
	))
	if len(result.Groups) != 1 || result.Groups[0].Port != "if4" || len(result.Findings) > 0 || result.Queriers[0].Port != "if2" {
		t.Errorf("%+v", result)
	}
}

func TestReaddressedReportIsACopy(t *testing.T) {
	report := at(0, 3, oldReport("239.1.1.1"))
	file := cooked(report.in(3), report.outOf(2))
	ip := file[len(file)-32:]
	copy(ip[10:], []byte{0xfa, 0x12, 10, 0, 0, 3, 224, 0, 0, 2}) // the checksum, the source and the destination
	result, _ := run(t, file)
	if len(result.Groups) != 1 || len(result.Findings) > 0 {
		t.Errorf("%+v", result)
	}
}
