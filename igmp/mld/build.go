package mld

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"snoopd/igmp"
	"snoopd/igmp/internal/wire"
)

// Build returns m as an IPv6 packet from source to the address that its kind
// goes to, with hop limit 1 and Router Alert (RFC 3810 section 5).
func Build(source netip.Addr, m igmp.Message) ([]byte, error) {
	body, destination := marshal(m)
	if body == nil || !source.Is6() || !destination.Is6() {
		return nil, fmt.Errorf("cannot build an MLD %v from %v to %v", m.Kind, source, destination)
	}
	ip := &layers.IPv6{
		Version: 6, HopLimit: 1, NextHeader: layers.IPProtocolIPv6HopByHop, SrcIP: source.AsSlice(), DstIP: destination.AsSlice(),
	}
	const padN = 1
	options := &layers.IPv6HopByHop{Options: []*layers.IPv6HopByHopOption{
		{OptionType: optionRouterAlert, OptionData: []byte{0, 0}}, {OptionType: padN},
	}}
	options.NextHeader = layers.IPProtocolICMPv6
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(body[0], body[1])}
	if err := icmp.SetNetworkLayerForChecksum(ip); err != nil {
		return nil, err
	}
	return wire.Serialize(ip, options, icmp, gopacket.Payload(body[4:]))
}

func linkGroup(last byte) netip.Addr { return netip.AddrFrom16([16]byte{0: 0xff, 1: 2, 15: last}) }

func marshal(m igmp.Message) ([]byte, netip.Addr) {
	short := func(typ byte, code int) []byte {
		return wire.AppendAddr([]byte{typ, 0, 0, 0, byte(code >> 8), byte(code), 0, 0}, m.Group, addrLen)
	}
	switch m.Kind {
	case igmp.Query:
		destination := linkGroup(1)
		if m.Group.IsValid() {
			destination = m.Group
		}
		ms := max(1, int(m.MaxResponse/time.Millisecond))
		if m.Version != igmp.V3 {
			return short(typeQuery, min(ms, 0xffff)), destination
		}
		tail := wire.QueryTail{Suppress: m.Suppress, Robustness: m.Robustness, Interval: m.Interval, Sources: m.Sources}
		return tail.Append(short(typeQuery, wire.Encode(ms, wire.Code16)), addrLen), destination
	case igmp.Report:
		if m.Version != igmp.V3 {
			return short(typeReportV1, 0), m.Group
		}
		return wire.AppendReport(nil, typeReportV2, m.Records, addrLen), linkGroup(0x16)
	case igmp.Leave:
		return short(typeDone, 0), linkGroup(2)
	case igmp.Advertisement:
		return wire.AppendAdvertisement(nil, typeAdvertisement, m.Period, m.Interval, m.Robustness), linkGroup(0x6a)
	case igmp.Solicitation:
		return []byte{typeSolicitation, 7: 0}, linkGroup(2)
	case igmp.Termination:
		return []byte{typeTermination, 7: 0}, linkGroup(0x6a)
	}
	return nil, netip.Addr{}
}
