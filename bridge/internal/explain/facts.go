package explain

import (
	"net/netip"

	"snoopd/igmp"
	"snoopd/snoop"
)

// Facts is all that is known about one group on one egress port.
type Facts struct {
	// Asked is the lookup of the question as the user put it.
	Asked     Lookup
	Interface Interface

	VLANGiven bool     // the question names a VLAN
	Looked    bool     // the traffic was watched, so a stream that is not in Streams did not arrive
	Streams   []Stream // that arrived and match the question, the busiest first
}

// Lookup is what the engine and the forwarding table hold for one stream on one egress port.
type Lookup struct {
	VLAN    uint16
	Egress  PortState
	Ingress PortState // has no Name if the ingress port is not known

	Routed    bool // the forwarding table sends the stream to the port, if the ingress port is left aside
	LinkLocal bool // the group is one that is never filtered
	MapFull   bool // the port is flooded because the kernel's group map is full

	Bridge      Bridge
	Engine      snoop.Explanation
	JoinedVLANs []uint16               // where the port wants the group
	Invalid     [igmp.NumErrors]uint64 // the port's invalid control messages, by igmp.Error
}

// PortState is the link and the settings of a port.
type PortState struct {
	Name    string
	Present bool // it has an interface
	Up      bool
	Blocked string // why a Linux bridge keeps it from forwarding, if one does

	InVLAN   bool // it carries the VLAN of the lookup
	Isolated bool
	Hairpin  bool
}

// Interface is what lies between the forwarding table and an egress port's wire.
type Interface struct {
	Refusal  string // why the port has no interface, if it has none
	MTU      int
	Dropping bool // it has just dropped frames on their way out
	FarMTU   int  // of the other end of a veth that is Dropping; otherwise 0

	// Filter names what may drop a stream that a Linux bridge carries, such as the firewall.
	Filter string
}

// BridgeRole is the part that a Linux bridge has in a stream.
type BridgeRole uint8

// The roles.
const (
	BridgeBypassed BridgeRole = iota // there is no bridge, or snoopd carries the stream past it
	BridgeCarries                    // it carries the stream, and snoopd drops the copies that are not wanted
	BridgeAlone                      // snoopd only watches
)

// Bridge is what a Linux bridge means for one stream on one egress port.
type Bridge struct {
	Role BridgeRole
	// Untrimmed says why the port gets streams that snoopd has heard no join of, if it does.
	Untrimmed string

	// Unless the bridge is bypassed, these say whether its own table and settings give the port the stream, and why.
	Delivers bool
	Reason   string
	Cure     string // for a stream that it withholds, if there is one
}

// Stream is a stream that arrived.
type Stream struct {
	Source  netip.Addr
	VLAN    uint16
	Lookup  Lookup // for the stream's own source, VLAN and ingress port
	Packets Packets
}

// Packets is what was seen of a stream's packets.
type Packets struct {
	Smallest int // bytes
	Largest  int
	// On a Linux bridge, Passed is set if the latest were seen to leave by the egress
	// port, and Stopped if they were routed there and were not.
	Passed  bool
	Stopped bool
}
