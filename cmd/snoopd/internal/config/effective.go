package config

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"

	"snoopd/bridge"
	"snoopd/snoop"
)

// Effective is the settings with their defaults filled in, under the keys of the config file. A key that is unset is null.
type Effective struct {
	Datapath         bridge.Datapath   `json:"datapath"`
	Bridges          []string          `json:"bridge"`
	BridgeMode       bridge.BridgeMode `json:"bridge_mode"`
	Socket           string            `json:"socket"`
	SocketGroup      *string           `json:"socket_group"`
	Force            bool              `json:"force"`
	Up               bool              `json:"up"`
	Wait             bool              `json:"wait"`
	Local            string            `json:"local"`
	LocalMAC         string            `json:"local_mac"`
	Hitless          bool              `json:"hitless"`
	StateDir         string            `json:"state_dir"`
	KeepSilentHosts  bool              `json:"keep_silent_hosts"`
	ForwardLLDP      bool              `json:"forward_lldp"`
	ForwardEAPOL     bool              `json:"forward_eapol"`
	ForwardLinkLocal []string          `json:"forward_link_local"`

	IGMP    effectiveProtocol `json:"igmp"`
	MLD     effectiveProtocol `json:"mld"`
	Metrics struct {
		Listen string `json:"listen"`
	} `json:"metrics"`

	Ports   []effectivePort      `json:"port"`
	VLANs   []effectiveVLAN      `json:"vlan"`
	Static  []bridge.StaticGroup `json:"static"`
	SSMMaps []effectiveSSMMap    `json:"ssm_map"`
}

// effectiveRole is the keys that a [[vlan]] table can override.
type effectiveRole struct {
	Snooping bool        `json:"snooping"`
	Querier  bool        `json:"querier"`
	Address  *netip.Addr `json:"querier_address"`
}

type effectiveProtocol struct {
	effectiveRole
	Version               int            `json:"version"`
	Robustness            int            `json:"robustness"`
	QueryInterval         string         `json:"query_interval"`
	QueryResponseInterval string         `json:"query_response_interval"`
	LastMemberInterval    string         `json:"last_member_interval"`
	Proxy                 bool           `json:"proxy"`
	SSMStrict             bool           `json:"ssm_strict"`
	RequireRouterAlert    bool           `json:"require_router_alert"`
	ReportSubnets         []netip.Prefix `json:"report_subnets"`
	IgnoreV1              bool           `json:"ignore_v1"`
	IgnoreV2              *bool          `json:"ignore_v2,omitempty"`        // IGMP only
	SnoopLinkScope        *bool          `json:"snoop_link_scope,omitempty"` // MLD only
}

type effectivePort struct {
	Name              string         `json:"name"`
	Uplink            *bool          `json:"uplink"`
	Router            string         `json:"router"`
	FastLeave         bool           `json:"fast_leave"`
	FloodUnregistered bool           `json:"flood_unregistered"`
	MaxGroups         int            `json:"max_groups"`
	Allow             []netip.Prefix `json:"allow"`
	Deny              []netip.Prefix `json:"deny"`
	Isolated          bool           `json:"isolated"`
	Learning          bool           `json:"learning"`
	StormLimit        int            `json:"storm_limit"`
	VLAN              *uint16        `json:"vlan"`
	Tagged            []uint16       `json:"tagged"`
}

type effectiveVLAN struct {
	ID uint16 `json:"id"`
	effectiveRole
	MLD effectiveRole `json:"mld"`
}

type effectiveSSMMap struct {
	Groups  netip.Prefix `json:"groups"`
	Sources []netip.Addr `json:"sources"`
}

// Effective returns the settings as `snoopd check --json` prints them.
func (s Settings) Effective() Effective {
	sw := s.Switch
	e := Effective{
		Datapath:         sw.Datapath,
		Bridges:          append([]string{}, s.Bridges...),
		BridgeMode:       sw.BridgeMode,
		Socket:           s.Socket,
		SocketGroup:      s.SocketGroup,
		Force:            sw.Force,
		Up:               sw.Up,
		Wait:             sw.Wait,
		Local:            sw.Local,
		LocalMAC:         sw.LocalMAC.String(),
		Hitless:          sw.Hitless,
		StateDir:         sw.StateDir,
		KeepSilentHosts:  *cmp.Or(sw.KeepSilentHosts, new(sw.Bridge != "")),
		ForwardLLDP:      sw.ForwardLLDP,
		ForwardEAPOL:     sw.ForwardEAPOL,
		ForwardLinkLocal: listOf(sw.ForwardLinkLocal, net.HardwareAddr.String),
		IGMP:             protocolInEffect(snoop.IGMP, sw.Snoop.IGMP),
		MLD:              protocolInEffect(snoop.MLD, sw.Snoop.MLD),
	}
	e.Metrics.Listen = s.Metrics

	e.Ports = listOf(sw.Ports, func(p bridge.PortConfig) effectivePort {
		port, _ := sw.Port(p.Name) // it has the default VLAN
		return portInEffect(port)
	})
	e.VLANs = listOf(sw.Snoop.VLANs, func(v snoop.VLAN) effectiveVLAN {
		return effectiveVLAN{v.ID, roleInEffect(sw.Snoop.IGMP, v.IGMP), roleInEffect(sw.Snoop.MLD, v.MLD)}
	})
	e.Static = listOf(sw.Static, func(g bridge.StaticGroup) bridge.StaticGroup {
		g.Sources = append([]netip.Addr{}, g.Sources...)
		return g
	})
	e.SSMMaps = listOf(sw.Snoop.SSMMaps, func(m snoop.SSMMap) effectiveSSMMap { return effectiveSSMMap(m) })
	return e
}

func roleInEffect(p snoop.Protocol, o snoop.Override) effectiveRole {
	return effectiveRole{
		Snooping: *cmp.Or(o.Snooping, &p.Snooping),
		Querier:  *cmp.Or(o.Querier, &p.Querier),
		Address:  unlessZero(cmp.Or(o.Address, p.Address)),
	}
}

func protocolInEffect(family snoop.Family, p snoop.Protocol) effectiveProtocol {
	e := effectiveProtocol{
		effectiveRole:         roleInEffect(p, snoop.Override{}),
		Version:               family.Number(p.Version),
		Robustness:            p.Robustness,
		QueryInterval:         fmt.Sprint(p.QueryInterval.Seconds(), "s"),
		QueryResponseInterval: fmt.Sprint(p.QueryResponseInterval.Seconds(), "s"),
		LastMemberInterval:    fmt.Sprint(p.LastMemberInterval.Seconds(), "s"),
		Proxy:                 p.Proxy,
		SSMStrict:             p.SSMStrict,
		RequireRouterAlert:    p.RequireRouterAlert,
		ReportSubnets:         append([]netip.Prefix{}, p.ReportSubnets...),
	}

	if family == snoop.MLD {
		e.IgnoreV1 = p.IgnoreV2 // MLDv1 is the equal of IGMPv2
		e.SnoopLinkScope = &p.SnoopLinkScope
	} else {
		e.IgnoreV1 = p.IgnoreV1
		e.IgnoreV2 = &p.IgnoreV2
	}
	return e
}

func portInEffect(p snoop.PortConfig) effectivePort {
	e := effectivePort{
		Name:              p.Name,
		Router:            routerModes[p.Router],
		FastLeave:         p.FastLeave,
		FloodUnregistered: p.FloodUnregistered,
		MaxGroups:         cmp.Or(p.MaxGroups, snoop.DefaultMaxGroups),
		Allow:             append([]netip.Prefix{}, p.Allow...),
		Deny:              append([]netip.Prefix{}, p.Deny...),
		Isolated:          p.Isolated,
		Learning:          !p.NoLearning,
		StormLimit:        p.StormLimit,
		VLAN:              unlessZero(p.VLAN),
		Tagged:            append([]uint16{}, p.Tagged...),
	}

	if p.Uplink != snoop.UplinkAuto {
		e.Uplink = new(p.Uplink == snoop.UplinkAlways)
	}
	return e
}

func unlessZero[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}

// listOf never returns nil, which JSON would print as null.
func listOf[From, To any](items []From, convert func(From) To) []To {
	list := make([]To, len(items))
	for i, item := range items {
		list[i] = convert(item)
	}
	return list
}
