// Package mld parses and builds MLDv1 and MLDv2 (RFC 2710, RFC 3810), and the
// IPv6 forms of the router announcements, as the types of package igmp.
package mld

import (
	"encoding/binary"
	"time"

	"snoopd/igmp"
	"snoopd/igmp/internal/wire"
)

const (
	nextHopByHop = 0
	nextICMPv6   = 58
	nextPIM      = 103

	typeQuery         = 130
	typeReportV1      = 131
	typeDone          = 132
	typeReportV2      = 143
	typeAdvertisement = 151
	typeSolicitation  = 152
	typeTermination   = 153

	optionRouterAlert = 5
	addrLen           = 16
	headerLen         = 40
	shortLen          = 24 // an MLDv1 message
)

// Parse reads an IPv6 packet that holds MLD, an RFC 4286 message or a PIM
// hello. The result shares no memory with ip, and the error is an igmp.Error.
func Parse(ip []byte) (igmp.Packet, error) {
	if len(ip) < headerLen {
		return igmp.Packet{}, igmp.ErrTruncated
	}
	p := igmp.Packet{Source: wire.Addr(ip[8:24]), Destination: wire.Addr(ip[24:40])}
	total := headerLen + int(binary.BigEndian.Uint16(ip[4:]))
	next, start := ip[6], headerLen
	if next == nextHopByHop && len(ip) >= headerLen+2 {
		next, start = ip[headerLen], headerLen+8+int(ip[headerLen+1])*8
	}
	if start >= len(ip) || !isControl(next, ip[start:]) {
		return igmp.Packet{}, igmp.ErrNotControl
	}
	if ip[0]>>4 != 6 {
		return igmp.Packet{}, igmp.ErrIPHeader
	}
	if total > len(ip) || total < start+4 {
		return igmp.Packet{}, igmp.ErrTruncated
	}
	body := ip[start:total]
	if checksum(ip[8:40], next, body) != 0 {
		return igmp.Packet{}, igmp.ErrChecksum
	}
	p.RouterAlert = start > headerLen && routerAlert(ip[headerLen+2:start])
	var err error
	p.Message, err = parseBody(next, body)
	if err != nil {
		return igmp.Packet{}, err
	}
	// RFC 3810 5.1.14: hosts ignore such a query, so it must not win an election.
	if p.Kind == igmp.Query && !p.Source.IsLinkLocalUnicast() {
		return igmp.Packet{}, igmp.ErrAddress
	}
	p.Stray = p.Kind == igmp.Query && (ip[7] != 1 || !p.RouterAlert)
	return p, nil
}

func isControl(next byte, b []byte) bool {
	if next == nextPIM {
		return wire.IsHello(b)
	}
	switch b[0] {
	case typeQuery, typeReportV1, typeDone, typeReportV2, typeAdvertisement, typeSolicitation, typeTermination:
		return next == nextICMPv6
	}
	return false
}

// checksum covers the pseudo-header of RFC 8200 8.1; addrs is source and destination.
func checksum(addrs []byte, next byte, body []byte) uint16 {
	return wire.Fold(wire.Sum(wire.Sum(uint32(len(body))+uint32(next), addrs), body))
}

func routerAlert(options []byte) bool {
	for len(options) >= 2 {
		length := 2 + int(options[1])
		switch {
		case options[0] == 0: // Pad1
			length = 1
		case length > len(options):
			return false
		case options[0] == optionRouterAlert:
			return true
		}
		options = options[length:]
	}
	return false
}

func parseBody(next byte, b []byte) (igmp.Message, error) {
	switch {
	case next == nextPIM:
		if hold, ok := wire.HoldTime(b); ok {
			return igmp.Message{Kind: igmp.Hello, Period: hold}, nil
		}
	case b[0] == typeSolicitation:
		return igmp.Message{Kind: igmp.Solicitation}, nil
	case b[0] == typeTermination:
		return igmp.Message{Kind: igmp.Termination}, nil
	case len(b) < 8:
	case b[0] == typeAdvertisement:
		m := igmp.Message{Kind: igmp.Advertisement}
		m.Period, m.Interval, m.Robustness = wire.ParseAdvertisement(b)
		return m, nil
	case b[0] == typeReportV2:
		if records, ok := wire.Records[igmp.Record](b, addrLen); ok {
			return igmp.Message{Kind: igmp.Report, Version: igmp.V3, Records: records}, nil
		}
	case len(b) < shortLen:
	case b[0] == typeReportV1:
		return igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: wire.Addr(b[8:shortLen])}, nil
	case b[0] == typeDone:
		return igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: wire.Addr(b[8:shortLen])}, nil
	default:
		return parseQuery(b)
	}
	return igmp.Message{}, igmp.ErrTruncated
}

// parseQuery tells the versions apart as RFC 3810 8.1 does.
func parseQuery(b []byte) (igmp.Message, error) {
	code := int(binary.BigEndian.Uint16(b[4:]))
	m := igmp.Message{Kind: igmp.Query, Version: igmp.V2}
	if len(b) > shortLen {
		if len(b) < shortLen+4 {
			return igmp.Message{}, igmp.ErrQueryLength
		}
		tail, ok := wire.ParseQueryTail(b[shortLen:], addrLen)
		if !ok {
			return igmp.Message{}, igmp.ErrTruncated
		}
		m.Version, code = igmp.V3, wire.Decode(code, wire.Code16)
		m.Suppress, m.Robustness, m.Interval, m.Sources = tail.Suppress, tail.Robustness, tail.Interval, tail.Sources
	}
	m.MaxResponse = time.Duration(code) * time.Millisecond
	if group := wire.Addr(b[8:shortLen]); !group.IsUnspecified() {
		m.Group = group
	} else if len(m.Sources) > 0 {
		return igmp.Message{}, igmp.ErrAddress
	}
	return m, nil
}
