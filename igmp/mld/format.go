package mld

// The layout of the IPv6 header (RFC 8200 3).
const (
	ipVersionOffset     = 0 // in the upper four bits
	ipPayloadLenOffset  = 4
	ipNextHeaderOffset  = 6
	ipHopLimitOffset    = 7
	ipSourceOffset      = 8
	ipDestinationOffset = 24
	ipHeaderLen         = 40

	ipVersion      = 6
	ipVersionShift = 4

	addrLen = 16
)

// The layout of the Hop-by-Hop Options header (RFC 8200 4.3).
const (
	hopNextHeaderOffset = 0
	hopLenOffset        = 1
	hopOptionsOffset    = 2

	hopLenUnit      = 8 // bytes; the length field does not count the first unit
	optionHeaderLen = 2 // the type and the length
)

// Values in those two headers.
const (
	nextHopByHop = 0
	nextICMPv6   = 58
	nextPIM      = 103

	optionPad1        = 0
	optionPadN        = 1
	optionRouterAlert = 5 // RFC 2711
)

// The ICMPv6 types of MLD and of RFC 4286.
const (
	typeQuery         = 130
	typeReportV1      = 131
	typeDone          = 132
	typeReportV2      = 143
	typeAdvertisement = 151
	typeSolicitation  = 152
	typeTermination   = 153
)

// The layout of an MLDv1 message (RFC 2710 3). An MLDv2 query begins in the same way.
const (
	typeOffset        = 0
	codeOffset        = 1
	maxResponseOffset = 4
	groupOffset       = 8
	v1MessageLen      = 24
)
