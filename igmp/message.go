// Package igmp parses and builds IGMP messages, and the router announcements
// that a snooping switch listens to. Package mld does the same for IPv6 with
// the same types.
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

func (k Kind) String() string {
	return [...]string{"other", "query", "report", "leave", "advertisement", "solicitation", "termination", "pim_hello"}[k]
}

// Version is an IGMP version. MLDv1 is V2 and MLDv2 is V3, whose rules they follow.
type Version uint8

// The versions.
const (
	V1 Version = 1 + iota
	V2
	V3
)

// RecordType is the type of a group record (RFC 3376 4.2.12).
type RecordType uint8

// The record types. Others are parsed and left to the receiver to ignore.
const (
	IsInclude RecordType = 1 + iota
	IsExclude
	ToInclude
	ToExclude
	Allow
	Block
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
	Suppress    bool          // the S flag
	Robustness  int           // QRV, in a query or an advertisement
	Interval    time.Duration // QQI, in a query or an advertisement

	// Period is an advertisement's interval, or the hold time of a PIM hello.
	Period time.Duration
}

// Packet is a message with what its IP header said.
type Packet struct {
	Source, Destination netip.Addr
	RouterAlert         bool
	// ZeroChecksum marks an IPv4 header whose checksum was left unfilled, as
	// in a capture made on the sender. On the wire it is damage.
	ZeroChecksum bool
	// Stray marks a query that hosts discard for its headers: MLD with a hop limit
	// above 1 or without Router Alert (RFC 3810 6.2). A caller that sees the frame
	// sets it for one that is not sent to its group's MAC address.
	Stray bool
	Message
}
