// Package mld parses and builds the IPv6 messages that a snooping switch listens to:
// MLDv1 (RFC 2710), MLDv2 (RFC 3810) and Multicast Router Discovery (RFC 4286).
// It also parses PIM hellos.
//
// It uses the types of package igmp, so that one state machine can serve both protocols.
package mld

import (
	"time"

	"snoopd/igmp"
	"snoopd/igmp/internal/wire"
)

// Parse reads an IPv6 packet that holds MLD, an RFC 4286 message or a PIM
// hello. The result shares no memory with ip, and the error is an igmp.Error.
func Parse(ip []byte) (igmp.Packet, error) {
	if len(ip) < ipHeaderLen {
		return igmp.Packet{}, igmp.ErrTruncated
	}
	protocol, options, bodyOffset := skipHopByHop(ip)
	if bodyOffset >= len(ip) || !isControl(protocol, ip[bodyOffset:]) {
		return igmp.Packet{}, igmp.ErrNotControl
	}
	if ip[ipVersionOffset]>>ipVersionShift != ipVersion {
		return igmp.Packet{}, igmp.ErrIPHeader
	}

	totalLen := ipHeaderLen + wire.Uint16(ip, ipPayloadLenOffset)
	if totalLen > len(ip) || totalLen < bodyOffset+wire.HeaderLen {
		return igmp.Packet{}, igmp.ErrTruncated
	}
	body := ip[bodyOffset:totalLen]
	if checksum(ip[ipSourceOffset:ipHeaderLen], protocol, body) != 0 {
		return igmp.Packet{}, igmp.ErrChecksum
	}

	p := igmp.Packet{
		Source:      wire.Addr(ip, ipSourceOffset, addrLen),
		Destination: wire.Addr(ip, ipDestinationOffset, addrLen),
		RouterAlert: hasRouterAlert(options),
	}
	var err error
	if protocol == nextPIM {
		p.Message, err = parseHello(body)
	} else {
		p.Message, err = parseICMPv6(body)
	}
	if err != nil {
		return igmp.Packet{}, err
	}

	if p.Kind == igmp.Query {
		// RFC 3810 5.1.14: hosts ignore a query from any other address, so it must not win an election.
		if !p.Source.IsLinkLocalUnicast() {
			return igmp.Packet{}, igmp.ErrAddress
		}
		p.Stray = ip[ipHopLimitOffset] != 1 || !p.RouterAlert
	}
	return p, nil
}

// skipHopByHop finds the body of a packet, behind the Hop-by-Hop Options header if there is one.
// If that header is cut short, bodyOffset lies past the end of the packet.
func skipHopByHop(ip []byte) (protocol byte, options []byte, bodyOffset int) {
	protocol = ip[ipNextHeaderOffset]
	hop := ip[ipHeaderLen:]
	if protocol != nextHopByHop || len(hop) < hopOptionsOffset {
		return protocol, nil, ipHeaderLen
	}

	hopLen := (1 + int(hop[hopLenOffset])) * hopLenUnit
	options = hop[hopOptionsOffset:min(hopLen, len(hop))]
	return hop[hopNextHeaderOffset], options, ipHeaderLen + hopLen
}

// isControl reports whether the body, which must not be empty, is of a type that Parse reads.
func isControl(protocol byte, body []byte) bool {
	if protocol == nextPIM {
		return wire.IsHello(body)
	}

	switch body[typeOffset] {
	case typeQuery, typeReportV1, typeDone, typeReportV2, typeAdvertisement, typeSolicitation, typeTermination:
		return protocol == nextICMPv6
	}
	return false
}

// checksum covers the body and the pseudo-header of RFC 8200 8.1. addrs holds the source and the destination.
func checksum(addrs []byte, protocol byte, body []byte) uint16 {
	pseudoHeader := wire.Sum(uint32(len(body))+uint32(protocol), addrs)
	return wire.Fold(wire.Sum(pseudoHeader, body))
}

// hasRouterAlert searches hop-by-hop options, as far as they are well formed.
func hasRouterAlert(options []byte) bool {
	for len(options) >= optionHeaderLen {
		typ := options[0]
		length := optionHeaderLen + int(options[1])

		switch {
		case typ == optionPad1: // has no length field
			length = 1
		case length > len(options):
			return false
		case typ == optionRouterAlert:
			return true
		}
		options = options[length:]
	}
	return false
}

func parseHello(b []byte) (igmp.Message, error) {
	holdTime, ok := wire.ParseHello(b)
	if !ok {
		return igmp.Message{}, igmp.ErrTruncated
	}
	return igmp.Message{Kind: igmp.Hello, Period: holdTime}, nil
}

// minLen returns the length of the shortest message of a type.
func minLen(typ byte) int {
	switch typ {
	case typeSolicitation, typeTermination:
		return wire.HeaderLen
	case typeAdvertisement:
		return wire.AdvertisementLen
	case typeReportV2:
		return wire.MinReportLen
	}
	return v1MessageLen
}

func parseICMPv6(b []byte) (igmp.Message, error) {
	if len(b) < minLen(b[typeOffset]) {
		return igmp.Message{}, igmp.ErrTruncated
	}

	switch b[typeOffset] {
	case typeQuery:
		return parseQuery(b)
	case typeReportV1:
		return igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: wire.Addr(b, groupOffset, addrLen)}, nil
	case typeDone:
		return igmp.Message{Kind: igmp.Leave, Version: igmp.V2, Group: wire.Addr(b, groupOffset, addrLen)}, nil
	case typeReportV2:
		records, ok := wire.ParseReport[igmp.Record](b, addrLen)
		if !ok {
			return igmp.Message{}, igmp.ErrTruncated
		}
		return igmp.Message{Kind: igmp.Report, Version: igmp.V3, Records: records}, nil
	case typeAdvertisement:
		m := igmp.Message{Kind: igmp.Advertisement}
		m.Period, m.Interval, m.Robustness = wire.ParseAdvertisement(b)
		return m, nil
	case typeSolicitation:
		return igmp.Message{Kind: igmp.Solicitation}, nil
	case typeTermination:
		return igmp.Message{Kind: igmp.Termination}, nil
	}
	return igmp.Message{}, igmp.ErrNotControl
}

// parseQuery tells the versions apart as RFC 3810 8.1 does.
func parseQuery(b []byte) (igmp.Message, error) {
	m := igmp.Message{Kind: igmp.Query}
	code := wire.Uint16(b, maxResponseOffset)

	switch {
	case len(b) == v1MessageLen:
		m.Version = igmp.V2
		m.MaxResponse = time.Duration(code) * time.Millisecond
	case len(b) >= v1MessageLen+wire.MinQueryTailLen:
		tail, ok := wire.ParseQueryTail(b[v1MessageLen:], addrLen)
		if !ok {
			return igmp.Message{}, igmp.ErrTruncated
		}
		m.Version = igmp.V3
		m.MaxResponse = time.Duration(wire.Decode(code, wire.Code16)) * time.Millisecond
		m.Suppress = tail.Suppress
		m.Robustness = tail.Robustness
		m.Interval = tail.Interval
		m.Sources = tail.Sources
	default:
		return igmp.Message{}, igmp.ErrQueryLength
	}

	if group := wire.Addr(b, groupOffset, addrLen); !group.IsUnspecified() {
		m.Group = group
	} else if len(m.Sources) > 0 {
		// No host answers a general query with sources, so its sender must not count as a querier.
		return igmp.Message{}, igmp.ErrAddress
	}
	return m, nil
}
