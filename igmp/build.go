package igmp

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"snoopd/igmp/internal/wire"
)

// The groups that messages are sent to.
var (
	allSystems   = netip.MustParseAddr("224.0.0.1")
	allRouters   = netip.MustParseAddr("224.0.0.2")
	allV3Routers = netip.MustParseAddr("224.0.0.22")
	allSnoopers  = netip.MustParseAddr("224.0.0.106") // RFC 4286
)

// Build returns m as an IPv4 packet from source to the address that its kind
// goes to, with TTL 1, ToS 0xc0 and Router Alert (RFC 3376 section 4).
func Build(source netip.Addr, m Message) ([]byte, error) {
	body, destination := marshal(m)
	if body == nil || !source.Is4() || !destination.Is4() {
		return nil, fmt.Errorf("cannot build an IGMP %v from %v to %v", m.Kind, source, destination)
	}
	binary.BigEndian.PutUint16(body[wire.ChecksumOffset:], checksum(body)) // gopacket cannot write IGMP

	routerAlert := layers.IPv4Option{
		OptionType:   optionRouterAlert,
		OptionLength: routerAlertLen,
		OptionData:   []byte{0, 0},
	}
	ip := &layers.IPv4{
		Version:  ipVersion,
		TOS:      tosInternetworkControl,
		Flags:    layers.IPv4DontFragment,
		TTL:      1,
		Protocol: layers.IPProtocolIGMP,
		SrcIP:    source.AsSlice(),
		DstIP:    destination.AsSlice(),
		Options:  []layers.IPv4Option{routerAlert},
	}
	return wire.Serialize(ip, gopacket.Payload(body))
}

// marshal returns the message with a zero checksum, or nil for a kind that cannot be built.
func marshal(m Message) (body []byte, destination netip.Addr) {
	switch m.Kind {
	case Query:
		if m.Group.IsValid() {
			return marshalQuery(m), m.Group
		}
		return marshalQuery(m), allSystems
	case Report:
		switch m.Version {
		case V1:
			return marshalV2Layout(typeReportV1, 0, m.Group), m.Group
		case V2:
			return marshalV2Layout(typeReportV2, 0, m.Group), m.Group
		}
		return wire.MarshalReport(typeReportV3, m.Records, addrLen), allV3Routers
	case Leave:
		return marshalV2Layout(typeLeave, 0, m.Group), allRouters
	case Advertisement:
		return wire.MarshalAdvertisement(typeAdvertisement, m.Period, m.Interval, m.Robustness), allSnoopers
	// These two are padded to 8 bytes, since a Linux bridge drops any shorter IGMP message.
	case Solicitation:
		return marshalV2Layout(typeSolicitation, 0, m.Group), allRouters
	case Termination:
		return marshalV2Layout(typeTermination, 0, m.Group), allSnoopers
	}
	return nil, netip.Addr{}
}

func marshalQuery(m Message) []byte {
	tenths := max(1, int(m.MaxResponse/maxResponseUnit)) // 0 would mark a version 1 query
	switch m.Version {
	case V1:
		return marshalV2Layout(typeQuery, 0, m.Group)
	case V2:
		return marshalV2Layout(typeQuery, min(tenths, math.MaxUint8), m.Group)
	}

	head := marshalV2Layout(typeQuery, wire.Encode(tenths, wire.Code8), m.Group)
	tail := wire.QueryTail{
		Suppress:   m.Suppress,
		Robustness: m.Robustness,
		Interval:   m.Interval,
		Sources:    m.Sources,
	}
	return tail.Append(head, addrLen)
}

// marshalV2Layout returns the four fields of RFC 2236 2: type, Max Resp Time, a zero checksum and group.
func marshalV2Layout(typ byte, maxResponseCode int, group netip.Addr) []byte {
	return wire.AppendAddr([]byte{typ, byte(maxResponseCode), 0, 0}, group, addrLen)
}
