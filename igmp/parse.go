package igmp

import (
	"encoding/binary"
	"time"

	"snoopd/igmp/internal/wire"
)

const (
	protocolIGMP = 2
	protocolPIM  = 103

	typeQuery         = 0x11
	typeReportV1      = 0x12
	typeReportV2      = 0x16
	typeLeave         = 0x17
	typeReportV3      = 0x22
	typeAdvertisement = 0x30
	typeSolicitation  = 0x31
	typeTermination   = 0x32

	optionRouterAlert = 0x94
	addrLen           = 4
	tenth             = 100 * time.Millisecond
)

// Parse reads an IPv4 packet that holds IGMP or a PIM hello. Bytes past the IP
// length are padding. The result shares no memory with ip, and the error is an Error.
func Parse(ip []byte) (Packet, error) {
	if len(ip) < 20 {
		return Packet{}, ErrTruncated
	}
	if ip[9] != protocolIGMP && ip[9] != protocolPIM {
		return Packet{}, ErrNotControl
	}
	header, total := int(ip[0]&0xf)*4, int(binary.BigEndian.Uint16(ip[2:]))
	if ip[0]>>4 != 4 || header < 20 || total < header {
		return Packet{}, ErrIPHeader
	}
	if total > len(ip) {
		return Packet{}, ErrTruncated
	}
	p := Packet{Source: wire.Addr(ip[12:16]), Destination: wire.Addr(ip[16:20]), RouterAlert: routerAlert(ip[20:header])}
	if wire.Fold(wire.Sum(0, ip[:header])) != 0 {
		if binary.BigEndian.Uint16(ip[10:]) != 0 {
			return Packet{}, ErrIPChecksum
		}
		p.ZeroChecksum = true
	}
	if binary.BigEndian.Uint16(ip[6:])&0x3fff != 0 {
		return Packet{}, ErrFragment
	}
	parse := parseIGMP
	if ip[9] == protocolPIM {
		parse = parseHello
	}
	var err error
	p.Message, err = parse(ip[header:total])
	if err != nil {
		return Packet{}, err
	}
	return p, nil
}

func routerAlert(options []byte) bool {
	for len(options) >= 2 && options[0] != 0 {
		length := int(options[1])
		switch {
		case options[0] == 1: // no-operation
			length = 1
		case length < 2 || length > len(options):
			return false
		case options[0] == optionRouterAlert:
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
	hold, ok := wire.HoldTime(b)
	if !ok {
		return Message{}, ErrTruncated
	}
	if wire.Fold(wire.Sum(0, b)) != 0 {
		return Message{}, ErrChecksum
	}
	return Message{Kind: Hello, Period: hold}, nil
}

func parseIGMP(b []byte) (Message, error) {
	// RFC 4286's solicitation and termination are the only 4-byte messages.
	if len(b) < 4 || len(b) < 8 && b[0] != typeSolicitation && b[0] != typeTermination {
		return Message{}, ErrTruncated
	}
	if wire.Fold(wire.Sum(0, b)) != 0 {
		return Message{}, ErrChecksum
	}
	switch b[0] {
	case typeQuery:
		return parseQuery(b)
	case typeReportV1:
		return Message{Kind: Report, Version: V1, Group: wire.Addr(b[4:8])}, nil
	case typeReportV2:
		return Message{Kind: Report, Version: V2, Group: wire.Addr(b[4:8])}, nil
	case typeLeave:
		return Message{Kind: Leave, Version: V2, Group: wire.Addr(b[4:8])}, nil
	case typeReportV3:
		records, ok := wire.Records[Record](b, addrLen)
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
	switch {
	case len(b) == 8 && b[1] == 0:
		m.Version, m.MaxResponse = V1, 10*time.Second
		return m, nil // RFC 1112: the group field is ignored
	case len(b) == 8:
		m.Version, m.MaxResponse = V2, time.Duration(b[1])*tenth
	case len(b) >= 12:
		tail, ok := wire.ParseQueryTail(b[8:], addrLen)
		if !ok {
			return Message{}, ErrTruncated
		}
		m.Version, m.MaxResponse = V3, time.Duration(wire.Decode(int(b[1]), wire.Code8))*tenth
		m.Suppress, m.Robustness, m.Interval, m.Sources = tail.Suppress, tail.Robustness, tail.Interval, tail.Sources
	default:
		return Message{}, ErrQueryLength
	}
	if group := wire.Addr(b[4:8]); !group.IsUnspecified() {
		m.Group = group
	} else if len(m.Sources) > 0 {
		return Message{}, ErrAddress // no host answers it, so it must not count as a querier's
	}
	return m, nil
}
