// Package plan decides what is wanted of the interfaces: which are ports, on which
// datapath, and why not the others. It is one pure function, Make, of the config
// and of what is observed. It owns nothing, and any goroutine may call it.
package plan

import (
	"fmt"
	"net"

	"snoopd/bridge/internal/netdev"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Strictness says what becomes of a new port that is named exactly and cannot be had.
type Strictness bool

const (
	// Lenient leaves the port out with a warning, as after a link event.
	Lenient Strictness = false
	// Strict makes the plan fail, as at the start and in a reload. Config.Wait and a hitless restart soften that.
	Strict Strictness = true
)

// Plan is the wanted state of the interfaces.
type Plan struct {
	Ports []Port // in the order shown
	Lost  []Loss // sorted by port name

	MakeLocal bool             // the local interface has yet to be made
	LocalMAC  net.HardwareAddr // a new address for the local interface that exists

	Path     Path
	Warnings []snoop.Warning
}

// Loss is a port whose interface is to be let go.
type Loss struct{ Port, Cause string }

// Port is what is wanted of one port and its interface.
type Port struct {
	Config snoop.PortConfig
	// Link is the interface to switch on. It does not exist if the port is to have none, and Refusal then says why.
	Link    netdev.Link
	Refusal error

	Local   bool // the port is the switch's end of the local interface
	BringUp bool
	Shared  *Shared // nil unless the port is a Linux bridge's

	// Required keeps it a port while it has no interface. Essential has its Refusal fail a plan that must have all ports.
	Required  bool
	Essential bool

	Offloads    []string // to turn off on any datapath
	XDPOffloads []string // to turn off for the xdp datapath

	XDP   bool // snoopd's XDP program belongs on the interface
	ViaTC bool // XDP must leave the port's frames, in and out, to tc
	// DetachAtMTU, if not 0, is the MTU that the interface must have while the XDP program is taken off.
	DetachAtMTU int

	Attached   Attachment // the interface as it is attached, or will be at first
	sameLinkAs string     // another port that names the same interface
}

// Shared describes a port whose interface stays in another's hands, with its addresses, its offloads and its state.
type Shared struct {
	ToStack bool // it leads to this machine's own stack
	Hairpin bool

	// Blocked says why it passes no frame though its link is up, and Standby that a spanning tree blocks it.
	Blocked string
	Standby bool

	Untagged []uint16 // the VLANs that leave without a tag
	Diverted []uint16 // the VLANs whose frames go to a VLAN device on the interface
}

// Make returns the plan for the ports that the config selects. After an error nothing is to be changed.
func Make(cfg Config, obs Observed, strict Strictness) (*Plan, error) {
	candidates := selectPorts(cfg, obs.Links)
	if mustHaveAll(cfg, obs, strict) && len(candidates) > fdb.MaxPorts {
		return nil, fmt.Errorf("%d ports were given, and the limit is %d", len(candidates), fdb.MaxPorts)
	}

	p, err := MakeOf(candidates, cfg, obs, strict)
	if err != nil {
		return nil, err
	}

	p.Warnings = append(p.Warnings, p.selectionWarnings(cfg, obs.Links)...)
	return p, nil
}

// mustHaveAll reports whether a new port that is Essential and cannot be had is an error.
func mustHaveAll(cfg Config, obs Observed, strict Strictness) bool {
	return strict == Strict && !cfg.Wait && !obs.Restart
}

// MakeOf is Make for the caller's own candidates, of which some may have a Refusal already.
func MakeOf(candidates []Port, cfg Config, obs Observed, strict Strictness) (*Plan, error) {
	if err := checkDatapathChange(cfg, obs); err != nil {
		return nil, err
	}

	obs.uppers = obs.Links.Uppers()
	admission := admission{cfg: cfg, obs: obs, mustHaveAll: mustHaveAll(cfg, obs, strict)}
	p := &Plan{Lost: lost(candidates, obs)}
	p.MakeLocal, p.LocalMAC = localNeeds(cfg, obs.Links)

	refusals, err := admission.admit(p, candidates)
	if err != nil {
		return nil, err
	}

	p.Path, err = choosePath(cfg, obs, p.Ports, admission.mustHaveAll)
	if err != nil {
		return nil, err
	}

	for i := range p.Ports {
		port := &p.Ports[i]
		port.Config.NoMLDCause = bridgeBehind(port.Link, obs.Links)
		port.BringUp = port.needsBringingUp(cfg, strict)
		port.setDatapathNeeds(cfg, obs, p.Path)
	}

	p.Warnings = p.warnings(cfg, obs, refusals)
	return p, nil
}

// bridgeBehind says why a port gets no MLD query, if it is a veth to another Linux bridge of this machine.
// The first query would have that bridge filter neighbour discovery, and a guest that answers none would lose IPv6.
func bridgeBehind(l netdev.Link, links netdev.Links) string {
	bridge := links[links[l.Peer].Master]
	if l.Kind != netdev.KindVeth || bridge.Kind != netdev.KindBridge {
		return ""
	}
	return fmt.Sprintf("an MLD query would make the Linux bridge %s behind it filter neighbour discovery", bridge.Name)
}
