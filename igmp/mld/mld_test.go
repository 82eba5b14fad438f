package mld

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/igmp"
)

var (
	addr   = netip.MustParseAddr
	host   = addr("fe80::1")
	group  = addr("ff15::1")
	source = addr("fd00::9")
)

// packet wraps a message in a bare IPv6 header, and fills in its checksum.
func packet(from netip.Addr, next byte, body []byte) []byte {
	ip := slices.Concat([]byte{0x60, 4: byte(len(body) >> 8), byte(len(body)), next, 1}, from.AsSlice(), group.AsSlice(), body)
	if len(body) >= 4 {
		ip[42], ip[43] = 0, 0
		binary.BigEndian.PutUint16(ip[42:], checksum(ip[8:40], next, ip[40:]))
	}
	return ip
}

// body reads hex in which G, S and 0... stand for the group, the source and ::.
func body(s string) []byte {
	b, err := hex.DecodeString(strings.NewReplacer(" ", "", "G", hex.EncodeToString(group.AsSlice()),
		"S", hex.EncodeToString(source.AsSlice()), "0...", strings.Repeat("00", 16)).Replace(s))
	if err != nil {
		panic(err)
	}
	return b
}

var messages = []struct {
	to, bytes string // with a zero checksum
	igmp.Message
}{
	{"ff02::1", "8200 0000 9c40 0000 0...", igmp.Message{Kind: igmp.Query, Version: igmp.V2, MaxResponse: 40 * time.Second}},
	{"ff15::1", "8200 0000 8388 0000 G 0a7d 0001 S", igmp.Message{
		Kind: igmp.Query, Version: igmp.V3, Group: group, Sources: []netip.Addr{source},
		MaxResponse: 40 * time.Second, Suppress: true, Robustness: 2, Interval: 125 * time.Second,
	}},
	{"ff15::1", "8300 0000 0000 0000 G", igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: group}},
	{"ff02::2", "8400 0000 0000 0000 G", igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: group}},
	{"ff02::16", "8f00 0000 0000 0001 0600 0001 G S", igmp.Message{
		Kind: igmp.Report, Version: igmp.V3, Records: []igmp.Record{{Type: igmp.Block, Group: group, Sources: []netip.Addr{source}}},
	}},
	{"ff02::6a", "9714 0000 007d 0002", igmp.Message{Kind: igmp.Advertisement, Period: 20 * time.Second,
		Interval: 125 * time.Second, Robustness: 2}},
	{"ff02::2", "9800 0000 0000 0000", igmp.Message{Kind: igmp.Solicitation}},
	{"ff02::6a", "9900 0000 0000 0000", igmp.Message{Kind: igmp.Termination}},
}

func TestBuildAndParse(t *testing.T) {
	for _, c := range messages {
		ip, err := Build(host, c.Message)
		if err != nil {
			t.Fatal(err)
		}
		want := igmp.Packet{Source: host, Destination: addr(c.to), RouterAlert: true, Message: c.Message}
		if got, err := Parse(append(ip, 0xde, 0xad)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("parsed %+v, %v; want %+v", got, err, want)
		}
		ip[50], ip[51] = 0, 0
		if ip[7] != 1 || !slices.Equal(ip[48:], body(c.bytes)) {
			t.Errorf("built %x, want %s", ip[48:], c.bytes)
		}
	}
	if got, err := Parse(packet(host, nextPIM, body("2000 0000 0001 0002 001e"))); err != nil || got.Kind != igmp.Hello ||
		got.Period != 30*time.Second {
		t.Errorf("hello: %+v, %v", got, err)
	}
}

func TestMalformed(t *testing.T) {
	icmp := func(s string) []byte { return packet(host, nextICMPv6, body(s)) }
	good := icmp("8300 0000 0000 0000 G")
	for name, c := range map[string]struct {
		ip   []byte
		want igmp.Error
	}{
		"neighbour solicitation": {icmp("8700 0000 0000 0000 G"), igmp.ErrNotControl},
		"UDP":                    {packet(host, 17, good[40:]), igmp.ErrNotControl},
		"cut":                    {good[:60], igmp.ErrTruncated},
		"checksum":               {append(slices.Clone(good[:63]), 7), igmp.ErrChecksum},
		"short report":           {icmp("8300 0000 0000 0000"), igmp.ErrTruncated},
		"record missing":         {icmp("8f00 0000 0000 0002 0400 0000 G"), igmp.ErrTruncated},
		"query of 26 bytes":      {icmp("8200 0000 0000 0000 G 0000"), igmp.ErrQueryLength},
		"query from ::":          {packet(addr("::"), nextICMPv6, body("8200 0000 0000 0000 0...")), igmp.ErrAddress},
	} {
		if _, err := Parse(c.ip); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
}

func FuzzMLD(f *testing.F) {
	for _, c := range messages {
		ip, _ := Build(host, c.Message)
		f.Add(ip)
		f.Add(ip[48:])
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		b = b[:min(len(b), 2000)]
		_, _ = Parse(b) // these must only not panic
		_, _ = Parse(packet(host, nextPIM, b))
		p, err := Parse(packet(host, nextICMPv6, b))
		if err != nil {
			return
		}
		if p.Kind == igmp.Query {
			p.MaxResponse = max(p.MaxResponse, time.Millisecond) // Build never asks for an answer at once
		}
		ip, err := Build(host, p.Message)
		if err != nil {
			t.Fatal(err)
		}
		if again, err := Parse(ip); err != nil || !reflect.DeepEqual(again.Message, p.Message) {
			t.Fatalf("%+v came back as %+v, %v", p.Message, again.Message, err)
		}
	})
}
