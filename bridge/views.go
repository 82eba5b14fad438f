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
	Uplinks        []snoop.Uplink  `json:"uplinks"`
	Flooding       []snoop.Flood   `json:"flooding"`
	Tables         []snoop.Usage   `json:"tables"`
	KernelMemory   uint64          `json:"kernel_map_bytes"`
}

// LinuxBridge is the Linux bridge that a switch snoops on, with the mode in use and the reason for that mode.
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
	Router   bool     `json:"router"`           // it is an IGMP router port in some VLAN
	MTU      int      `json:"mtu"`
	VLAN     uint16   `json:"vlan"`
	Tagged   []uint16 `json:"tagged"`
	Features []string `json:"features"` // settings that are not at their default, in words
	Groups   int      `json:"groups"`

	RxFrames uint64 `json:"rx_frames"`
	RxBytes  uint64 `json:"rx_bytes"`
	TxFrames uint64 `json:"tx_frames"`
	TxBytes  uint64 `json:"tx_bytes"`

	// Drops counts the dropped frames, by reason. Refused counts the messages and joins that
	// a setting or a limit turned down, by reason. Each has a key for every possible reason.
	Drops    map[string]uint64 `json:"drops"`
	Refused  map[string]uint64 `json:"refused"`
	Messages []MessageCount    `json:"messages"`
}

// MessageCount counts the valid control messages of one protocol, type and version that a port received.
type MessageCount struct {
	Protocol string `json:"protocol"`
	Type     string `json:"type"`
	Version  int    `json:"version"` // 0 for types without one
	Count    uint64 `json:"count"`
}

// MAC is an entry of the MAC table: a station, and the port that it was learned on.
type MAC struct {
	VLAN uint16 `json:"vlan"`
	MAC  string `json:"mac"`
	Port string `json:"port"`
	Age  int    `json:"age_s"`
}

// Question names a stream for Why and Explain.
type Question struct {
	Group  netip.Addr `json:"group"`
	Source netip.Addr `json:"source"` // optional
	// VLAN 0 means the untagged VLAN of From. If From is empty, it means each
	// port's own untagged VLAN. For a trunk without one, it means the first tagged VLAN.
	VLAN uint16 `json:"vlan"`
	From string `json:"from"` // the ingress port; optional
}

// Answer says whether a port gets a stream, and why.
type Answer struct {
	Port      string `json:"port"`
	Forwarded bool   `json:"forwarded"`
	Reason    string `json:"reason"`
}

// Stream is the traffic from one source to one group, counted since Watch was called.
type Stream struct {
	VLAN    uint16     `json:"vlan"`
	Group   netip.Addr `json:"group"`
	Source  netip.Addr `json:"source"`
	Ingress string     `json:"ingress"`
	Ports   []string   `json:"ports"` // where it goes at present
	Losses  []Loss     `json:"losses"`
	Packets uint64     `json:"packets"`
	Bytes   uint64     `json:"bytes"`
}

// Loss is a port that loses frames of a stream which is forwarded to it.
// A port that loses all of them is not among the stream's Ports.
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
