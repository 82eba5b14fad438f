package snoop

import (
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
)

// Config holds the engine's settings. Start from DefaultConfig.
type Config struct {
	IGMP, MLD Protocol
	// VLANs are snooped from the start. Any other is flooded until a message is heard on it.
	VLANs   []VLAN
	SSMMaps []SSMMap
	Limits  Limits
	// LinkLocal is the source of MLD messages where no querier address is set.
	LinkLocal netip.Addr
	// KeepSilentHosts has a port on which no host has ever answered a query keep its groups until they are left.
	KeepSilentHosts bool
}

// Protocol holds the settings of IGMP or of MLD.
type Protocol struct {
	Snooping              bool
	Querier               bool
	Address               netip.Addr // the querier's; with the zero Addr it yields to every other querier
	Version               igmp.Version
	Robustness            int
	QueryInterval         time.Duration
	QueryResponseInterval time.Duration
	LastMemberInterval    time.Duration

	Proxy          bool // report to routers as one host, in place of all listeners
	SSMStrict      bool // ignore any-source joins in the SSM range (RFC 4604)
	SnoopLinkScope bool // MLD only: filter ff02::/16 too, except what neighbour discovery and routing use

	// The defences of RFC 3376 section 9.
	RequireRouterAlert bool
	ReportSubnets      []netip.Prefix // empty: any; the unspecified address is always accepted
	IgnoreV1, IgnoreV2 bool           // as igmp.Version counts: MLDv1 is V2
}

// VLAN names a VLAN and the settings that differ on it.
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

// UplinkMode says whether a port leads to a network that is not the switch's own.
// An uplink gets every stream and report, and the switch sends nothing of its own there.
type UplinkMode uint8

// The uplink modes.
const (
	UplinkAuto UplinkMode = iota // while another device is the querier there
	UplinkAlways
	UplinkNever
)

// DefaultMaxGroups is the limit of a port whose MaxGroups is 0.
const DefaultMaxGroups = 65536

// PortConfig holds the settings of a port. With Name set, the rest may be zero.
type PortConfig struct {
	Name              string
	Router            RouterMode
	RouterCause       string // why Router is RouterAlways, in words, if it was not set by hand
	Uplink            UplinkMode
	UplinkCause       string // likewise for UplinkAlways
	NoMLDCause        string // if not empty, why the port gets no MLD query, and so all IPv6 multicast
	FastLeave         bool
	FloodUnregistered bool
	MaxGroups         int
	Allow, Deny       []netip.Prefix // groups that may be joined; Deny wins
	// VLAN is the untagged VLAN. A port with neither VLAN nor Tagged carries every VLAN.
	VLAN   uint16
	Tagged []uint16
	// Isolated ports pass no message to each other.
	Isolated bool
	// BridgeDevice marks the device of a Linux bridge that the switch itself snoops on. Its reports show no other bridge.
	BridgeDevice bool
	// NoLearning and StormLimit concern data frames, and the engine ignores them.
	NoLearning bool
	StormLimit int // flooded frames a second that the port may send; 0 for any number
}

// isStaticRouter reports whether its settings make the port a router port.
func (c *PortConfig) isStaticRouter() bool {
	return c.Router == RouterAlways || c.Uplink == UplinkAlways
}

// Carries reports whether the port is in a VLAN.
func (c PortConfig) Carries(vlan uint16) bool {
	if c.VLAN == 0 && len(c.Tagged) == 0 {
		return true
	}
	return vlan != 0 && (vlan == c.VLAN || slices.Contains(c.Tagged, vlan))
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

// protocol returns the settings of one protocol on one VLAN, with the VLAN's overrides applied.
func (c Config) protocol(key domainKey) Protocol {
	p := [...]Protocol{c.IGMP, c.MLD}[key.family]

	for _, v := range c.VLANs {
		if v.ID != key.vlan {
			continue
		}

		o := [...]Override{v.IGMP, v.MLD}[key.family]
		if o.Snooping != nil {
			p.Snooping = *o.Snooping
		}
		if o.Querier != nil {
			p.Querier = *o.Querier
		}
		if o.Address.IsValid() {
			p.Address = o.Address
		}
	}

	if key.family == MLD && !p.Address.IsValid() {
		p.Address = c.LinkLocal // hosts ignore MLD queries from ::
	}
	return p
}
