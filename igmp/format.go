package igmp

import "time"

// The layout of the IPv4 header (RFC 791 3.1).
const (
	ipVersionOffset     = 0 // the version in the upper four bits, and the header's length in the lower
	ipTotalLenOffset    = 2
	ipFragmentOffset    = 6
	ipProtocolOffset    = 9
	ipChecksumOffset    = 10
	ipSourceOffset      = 12
	ipDestinationOffset = 16
	ipMinHeaderLen      = 20

	ipVersion       = 4
	ipVersionShift  = 4
	ipHeaderLenMask = 0x0f
	ipHeaderLenUnit = 4      // bytes
	ipFragmentMask  = 0x3fff // the More Fragments flag and the fragment's offset

	addrLen = 4
)

// Values in the IPv4 header.
const (
	tosInternetworkControl = 0xc0

	protocolIGMP = 2
	protocolPIM  = 103

	optionEnd         = 0
	optionNoOperation = 1
	optionRouterAlert = 0x94 // RFC 2113
	routerAlertLen    = 4
	minOptionLen      = 2 // the type and the length
)

// The types of IGMP message.
const (
	typeQuery         = 0x11
	typeReportV1      = 0x12
	typeReportV2      = 0x16
	typeLeave         = 0x17
	typeReportV3      = 0x22
	typeAdvertisement = 0x30
	typeSolicitation  = 0x31
	typeTermination   = 0x32
)

// The layout of an IGMPv1 or IGMPv2 message (RFC 2236 2). An IGMPv3 query begins in the same way.
const (
	typeOffset        = 0
	maxResponseOffset = 1
	groupOffset       = 4
	v2MessageLen      = 8

	maxResponseUnit = 100 * time.Millisecond
	v1MaxResponse   = 10 * time.Second // RFC 2236 4
)
