package mld

import (
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"snoopd/igmp"
	"snoopd/igmp/internal/wire"
)

// The groups that messages are sent to.
var (
	allNodes     = netip.MustParseAddr("ff02::1")
	allRouters   = netip.MustParseAddr("ff02::2")
	allV2Routers = netip.MustParseAddr("ff02::16")
	allSnoopers  = netip.MustParseAddr("ff02::6a") // RFC 4286
)

// Build returns m as an IPv6 packet from source to the address that its kind
// goes to, with hop limit 1 and Router Alert (RFC 3810 section 5).
func Build(source netip.Addr, m igmp.Message) ([]byte, error) {
	body, destination := marshal(m)
	if body == nil || !source.Is6() || !destination.Is6() {
		return nil, fmt.Errorf("cannot build an MLD %v from %v to %v", m.Kind, source, destination)
	}

	ip := &layers.IPv6{
		Version:    ipVersion,
		HopLimit:   1,
		NextHeader: layers.IPProtocolIPv6HopByHop,
		SrcIP:      source.AsSlice(),
		DstIP:      destination.AsSlice(),
	}
	hopByHop := &layers.IPv6HopByHop{Options: []*layers.IPv6HopByHopOption{
		{OptionType: optionRouterAlert, OptionData: []byte{0, 0}},
		{OptionType: optionPadN},
	}}
	hopByHop.NextHeader = layers.IPProtocolICMPv6

	// gopacket writes the ICMPv6 header, so that it fills in the checksum.
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(body[typeOffset], body[codeOffset])}
	if err := icmp.SetNetworkLayerForChecksum(ip); err != nil {
		return nil, err
	}
	return wire.Serialize(ip, hopByHop, icmp, gopacket.Payload(body[wire.HeaderLen:]))
}

// marshal returns the message with a zero checksum, or nil for a kind that cannot be built.
func marshal(m igmp.Message) (body []byte, destination netip.Addr) {
	switch m.Kind {
	case igmp.Query:
		if m.Group.IsValid() {
			return marshalQuery(m), m.Group
		}
		return marshalQuery(m), allNodes
	case igmp.Report:
		if m.Version != igmp.V3 {
			return marshalV1Layout(typeReportV1, 0, m.Group), m.Group
		}
		return wire.MarshalReport(typeReportV2, m.Records, addrLen), allV2Routers
	case igmp.Leave:
		return marshalV1Layout(typeDone, 0, m.Group), allRouters
	case igmp.Advertisement:
		return wire.MarshalAdvertisement(typeAdvertisement, m.Period, m.Interval, m.Robustness), allSnoopers
	case igmp.Solicitation:
		return marshalPadded(typeSolicitation), allRouters
	case igmp.Termination:
		return marshalPadded(typeTermination), allSnoopers
	}
	return nil, netip.Addr{}
}

func marshalQuery(m igmp.Message) []byte {
	milliseconds := max(1, int(m.MaxResponse/time.Millisecond))
	if m.Version != igmp.V3 {
		return marshalV1Layout(typeQuery, min(milliseconds, math.MaxUint16), m.Group)
	}

	head := marshalV1Layout(typeQuery, wire.Encode(milliseconds, wire.Code16), m.Group)
	tail := wire.QueryTail{
		Suppress:   m.Suppress,
		Robustness: m.Robustness,
		Interval:   m.Interval,
		Sources:    m.Sources,
	}
	return tail.Append(head, addrLen)
}

// marshalV1Layout returns the fields of RFC 2710 3.
func marshalV1Layout(typ byte, maxResponseCode int, group netip.Addr) []byte {
	b := []byte{typ, 0, 0, 0} // type, code, checksum
	b = wire.AppendUint16(b, maxResponseCode)
	b = wire.AppendUint16(b, 0) // reserved
	return wire.AppendAddr(b, group, addrLen)
}

// marshalPadded returns a message that has only a type, padded to 8 bytes as in IGMP.
func marshalPadded(typ byte) []byte { return []byte{typ, 0, 0, 0, 0, 0, 0, 0} }
