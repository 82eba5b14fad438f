package igmp

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"snoopd/igmp/internal/wire"
)

// Build returns m as an IPv4 packet from source to the address that its kind
// goes to, with TTL 1, ToS 0xc0 and Router Alert (RFC 3376 section 4).
func Build(source netip.Addr, m Message) ([]byte, error) {
	body, destination := m.marshal()
	if body == nil || !source.Is4() || !destination.Is4() {
		return nil, fmt.Errorf("cannot build an IGMP %v from %v to %v", m.Kind, source, destination)
	}
	binary.BigEndian.PutUint16(body[2:], wire.Fold(wire.Sum(0, body))) // gopacket cannot write IGMP
	return wire.Serialize(&layers.IPv4{
		Version: 4, TOS: 0xc0, Flags: layers.IPv4DontFragment, TTL: 1, Protocol: layers.IPProtocolIGMP,
		SrcIP: source.AsSlice(), DstIP: destination.AsSlice(),
		Options: []layers.IPv4Option{{OptionType: optionRouterAlert, OptionLength: 4, OptionData: []byte{0, 0}}},
	}, gopacket.Payload(body))
}

func localGroup(last byte) netip.Addr { return netip.AddrFrom4([4]byte{224, 0, 0, last}) }

func (m Message) marshal() ([]byte, netip.Addr) {
	short := func(typ, code byte) []byte { return wire.AppendAddr([]byte{typ, code, 0, 0}, m.Group, addrLen) }
	switch m.Kind {
	case Query:
		destination := localGroup(1)
		if m.Group.IsValid() {
			destination = m.Group
		}
		tenths := max(1, int(m.MaxResponse/tenth))
		switch m.Version {
		case V1:
			return short(typeQuery, 0), destination
		case V2:
			return short(typeQuery, byte(min(tenths, 0xff))), destination
		}
		tail := wire.QueryTail{Suppress: m.Suppress, Robustness: m.Robustness, Interval: m.Interval, Sources: m.Sources}
		return tail.Append(short(typeQuery, byte(wire.Encode(tenths, wire.Code8))), addrLen), destination
	case Report:
		switch m.Version {
		case V1:
			return short(typeReportV1, 0), m.Group
		case V2:
			return short(typeReportV2, 0), m.Group
		}
		return wire.AppendReport(nil, typeReportV3, m.Records, addrLen), localGroup(22)
	case Leave:
		return short(typeLeave, 0), localGroup(2)
	case Advertisement:
		return wire.AppendAdvertisement(nil, typeAdvertisement, m.Period, m.Interval, m.Robustness), localGroup(106)
	case Solicitation:
		// Padded to 8 bytes: a Linux bridge drops any shorter IGMP message.
		return short(typeSolicitation, 0), localGroup(2)
	case Termination:
		return short(typeTermination, 0), localGroup(106)
	}
	return nil, netip.Addr{}
}
