package fdb

import "encoding/binary"

// Ethernet's lengths and EtherTypes.
const (
	HeaderLen = 14
	TagLen    = 4

	TPIDCustomer = 0x8100 // 802.1Q
	TPIDService  = 0x88a8 // 802.1ad
	TypeIPv4     = 0x0800
	TypeIPv6     = 0x86dd
)

// In this file, a name that ends in At is the offset of a field in its header.

// Ethernet (IEEE 802.3 and 802.1Q).
const (
	macLen      = 6
	sourceMACAt = 6
	etherTypeAt = 12
	tciAt       = 14

	groupBit = 0x01  // of a MAC address's first byte: set for multicast and broadcast
	vidMask  = 0xfff // of a TCI

	numReservedMACs = 16 // 01:80:c2:00:00:00 to 01:80:c2:00:00:0f
)

// IPv4 (RFC 791).
const (
	ipv4FragmentAt    = 6
	ipv4ProtocolAt    = 9
	ipv4SourceAt      = 12
	ipv4DestinationAt = 16
	ipv4MinHeaderLen  = 20
	ipv4AddrLen       = 4

	ipv4IHLMask            = 0x0f // of the first byte
	ipv4FragmentOffsetMask = 0x1fff
	ipv4FragmentUnit       = 8

	ipv4ClassMask = 0xf0 // of an address's first byte
	ipv4ClassD    = 0xe0
)

// IPv6 (RFC 8200), and its multicast addresses (RFC 4291 section 2.7).
const (
	ipv6NextHeaderAt  = 6
	ipv6SourceAt      = 8
	ipv6DestinationAt = 24
	ipv6HeaderLen     = 40

	extensionLengthAt = 1
	extensionUnit     = 8 // an extension header's length is in these units, without the first

	ipv6MulticastPrefix = 0xff
	ipv6ScopeAt         = 1
	ipv6ScopeMask       = 0x0f
	ipv6LinkScope       = 2
)

// IP protocol numbers.
const (
	protocolHopByHop = 0
	protocolIGMP     = 2
	protocolTCP      = 6
	protocolUDP      = 17
	protocolICMPv6   = 58
	protocolPIM      = 103
)

// UDP (RFC 768) and TCP (RFC 9293).
const (
	udpHeaderLen = 8

	tcpDataOffsetAt    = 12
	tcpDataOffsetShift = 4
	tcpFlagsEnd        = 14
)

// wordLen is the unit of IPv4's and TCP's header lengths.
const wordLen = 4

// IGMP's message types (RFC 3376 section 4).
const (
	igmpQuery    = 0x11
	igmpV1Report = 0x12
	igmpV2Report = 0x16
	igmpV2Leave  = 0x17
	igmpV3Report = 0x22
)

// The ICMPv6 types of MLD (RFC 3810 section 5) and of multicast router discovery (RFC 4286).
const (
	mldQuery    = 130
	mldV1Report = 131
	mldV1Done   = 132
	mldV2Report = 143

	mrdAdvertisement = 151
	mrdSolicitation  = 152
	mrdTermination   = 153
)

// A BPDU (IEEE 802.1D section 9.3). The offsets count from the start of its LLC header.
const (
	llcSAPSpanningTree = 0x42
	llcUnnumberedInfo  = 0x03

	bpduTypeAt  = 6
	bpduFlagsAt = 7

	bpduTypeTCN            = 0x80
	bpduFlagTopologyChange = 0x01
)

func etherTypeOf(frame []byte) uint16 { return binary.BigEndian.Uint16(frame[etherTypeAt:]) }

func isTPID(etherType uint16) bool { return etherType == TPIDCustomer || etherType == TPIDService }

func ipv4HeaderLen(ip []byte) int { return int(ip[0]&ipv4IHLMask) * wordLen }
