package top

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/control"
)

func TestRates(t *testing.T) {
	var m Meter
	var got []string
	for _, s := range []struct{ seconds, packets int }{{0, 5}, {2, 205}, {3, 50}, {4, 50}, {20, 50}} {
		p, ok := m.Add(&control.Sample{Elapsed: time.Duration(s.seconds) * time.Second,
			Streams: []bridge.Stream{{Packets: uint64(s.packets), Bytes: 100 * uint64(s.packets)}}})
		if ok && len(p.Streams) > 0 {
			got = append(got, fmt.Sprint(p.Streams[0].PacketsPerSecond, " ", p.Streams[0].BitsPerSecond))
		}
	}
	if want := []string{"100 80000", "50 40000", "0 0"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestPictureFitsTheTerminal(t *testing.T) {
	long := netip.MustParseAddr("ff3e:1234:1234:1234:1234:1234:1234:1234")
	for _, ports := range []int{0, 3, 12, 256} {
		var p Picture
		for i := range ports {
			p.Ports = append(p.Ports, fmt.Sprint("veth", i))
		}
		for range 50 {
			p.Streams = append(p.Streams, Row{Stream: bridge.Stream{VLAN: 10, Group: long, Source: long, Ingress: "veth0",
				Ports: []string{"veth2"}}, PacketsPerSecond: 1e6, BitsPerSecond: 1e10})
		}
		for _, width := range []int{10, 80, 200} {
			v := View{Width: width, Height: 24, cursor: 1000}
			lines := v.Draw(p)
			marks := strings.Join(strings.Fields(lines[19].Text + " . . . . . .")[4:], "")
			if len(lines) != 24 || slices.ContainsFunc(lines, func(l Line) bool { return len(l.Text) > width }) || !lines[19].Selected ||
				width >= 80 && ports > 0 && !strings.HasPrefix(marks, "1.0M10.0G<.#") {
				t.Errorf("%d ports at %d columns:\n%v", ports, width, lines)
			}
		}
	}
}

func TestTheGroupIsAlwaysWhole(t *testing.T) {
	for _, text := range []string{"239.255.255.250", "ff3e:1234:1234:1234:1234:1234:1234:1234"} {
		address := netip.MustParseAddr(text)
		p := Picture{Streams: []Row{{Stream: bridge.Stream{Group: address, Source: address, Ingress: "vethed36667"}}}}
		for i := range 40 {
			p.Ports = append(p.Ports, fmt.Sprint("vethed366", i))
		}

		lines := (&View{Width: 80, Height: 24}).Draw(p)
		if !slices.ContainsFunc(lines, func(l Line) bool { return l.Selected && strings.HasPrefix(l.Text, text+" ") }) {
			t.Errorf("%s is cut:\n%v", text, lines)
		}
	}
}
