// Package plan decides what is wanted of the interfaces: which are ports, on which
// datapath, and why not the others. It is one pure function, Make, of the config
// and of what is observed. It owns nothing, and any goroutine may call it.
package plan

import (
	"net"

	"snoopd/bridge/internal/netdev"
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
	Bridge   *Bridging // nil for a switch of its own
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

	Local   bool    // the port is the switch's end of the local interface
	Member  *Member // nil for a switch of its own
	BringUp bool

	Offloads    []string // to turn off on any datapath
	XDPOffloads []string // to turn off for the xdp datapath

	XDP   bool // snoopd's XDP program belongs on the interface
	ViaTC bool // XDP must leave the port's frames, in and out, to tc
	// DetachAtMTU, if not 0, is the MTU that the interface must have while the XDP program is taken off.
	DetachAtMTU int

	required   bool       // the config names it exactly
	sameLinkAs string     // another port that names the same interface
	attached   Attachment // the interface as it is attached, or will be at first
}

// Make returns the plan for all ports. After an error nothing is to be changed.
func Make(cfg Config, obs Observed, strict Strictness) (*Plan, error) {
	if err := checkDatapathChange(cfg, obs); err != nil {
		return nil, err
	}

	mustHaveAll := strict == Strict && !cfg.Wait && !obs.Restart
	admission := admission{cfg: cfg, obs: obs, mustHaveAll: mustHaveAll}
	candidates, err := admission.candidates()
	if err != nil {
		return nil, err
	}

	p := &Plan{Lost: lost(candidates, obs)}
	p.MakeLocal, p.LocalMAC = localNeeds(cfg, obs.Links)

	refusals, err := admission.admit(p, candidates)
	if err != nil {
		return nil, err
	}

	p.Path, err = choosePath(cfg, obs, p.Ports, mustHaveAll)
	if err != nil {
		return nil, err
	}

	for i := range p.Ports {
		port := &p.Ports[i]
		port.BringUp = port.needsBringingUp(cfg, strict)
		port.setDatapathNeeds(cfg, obs, p.Path)
	}

	if cfg.Bridge != "" {
		p.Bridge = p.bridging(cfg, obs, candidates)
		p.Ports = append(p.Ports[1:], p.Ports[0]) // the bridge device is shown last, as a local interface is
	}

	p.Warnings = p.warnings(cfg, obs, refusals)
	return p, nil
}
