package snoop

import (
	"net/netip"
	"time"

	"snoopd/igmp"
)

// Family selects IGMP or MLD.
type Family uint8

// The families.
const (
	IGMP Family = iota
	MLD
)

func (f Family) String() string { return [...]string{"igmp", "mld"}[f] }

// FamilyOf returns the protocol that manages addresses like a.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IGMP
	}
	return MLD
}

// Config holds the engine's settings. Start from DefaultConfig.
type Config struct {
	IGMP, MLD Protocol
	// VLANs are snooped from the start. Any other is flooded until a message is heard on it.
	VLANs   []VLAN
	SSMMaps []SSMMap
	Limits  Limits
	// LinkLocal is the source of MLD messages where no querier address is set.
	LinkLocal netip.Addr
}

// Protocol holds the settings of IGMP or of MLD.
type Protocol struct {
	Snooping              bool
	Querier               bool
	Address               netip.Addr // the zero Addr yields to every other querier
	Version               igmp.Version
	Robustness            int
	QueryInterval         time.Duration
	QueryResponseInterval time.Duration
	LastMemberInterval    time.Duration

	Proxy          bool // routers hear one merged host
	SSMStrict      bool // RFC 4604
	SnoopLinkScope bool // MLD only: filter ff02::/16 too, except what neighbour discovery and routing use

	// The defences of RFC 3376 section 9.
	RequireRouterAlert bool
	ReportSubnets      []netip.Prefix // empty: any; the unspecified address is always accepted
	IgnoreV1, IgnoreV2 bool           // as igmp.Version counts: MLDv1 is V2
}

// VLAN names a VLAN and what differs on it.
type VLAN struct {
	ID        uint16
	IGMP, MLD Override
}

// Override replaces the settings of a Protocol that it sets.
type Override struct {
	Snooping, Querier *bool
	Address           netip.Addr
}

// SSMMap turns any-source joins of Groups into joins of Sources.
type SSMMap struct {
	Groups  netip.Prefix
	Sources []netip.Addr
}

// Limits bound what hosts can make the engine hold.
type Limits struct {
	SourcesPerGroup int // on one port; past it the port gets every source
	Records         int // group and source records in all
	PortReserve     int // records that a port may hold even past Records
	HostsPerGroup   int // tracked on one port
	TrackedPerPort  int // hosts and their sources
	Tracked         int // hosts and their sources in all
}

// RouterMode says how a port becomes a router port.
type RouterMode uint8

// The router modes.
const (
	RouterAuto RouterMode = iota
	RouterAlways
	RouterNever // also drops the queries that arrive there
)

// DefaultMaxGroups is the limit of a port whose MaxGroups is 0.
const DefaultMaxGroups = 65536

// PortConfig holds the settings of a port. With Name set, the rest may be zero.
type PortConfig struct {
	Name              string
	Router            RouterMode
	RouterCause       string // why it is RouterAlways, in words, if that was not set by hand
	FastLeave         bool
	FloodUnregistered bool
	MaxGroups         int
	Allow, Deny       []netip.Prefix // groups that may be joined; Deny wins
	// VLAN is the untagged VLAN. A port with neither VLAN nor Tagged carries every VLAN.
	VLAN   uint16
	Tagged []uint16
	// Isolated ports pass no message to each other.
	Isolated bool
	// These two concern data frames, and mean nothing to the engine.
	NoLearning bool
	StormLimit int // frames a second that it may have flooded; 0 for any number
}

// DefaultConfig returns the defaults of RFC 3376 section 8, with the querier on.
func DefaultConfig() Config {
	p := Protocol{
		Snooping:              true,
		Querier:               true,
		Version:               igmp.V3,
		Robustness:            2,
		QueryInterval:         125 * time.Second,
		QueryResponseInterval: 10 * time.Second,
		LastMemberInterval:    time.Second,
	}
	return Config{
		IGMP: p,
		MLD:  p,
		Limits: Limits{
			SourcesPerGroup: 1024,
			Records:         524288,
			PortReserve:     1024,
			HostsPerGroup:   256,
			TrackedPerPort:  131072,
			Tracked:         524288,
		},
		LinkLocal: netip.MustParseAddr("fe80::ffff:ffff:ffff:ffff"),
	}
}
