package igmp

import (
	"time"

	"snoopd/igmp/internal/wire"
)

// Parse reads an IPv4 packet that holds IGMP or a PIM hello. Bytes past the IP
// length are padding. The result shares no memory with ip, and the error is an Error.
func Parse(ip []byte) (Packet, error) {
	header, body, err := splitIPv4(ip)
	if err != nil {
		return Packet{}, err
	}

	p := Packet{
		Source:      wire.Addr(header, ipSourceOffset, addrLen),
		Destination: wire.Addr(header, ipDestinationOffset, addrLen),
		RouterAlert: hasRouterAlert(header[ipMinHeaderLen:]),
	}
	if checksum(header) != 0 {
		if wire.Uint16(header, ipChecksumOffset) != 0 {
			return Packet{}, ErrIPChecksum
		}
		p.ZeroChecksum = true
	}
	if wire.Uint16(header, ipFragmentOffset)&ipFragmentMask != 0 {
		return Packet{}, ErrFragment
	}

	if header[ipProtocolOffset] == protocolPIM {
		p.Message, err = parseHello(body)
	} else {
		p.Message, err = parseIGMP(body)
	}
	if err != nil {
		return Packet{}, err
	}
	return p, nil
}

// splitIPv4 returns the header and the body of an IGMP or PIM packet, without any padding.
func splitIPv4(ip []byte) (header, body []byte, err error) {
	if len(ip) < ipMinHeaderLen {
		return nil, nil, ErrTruncated
	}
	if protocol := ip[ipProtocolOffset]; protocol != protocolIGMP && protocol != protocolPIM {
		return nil, nil, ErrNotControl
	}

	version := ip[ipVersionOffset] >> ipVersionShift
	headerLen := int(ip[ipVersionOffset]&ipHeaderLenMask) * ipHeaderLenUnit
	totalLen := wire.Uint16(ip, ipTotalLenOffset)
	if version != ipVersion || headerLen < ipMinHeaderLen || totalLen < headerLen {
		return nil, nil, ErrIPHeader
	}
	if totalLen > len(ip) {
		return nil, nil, ErrTruncated
	}
	return ip[:headerLen], ip[headerLen:totalLen], nil
}

// checksum returns the Internet checksum of b, which is 0 if b holds a correct one.
func checksum(b []byte) uint16 { return wire.Fold(wire.Sum(0, b)) }

// hasRouterAlert searches the options of an IPv4 header, as far as they are well formed.
func hasRouterAlert(options []byte) bool {
	for len(options) >= minOptionLen {
		typ := options[0]
		length := int(options[1])

		switch {
		case typ == optionEnd:
			return false
		case typ == optionNoOperation: // has no length field
			length = 1
		case length < minOptionLen || length > len(options):
			return false
		case typ == optionRouterAlert:
			return true
		}
		options = options[length:]
	}
	return false
}

func parseHello(b []byte) (Message, error) {
	if !wire.IsHello(b) {
		return Message{}, ErrNotControl
	}

	holdTime, ok := wire.ParseHello(b)
	if !ok {
		return Message{}, ErrTruncated
	}
	if checksum(b) != 0 {
		return Message{}, ErrChecksum
	}
	return Message{Kind: Hello, Period: holdTime}, nil
}

// minLen returns the length of the shortest message of a type.
func minLen(typ byte) int {
	if typ == typeSolicitation || typ == typeTermination { // RFC 4286 4.1 and 5.1
		return wire.HeaderLen
	}
	return v2MessageLen
}

func parseIGMP(b []byte) (Message, error) {
	if len(b) == 0 || len(b) < minLen(b[typeOffset]) {
		return Message{}, ErrTruncated
	}
	if checksum(b) != 0 {
		return Message{}, ErrChecksum
	}

	switch b[typeOffset] {
	case typeQuery:
		return parseQuery(b)
	case typeReportV1:
		return Message{Kind: Report, Version: V1, Group: wire.Addr(b, groupOffset, addrLen)}, nil
	case typeReportV2:
		return Message{Kind: Report, Version: V2, Group: wire.Addr(b, groupOffset, addrLen)}, nil
	case typeLeave:
		return Message{Kind: Leave, Version: V2, Group: wire.Addr(b, groupOffset, addrLen)}, nil
	case typeReportV3:
		records, ok := wire.ParseReport[Record](b, addrLen)
		if !ok {
			return Message{}, ErrTruncated
		}
		return Message{Kind: Report, Version: V3, Records: records}, nil
	case typeAdvertisement:
		m := Message{Kind: Advertisement}
		m.Period, m.Interval, m.Robustness = wire.ParseAdvertisement(b)
		return m, nil
	case typeSolicitation:
		return Message{Kind: Solicitation}, nil
	case typeTermination:
		return Message{Kind: Termination}, nil
	}
	return Message{Kind: Other}, nil
}

// parseQuery tells the versions apart as RFC 3376 7.1 does.
func parseQuery(b []byte) (Message, error) {
	m := Message{Kind: Query}
	code := int(b[maxResponseOffset])

	switch {
	case len(b) == v2MessageLen && code == 0:
		m.Version = V1
		m.MaxResponse = v1MaxResponse
		return m, nil // RFC 1112: the group field is ignored
	case len(b) == v2MessageLen:
		m.Version = V2
		m.MaxResponse = time.Duration(code) * maxResponseUnit
	case len(b) >= v2MessageLen+wire.MinQueryTailLen:
		tail, ok := wire.ParseQueryTail(b[v2MessageLen:], addrLen)
		if !ok {
			return Message{}, ErrTruncated
		}
		m.Version = V3
		m.MaxResponse = time.Duration(wire.Decode(code, wire.Code8)) * maxResponseUnit
		m.Suppress = tail.Suppress
		m.Robustness = tail.Robustness
		m.Interval = tail.Interval
		m.Sources = tail.Sources
	default:
		return Message{}, ErrQueryLength
	}

	if group := wire.Addr(b, groupOffset, addrLen); !group.IsUnspecified() {
		m.Group = group
	} else if len(m.Sources) > 0 {
		// No host answers a general query with sources, so its sender must not count as a querier.
		return Message{}, ErrAddress
	}
	return m, nil
}
