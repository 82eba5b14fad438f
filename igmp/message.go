// Package igmp parses and builds the IPv4 messages that a snooping switch listens to:
// IGMP versions 1 to 3, and Multicast Router Discovery (RFC 4286). It also parses PIM hellos.
//
// [Parse] and [Build] work on whole IP packets, and use no socket. Package mld
// does the same for IPv6, with the types of this package.
package igmp

import (
	"net/netip"
	"time"
)

// Kind says what a message is for.
type Kind uint8

// The kinds of message.
const (
	Other         Kind = iota // well formed, of a type that snooping ignores
	Query                     // RFC 3376 4.1
	Report                    // RFC 3376 4.2, RFC 2236, RFC 1112
	Leave                     // RFC 2236; Done in MLDv1
	Advertisement             // RFC 4286 3
	Solicitation              // RFC 4286 4
	Termination               // RFC 4286 5
	Hello                     // PIM hello, RFC 7761 4.9.2
)

var kindNames = [...]string{
	Other:         "other",
	Query:         "query",
	Report:        "report",
	Leave:         "leave",
	Advertisement: "advertisement",
	Solicitation:  "solicitation",
	Termination:   "termination",
	Hello:         "pim_hello",
}

// String returns the kind as an identifier.
func (k Kind) String() string { return kindNames[k] }

// Version is an IGMP version. MLDv1 follows the rules of IGMPv2 and counts as V2; MLDv2 counts as V3.
type Version uint8

// The versions.
const (
	V1 Version = 1 + iota
	V2
	V3
)

// RecordType is the type of a group record (RFC 3376 4.2.12).
type RecordType uint8

// The record types. Parse also returns records of other types, which the caller should ignore.
const (
	IsInclude RecordType = 1 + iota // MODE_IS_INCLUDE
	IsExclude                       // MODE_IS_EXCLUDE
	ToInclude                       // CHANGE_TO_INCLUDE_MODE
	ToExclude                       // CHANGE_TO_EXCLUDE_MODE
	Allow                           // ALLOW_NEW_SOURCES
	Block                           // BLOCK_OLD_SOURCES
)

// Record is a group record of a version 3 report.
type Record struct {
	Type    RecordType
	Group   netip.Addr
	Sources []netip.Addr
}

// Message is one control message. Fields that its kind and version lack are zero.
type Message struct {
	Kind    Kind
	Version Version // of a query, report or leave

	// Group is the subject of a specific query, or of a report or leave before
	// version 3. It is the zero Addr in a general query.
	Group   netip.Addr
	Sources []netip.Addr // of a group-and-source query
	Records []Record     // of a version 3 report

	MaxResponse time.Duration // of a query; 10 s in version 1
	Suppress    bool          // the S flag of a query: routers do not lower their timers
	Robustness  int           // the Robustness Variable (QRV), in a query or an advertisement
	Interval    time.Duration // the Query Interval (QQI), in a query or an advertisement

	// Period is the time between a router's advertisements, or the hold time of a PIM hello.
	Period time.Duration
}

// Packet is a message with the facts from its IP header.
type Packet struct {
	Source, Destination netip.Addr
	RouterAlert         bool

	// ZeroChecksum marks an IPv4 header whose checksum was left unfilled, as
	// in a capture made on the sender. A packet that arrives so is damaged.
	ZeroChecksum bool

	// Stray marks a query that hosts discard for its headers: MLD with a hop limit
	// above 1 or without Router Alert (RFC 3810 6.2). A caller that sees the frame
	// also sets Stray for a query that is not sent to its group's MAC address.
	Stray bool

	Message
}
