package snoop

import (
	"cmp"
	"net/netip"
	"time"
)

// Membership is the state of one group on one port.
type Membership struct {
	VLAN    uint16       `json:"vlan"`
	Group   netip.Addr   `json:"group"`
	Port    string       `json:"port"`
	Mode    string       `json:"mode"`    // "include" or "exclude"
	Sources []netip.Addr `json:"sources"` // those whose timers run
	Blocked []netip.Addr `json:"blocked"` // those whose timers have run out
	// Version is the compatibility mode, as the group's own protocol numbers it.
	Version  int        `json:"version"`
	Reporter netip.Addr `json:"reporter"`
	Expires  float64    `json:"expires_s"` // 0 for a static entry that no host has joined
	Static   bool       `json:"static"`
	Hosts    []Host     `json:"hosts"`
}

// Host is one tracked listener behind a port.
type Host struct {
	Address netip.Addr   `json:"address"`
	MAC     string       `json:"mac"`
	Mode    string       `json:"mode"`
	Sources []netip.Addr `json:"sources"` // wanted in include mode, blocked in exclude mode
	Version int          `json:"version"`
	Expires float64      `json:"expires_s"`
}

// Querier is the elected querier of a VLAN.
type Querier struct {
	VLAN       uint16     `json:"vlan"`
	Protocol   string     `json:"protocol"` // "igmp" or "mld"
	Address    netip.Addr `json:"address"`
	Self       bool       `json:"self"`
	Version    int        `json:"version"`
	Port       string     `json:"port"` // empty for self
	Robustness int        `json:"robustness"`
	Interval   float64    `json:"query_interval_s"`
	Expires    float64    `json:"expires_s"` // 0 for self
	Proxy      bool       `json:"proxy"`
}

// Router is a router port of a VLAN.
type Router struct {
	VLAN     uint16 `json:"vlan"`
	Protocol string `json:"protocol"`
	Port     string `json:"port"`
	// Learned is "config", "query", "pim", "advertisement", "report", "relay", "claim", "uplink" or "bridge".
	Learned string     `json:"learned"`
	Address netip.Addr `json:"address"`
	Expires float64    `json:"expires_s"` // 0 for "config" and "uplink"
}

// Uplink is a port that leads to a network which is not snoopd's, for one protocol on one VLAN.
type Uplink struct {
	VLAN     uint16 `json:"vlan"`
	Protocol string `json:"protocol"`
	Port     string `json:"port"`
	Reason   string `json:"reason"`
	// Querier is the elected querier if that is behind the port.
	Querier netip.Addr `json:"querier"`
	// Drawing is for how long the switch there may still send every stream, because
	// snoopd announced itself as a router before it knew that the port is an uplink.
	Drawing float64 `json:"drawing_s"`
	// Advice says how to avoid that or, while no querier is heard, how to make snoopd the querier there.
	Advice string `json:"advice"`
}

// Flood says where every group is flooded at present, and why.
type Flood struct {
	VLAN     uint16   `json:"vlan"`
	Protocol string   `json:"protocol"`
	Ports    []string `json:"ports"`
	Reason   string   `json:"reason"`
}

// Warning is a fault in plain words. Key stays the same while the fault does,
// whatever figures Text holds.
type Warning struct {
	Key  string
	Text string
}

// Usage is the size of a table against its limit.
type Usage struct {
	Table     string `json:"table"`
	Used      int    `json:"used"`
	Limit     int    `json:"limit"`
	Overflows uint64 `json:"overflows"`
}

// EventKind says what happened.
type EventKind string

// The kinds of event. The switch around the engine adds the last four.
const (
	EventJoin     EventKind = "join"
	EventChange   EventKind = "change" // of the source filter
	EventLeave    EventKind = "leave"
	EventExpiry   EventKind = "expiry"
	EventQuerier  EventKind = "querier"
	EventRouter   EventKind = "router"
	EventLimit    EventKind = "limit"
	EventRefused  EventKind = "refused"
	EventTopology EventKind = "topology"
	EventProxy    EventKind = "proxy"
	EventLink     EventKind = "link"
	EventReload   EventKind = "reload"
	EventDatapath EventKind = "datapath"
	EventWarning  EventKind = "warning"
)

// Event is something that happened, with its cause. Fields that do not apply are empty.
type Event struct {
	Time    time.Time    `json:"time"`
	Kind    EventKind    `json:"event"`
	VLAN    uint16       `json:"vlan"`
	Port    string       `json:"port"`
	Group   netip.Addr   `json:"group"`
	Host    netip.Addr   `json:"host"`
	Mode    string       `json:"mode"`
	Sources []netip.Addr `json:"sources"` // wanted in include mode, blocked in exclude mode
	Cause   string       `json:"cause"`
}

// Compare orders memberships by VLAN, group and port.
func (m Membership) Compare(o Membership) int {
	return cmp.Or(cmp.Compare(m.VLAN, o.VLAN), m.Group.Compare(o.Group), cmp.Compare(m.Port, o.Port))
}
