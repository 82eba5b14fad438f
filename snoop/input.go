package snoop

import (
	"net/netip"

	"snoopd/igmp"
)

// Input is a valid control message and where it arrived.
type Input struct {
	Port Port
	VLAN uint16
	MAC  [6]byte // the sender's
	igmp.Packet

	// Unreached, which may be nil, reports whether something outside the engine, such as a firewall,
	// keeps a general query from a port. The engine then queries the hosts there itself.
	Unreached func(Port) bool
}

// Verdict says what to do with a received message.
type Verdict struct {
	// To lists the ports that get the frame. It is valid until the next Receive.
	To []Port
	// Readdressed lists the ports in To that should get an IGMPv1 or IGMPv2 report addressed to 224.0.0.2,
	// where it can suppress no host's report. The others get the frame unchanged. It is valid as long as To.
	Readdressed []Port
	// Refused counts what was turned down: the message, or some of its records.
	Refused [NumRefusals]int
}

func (in *Input) misses(p *port) bool { return in.Unreached != nil && in.Unreached(p.id) }

// records returns a report or leave as version 3 records (RFC 3376 7.3.2).
// An older message's only record is put in buffer, which saves an allocation.
func (in *Input) records(buffer *[1]igmp.Record) []igmp.Record {
	switch {
	case in.Version == igmp.V3:
		return in.Records
	case in.Kind == igmp.Leave:
		buffer[0] = igmp.Record{Type: igmp.ToInclude, Group: in.Group}
	default:
		buffer[0] = igmp.Record{Type: igmp.IsExclude, Group: in.Group}
	}
	return buffer[:]
}

// isOldReport reports whether the message is a report that suppresses those of other hosts (RFC 2236 3).
func (in *Input) isOldReport() bool { return in.Kind == igmp.Report && in.Version != igmp.V3 }

// reportName names a report or leave as the cause of an event.
func (in *Input) reportName() string {
	const versions = 4 // with 0, for a message that has none

	names := [numFamilies][versions]string{
		IGMP: {igmp.V1: "IGMPv1 report", igmp.V2: "IGMPv2 report", igmp.V3: "IGMPv3 report"},
		MLD:  {igmp.V2: "MLDv1 report", igmp.V3: "MLDv2 report"},
	}
	return names[FamilyOf(in.Source)][in.Version%versions]
}

// anySource reports whether a record joins a group for all sources but those that it lists.
func anySource(t igmp.RecordType) bool { return t == igmp.IsExclude || t == igmp.ToExclude }

// joins reports whether a record asks for any traffic.
func joins(rec igmp.Record) bool {
	return anySource(rec.Type) || (rec.Type != igmp.Block && len(rec.Sources) > 0)
}

var limitedBroadcast = netip.MustParseAddr("255.255.255.255")

// validForHosts reports whether all the hosts that a query is about will answer it.
// Any other query must neither elect its sender nor end a membership.
func validForHosts(query *igmp.Packet) bool {
	from := query.Source
	martian := from.IsMulticast() || from.IsLoopback() || from == limitedBroadcast

	to := query.Destination
	wellAddressed := !to.IsValid() || to == allHosts[FamilyOf(from)] || to == query.Group

	return !query.Stray && !martian && wellAddressed
}
