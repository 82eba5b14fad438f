package igmp

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/igmp/internal/wire"
)

var (
	addr   = netip.MustParseAddr
	host   = addr("10.0.0.1")
	group  = addr("239.1.2.3")
	source = addr("10.0.0.9")
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// packet wraps a message in a bare IP header, and fills in both checksums.
func packet(protocol byte, body string) []byte {
	b := unhex(body)
	if len(b) >= 4 {
		sum := wire.Fold(wire.Sum(0, b))
		b[2], b[3] = byte(sum>>8), byte(sum)
	}
	ip := unhex("4500 0000 0000 0000 0100 0000 0a000001 e0000001")
	ip[3], ip[9] = byte(20+len(b)), protocol
	return edit(append(ip, b...), 0, 0x45)
}

// edit sets a byte of the IP header and corrects its checksum.
func edit(ip []byte, at int, value byte) []byte {
	ip = slices.Clone(ip)
	ip[at], ip[10], ip[11] = value, 0, 0
	sum := wire.Fold(wire.Sum(0, ip[:20]))
	ip[10], ip[11] = byte(sum>>8), byte(sum)
	return ip
}

var messages = []struct {
	name, to, bytes string
	Message
}{
	{"v1 query", "224.0.0.1", "1100 eeff 00000000", Message{Kind: Query, Version: V1, MaxResponse: 10 * time.Second}},
	{"v2 query, linear code", "239.1.2.3", "11c8 fd32 ef010203",
		Message{Kind: Query, Version: V2, Group: group, MaxResponse: 20 * time.Second}},
	{"v3 query", "224.0.0.1", "1164 ec1e 00000000 027d 0000",
		Message{Kind: Query, Version: V3, MaxResponse: 10 * time.Second, Robustness: 2, Interval: 125 * time.Second}},
	{"v3 query, exponent codes", "239.1.2.3", "11fe e369 ef010203 0f89 0001 0a000009", Message{
		Kind: Query, Version: V3, Group: group, Sources: []netip.Addr{source},
		MaxResponse: 3072 * time.Second, Suppress: true, Robustness: 7, Interval: 200 * time.Second,
	}},
	{"v1 report", "239.1.2.3", "1200 fcfa ef010203", Message{Kind: Report, Version: V1, Group: group}},
	{"v2 report", "239.1.2.3", "1600 f8fa ef010203", Message{Kind: Report, Version: V2, Group: group}},
	{"leave", "224.0.0.2", "1700 f7fa ef010203", Message{Kind: Leave, Version: V2, Group: group}},
	{"v3 report", "224.0.0.22", "2200 e8e9 0000 0002 0400 0000 ef010203 0500 0001 ef010203 0a000009", Message{
		Kind: Report, Version: V3, Records: []Record{{Type: ToExclude, Group: group}, {Allow, group, []netip.Addr{source}}},
	}},
	{"advertisement", "224.0.0.106", "3014 cf6c 007d 0002",
		Message{Kind: Advertisement, Period: 20 * time.Second, Interval: 125 * time.Second, Robustness: 2}},
	{"solicitation", "224.0.0.2", "3100 ceff 00000000", Message{Kind: Solicitation}},
	{"termination", "224.0.0.106", "3200 cdff 00000000", Message{Kind: Termination}},
}

func TestBuildAndParse(t *testing.T) {
	for _, c := range messages {
		ip, err := Build(host, c.Message)
		if err != nil || !bytes.Equal(ip[24:], unhex(c.bytes)) {
			t.Errorf("%s: built %x, %v; want %s", c.name, ip[24:], err, c.bytes)
		}
		if ip[1] != 0xc0 || ip[8] != 1 {
			t.Errorf("%s: ToS %#x, TTL %d", c.name, ip[1], ip[8])
		}
		want := Packet{Source: host, Destination: addr(c.to), RouterAlert: true, Message: c.Message}
		if got, err := Parse(append(ip, 0xde, 0xad)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: parsed %+v, %v; want %+v", c.name, got, err, want)
		}
	}
	if _, err := Build(addr("::1"), messages[0].Message); err == nil {
		t.Error("built IGMP from an IPv6 address")
	}
}

func TestTolerated(t *testing.T) {
	for name, c := range map[string]struct {
		ip   []byte
		want Message
	}{
		"trailing bytes": {packet(2, "1600 0000 ef010203 aabbcc"), Message{Kind: Report, Version: V2, Group: group}},
		"auxiliary data and an unknown record": {
			packet(2, "2200 0000 0000 0002 6301 0000 ef010203 deadbeef 0200 0000 ef010203"),
			Message{Kind: Report, Version: V3, Records: []Record{{Type: 0x63, Group: group}, {Type: IsExclude, Group: group}}},
		},
		"a group in a v1 query":  {packet(2, "1100 0000 ef010203"), Message{Kind: Query, Version: V1, MaxResponse: 10 * time.Second}},
		"unknown type":           {packet(2, "ff00 0000 e0000019"), Message{}},
		"four-byte solicitation": {packet(2, "3100 0000"), Message{Kind: Solicitation}},
		"hello": {packet(103, "2000 0000 0014 0004 00000001 0001 0002 001e"),
			Message{Kind: Hello, Period: 30 * time.Second}},
		"hello without hold time": {packet(103, "2000 0000"), Message{Kind: Hello, Period: 105 * time.Second}},
	} {
		if got, err := Parse(c.ip); err != nil || got.RouterAlert || !reflect.DeepEqual(got.Message, c.want) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
	ip := packet(2, "1600 0000 ef010203")
	ip[10], ip[11] = 0, 0
	if got, err := Parse(ip); err != nil || !got.ZeroChecksum {
		t.Errorf("zero IP checksum: %+v, %v", got, err)
	}
}

func TestMalformed(t *testing.T) {
	good := packet(2, "1600 0000 ef010203")
	flip := func(at int) []byte { ip := slices.Clone(good); ip[at] ^= 1; return ip }
	for name, c := range map[string]struct {
		ip   []byte
		want Error
	}{
		"UDP":                        {packet(17, "0000 0000 00000000"), ErrNotControl},
		"PIM join":                   {packet(103, "2300 0000"), ErrNotControl},
		"version 5":                  {edit(good, 0, 0x55), ErrIPHeader},
		"header of 16 bytes":         {edit(good, 0, 0x44), ErrIPHeader},
		"length within the header":   {edit(good, 3, 19), ErrIPHeader},
		"header checksum":            {flip(11), ErrIPChecksum},
		"first fragment":             {edit(good, 6, 0x20), ErrFragment},
		"later fragment":             {edit(good, 7, 1), ErrFragment},
		"cut in the header":          {good[:19], ErrTruncated},
		"shorter than its IP length": {good[:27], ErrTruncated},
		"padding is not the message": {edit(good, 3, 26), ErrTruncated},
		"checksum":                   {flip(27), ErrChecksum},
		"query of 10 bytes":          {packet(2, "1164 0000 00000000 0000"), ErrQueryLength},
		"query lacks a source":       {packet(2, "1164 0000 ef010203 0000 0002 0a000009"), ErrTruncated},
		"general query with sources": {packet(2, "1164 0000 00000000 0000 0001 0a000009"), ErrAddress},
		"second record missing":      {packet(2, "2200 0000 0000 0002 0400 0000 ef010203"), ErrTruncated},
		"record lacks a source":      {packet(2, "2200 0000 0000 0001 0500 0002 ef010203 0a000009"), ErrTruncated},
		"record lacks its aux data":  {packet(2, "2200 0000 0000 0001 0401 0000 ef010203"), ErrTruncated},
		"hello option cut":           {packet(103, "2000 0000 0001 0004 00"), ErrTruncated},
	} {
		if got, err := Parse(c.ip); !errors.Is(err, c.want) || !reflect.DeepEqual(got, Packet{}) {
			t.Errorf("%s: %+v, %v; want %v", name, got, err, c.want)
		}
	}
}

func TestExponentCodes(t *testing.T) {
	for _, width := range []int{wire.Code8, wire.Code16} {
		for code := range 1 << (width + 4) {
			v := wire.Decode(code, width)
			if wire.Encode(v, width) != code || code > 0 && wire.Encode(v-1, width) != code-1 {
				t.Fatalf("code %#x, of value %d, does not round trip", code, v)
			}
		}
	}
	for interval, want := range map[time.Duration]int{1500 * time.Millisecond: 2, 129 * time.Second: 136, 100 * time.Hour: 31744} {
		if got := wire.Decode(int(wire.QQIC(interval)), wire.Code8); got != want {
			t.Errorf("QQIC of %v is %d s, want %d", interval, got, want)
		}
	}
}

// fuzzBody lets the fuzzer past the checksums.
func fuzzBody(t *testing.T, protocol byte, body []byte) {
	_, _ = Parse(body) // as a whole packet, it must only not panic
	body = slices.Clone(body[:min(len(body), 235)])
	if len(body) >= 4 {
		body[2], body[3] = 0, 0
	}
	p, err := Parse(packet(protocol, hex.EncodeToString(body)))
	if _, known := errors.AsType[Error](err); err != nil && !known {
		t.Fatalf("an error outside the set: %v", err)
	}
	if err != nil || p.Kind == Other || p.Kind == Hello {
		return
	}
	if p.Kind == Query {
		p.MaxResponse = max(p.MaxResponse, maxResponseUnit) // Build never asks for an answer at once
	}
	ip, err := Build(host, p.Message)
	if err != nil {
		t.Fatal(err)
	}
	if again, err := Parse(ip); err != nil || !reflect.DeepEqual(again.Message, p.Message) {
		t.Fatalf("%+v came back as %+v, %v", p.Message, again.Message, err)
	}
}

func FuzzIGMP(f *testing.F) {
	for _, c := range messages {
		ip, _ := Build(host, c.Message)
		f.Add(ip)
		f.Add(ip[24:])
	}
	f.Fuzz(func(t *testing.T, body []byte) { fuzzBody(t, protocolIGMP, body) })
}

func FuzzHello(f *testing.F) {
	f.Add(unhex("2000 0000 0014 0004 00000001 0001 0002 001e"))
	f.Fuzz(func(t *testing.T, body []byte) { fuzzBody(t, protocolPIM, body) })
}
