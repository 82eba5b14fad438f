package bridge

import (
	"cmp"
	"log/slog"
	"net"
	"net/netip"

	"snoopd/bridge/internal/edits"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/plan"
	"snoopd/bridge/internal/reconcile"
	"snoopd/bridge/internal/static"
	"snoopd/snoop"
)

// Datapath names what switches the data frames.
type Datapath string

// The datapaths.
const (
	Auto   Datapath = "auto"
	XDP    Datapath = "xdp"
	TC     Datapath = "tc"
	Packet Datapath = "packet"
)

// BridgeMode says who carries the streams on a Linux bridge.
type BridgeMode string

// The modes.
const (
	// AutoMode is Prune.
	AutoMode BridgeMode = "auto"
	// Forward switches the streams before the bridge sees them. It bypasses the bridge's snooping and its firewall.
	Forward BridgeMode = "forward"
	// Prune leaves the streams to the bridge, and drops the copies that a port is known not to want.
	Prune BridgeMode = "prune"
	// WatchMode sends nothing and changes nothing. It only explains what the bridge does.
	WatchMode BridgeMode = "watch"
)

const (
	// MaxPorts is the most ports that a switch takes.
	MaxPorts = 256
	// MaxVLAN is the highest VLAN ID that can be configured.
	MaxVLAN = static.MaxVLAN
)

// Config describes a switch. Validate says whether it can work.
type Config struct {
	Datapath Datapath
	// Bridge names a Linux bridge to snoop on. The ports are then its members, and this machine under the
	// bridge's name. Ports only adds settings to them, and none that the bridge has itself, such as VLANs.
	Bridge     string
	BridgeMode BridgeMode
	// Ports are matched by exact name first, then by the first pattern that fits.
	Ports []PortConfig
	Force bool // take ports that have addresses
	Up    bool // bring up the ports that are named exactly
	Wait  bool // start without the ports that cannot be had, and take each when it can
	// Local names an interface that the switch makes for this machine. An
	// entry in Ports with exactly that name holds its settings.
	Local string
	// LocalMAC is the address of Local. By default that is the same at each start on this machine.
	LocalMAC net.HardwareAddr

	// Snoop should start from snoop.DefaultConfig. Its zero value turns snooping off, with a warning.
	Snoop  snoop.Config
	Static []StaticGroup
	// KeepSilentHosts, unless it is nil, overrides that of Snoop. With nil, they are also kept on a Linux bridge.
	KeepSilentHosts *bool

	ForwardLLDP, ForwardEAPOL bool
	// ForwardLinkLocal lists more addresses of 01:80:c2:00:00:00/44 to let through.
	ForwardLinkLocal []net.HardwareAddr

	Hitless  bool         // go on forwarding after the process ends, until the next one takes over
	StateDir string       // used with Hitless or Bridge
	Log      *slog.Logger // nil for no log
}

// PortConfig selects interfaces by Name, which may be a pattern of path.Match.
type PortConfig struct {
	snoop.PortConfig
	// Optional makes an exact name come and go as a pattern's match does.
	Optional bool
}

// StaticGroup is a membership that no report removes.
type StaticGroup struct {
	// VLAN 0 means each port's untagged VLAN.
	VLAN    uint16       `json:"vlan"`
	Group   netip.Addr   `json:"group"`
	Sources []netip.Addr `json:"sources"` // empty: any source
	Ports   []string     `json:"ports"`   // names or patterns
}

// IsPattern reports whether a port name is a pattern.
func IsPattern(name string) bool { return names.IsPattern(name) }

// Matches reports whether a port name or pattern selects an interface.
func Matches(pattern, name string) bool { return names.Matches(pattern, name) }

// VLANAware reports whether any port has a VLAN mode.
func (c Config) VLANAware() bool { return c.forPlan().VLANAware() }

// Port returns the settings of the interface with this name, and whether it is a port.
func (c Config) Port(name string) (snoop.PortConfig, bool) { return c.forPlan().Port(name) }

func (c Config) datapathOrAuto() Datapath { return cmp.Or(c.Datapath, Auto) }

func (c Config) keepsSilentHosts() bool {
	if c.KeepSilentHosts != nil {
		return *c.KeepSilentHosts
	}
	return c.Snoop.KeepSilentHosts || c.Bridge != ""
}

func (c Config) logger() *slog.Logger {
	if c.Log == nil {
		return slog.New(slog.DiscardHandler)
	}
	return c.Log
}

func (c Config) hasQuerierAddress() bool {
	found := c.Snoop.IGMP.Address.IsValid() || c.Snoop.MLD.Address.IsValid()
	for _, vlan := range c.Snoop.VLANs {
		found = found || vlan.IGMP.Address.IsValid() || vlan.MLD.Address.IsValid()
	}
	return found
}

// forPlan returns the settings that concern the interfaces.
func (c Config) forPlan() plan.Config {
	cfg := plan.Config{
		Datapath:   plan.Datapath(c.datapathOrAuto()),
		Force:      c.Force,
		Up:         c.Up,
		Wait:       c.Wait,
		Local:      c.Local,
		LocalMAC:   c.LocalMAC,
		Hitless:    c.Hitless,
		Bridge:     names.Escape(c.Bridge),
		BridgeMode: string(c.BridgeMode),

		HasQuerierAddress: c.hasQuerierAddress(),
	}

	for _, p := range c.Ports {
		p.Name = names.Escape(p.Name)
		cfg.Ports = append(cfg.Ports, plan.Selector(p))
	}
	return cfg
}

// forPorts returns the interfaces' settings with the edits applied, and the settings of the engine and the tables.
func (c Config) forPorts(list edits.List) reconcile.Config {
	edited := list.Apply(c.forPlan())

	setup := loop.Setup{
		Snoop:            c.Snoop,
		VLANAware:        edited.VLANAware(),
		ForwardLLDP:      c.ForwardLLDP,
		ForwardEAPOL:     c.ForwardEAPOL,
		ForwardLinkLocal: c.ForwardLinkLocal,
	}
	setup.Snoop.KeepSilentHosts = c.keepsSilentHosts()
	for _, g := range c.Static {
		setup.Static = append(setup.Static, static.Group(g))
	}

	return reconcile.Config{Plan: edited, Setup: setup}
}
