package bridge

import (
	"net/netip"

	"snoopd/bridge/internal/static"
	"snoopd/snoop"
)

// Status is the state of the switch as a whole.
type Status struct {
	Datapath       Datapath        `json:"datapath"`
	DatapathReason string          `json:"datapath_reason"`
	Bridge         *LinuxBridge    `json:"bridge"` // nil for a switch of its own
	Hitless        bool            `json:"hitless"`
	Uptime         float64         `json:"uptime_s"`
	Features       []string        `json:"features"` // switch-wide settings that are on, in words
	Warnings       []string        `json:"warnings"`
	Ports          []Port          `json:"ports"`
	Queriers       []snoop.Querier `json:"queriers"`
	MLDQueriers    []snoop.Querier `json:"mld_queriers"`
	Routers        []snoop.Router  `json:"routers"`
	Flooding       []snoop.Flood   `json:"flooding"`
	Tables         []snoop.Usage   `json:"tables"`
	KernelMemory   uint64          `json:"kernel_map_bytes"`
}

// LinuxBridge is the bridge that a switch snoops on.
type LinuxBridge struct {
	Name   string     `json:"name"`
	Mode   BridgeMode `json:"mode"`
	Reason string     `json:"reason"`
}

// Port is the state and the counters of a port.
type Port struct {
	Name     string   `json:"name"`
	Up       bool     `json:"up"`
	State    string   `json:"state"`            // "up", "down", "missing" or, on a Linux bridge, "blocked"
	Reason   string   `json:"reason,omitempty"` // why it is missing or blocked
	Router   bool     `json:"router"`           // for IGMP, on some VLAN
	MTU      int      `json:"mtu"`
	VLAN     uint16   `json:"vlan"`
	Tagged   []uint16 `json:"tagged"`
	Features []string `json:"features"` // settings that are not at their default, in words
	Groups   int      `json:"groups"`

	RxFrames uint64 `json:"rx_frames"`
	RxBytes  uint64 `json:"rx_bytes"`
	TxFrames uint64 `json:"tx_frames"`
	TxBytes  uint64 `json:"tx_bytes"`
	// Drops counts frames, and Refused messages and joins that a setting or a
	// limit turned down. Both hold every reason, from closed sets.
	Drops    map[string]uint64 `json:"drops"`
	Refused  map[string]uint64 `json:"refused"`
	Messages []MessageCount    `json:"messages"`
}

// MessageCount counts the valid control messages of one sort that a port received.
type MessageCount struct {
	Protocol string `json:"protocol"`
	Type     string `json:"type"`
	Version  int    `json:"version"` // 0 for types without one
	Count    uint64 `json:"count"`
}

// MAC is a learned station.
type MAC struct {
	VLAN uint16 `json:"vlan"`
	MAC  string `json:"mac"`
	Port string `json:"port"`
	Age  int    `json:"age_s"`
}

// Question names a stream for Why.
type Question struct {
	Group  netip.Addr `json:"group"`
	Source netip.Addr `json:"source"` // optional
	// VLAN 0 means the untagged VLAN of From or, once VLAN modes are set and
	// From is empty, of each port.
	VLAN uint16 `json:"vlan"`
	From string `json:"from"` // the ingress port; optional
}

// Answer says whether a port gets a stream, and why.
type Answer struct {
	Port      string `json:"port"`
	Forwarded bool   `json:"forwarded"`
	Reason    string `json:"reason"`
}

// Stream is multicast traffic counted since watching began.
type Stream struct {
	VLAN    uint16     `json:"vlan"`
	Group   netip.Addr `json:"group"`
	Source  netip.Addr `json:"source"`
	Ingress string     `json:"ingress"`
	Ports   []string   `json:"ports"` // where it goes now
	Losses  []Loss     `json:"losses"`
	Packets uint64     `json:"packets"`
	Bytes   uint64     `json:"bytes"`
}

// Loss is a port that loses frames of a stream which is meant for it. One that loses all is not among the stream's Ports.
type Loss struct {
	Port  string `json:"port"`
	Cause string `json:"cause"`
}

// CheckStream returns an error unless group is a multicast group, the sources
// could send to it and the VLAN can exist. A source may be the zero Addr.
func CheckStream(vlan uint16, group netip.Addr, sources ...netip.Addr) error {
	return static.CheckStream(vlan, group, sources...)
}

// Scope selects what a flush forgets. Fields left zero select everything.
type Scope struct {
	Port string  `json:"port"`
	VLAN *uint16 `json:"vlan"`
}
