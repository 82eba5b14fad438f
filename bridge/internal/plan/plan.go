// Package plan decides what is wanted of the interfaces: which are ports, on which
// datapath, and why not the others. It is one pure function, Make, of the config
// and of what is observed. It owns nothing, and any goroutine may call it.
package plan

import (
	"net"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/firewall"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/netdev"
	"snoopd/snoop"
)

// Observed is the state of the interfaces, and of the switch on them.
type Observed struct {
	Box   netdev.Machine
	Links netdev.Links
	// These are of the bridge that the config names. Permanent is what its multicast table held.
	Bridge    linuxbridge.Bridge
	Permanent []linuxbridge.GroupEntry
	Firewall  firewall.Rules
	// Ports names the ports that the switch has.
	Ports map[string]bool
	// Held is the interfaces that it has taken, by port name.
	Held map[string]Held
	// Failures is why interfaces could not be taken when that was last tried.
	Failures map[Attempt]error
	// Path is the datapath in use, and Asked the setting that it was picked under.
	// Asked is empty at the start, when Path only tells the kernel from AF_PACKET.
	Path  Path
	Asked Datapath
	// Restart says that a hitless switch is starting again, and Inherited has the interfaces that it left, by index.
	Restart   bool
	Inherited map[int]attach.Leftover
}

// Attempt names an interface for as long as trying it again would be the same try.
type Attempt struct {
	Index int
	Name  string
}

// Held is what is known of an interface that the switch has taken.
type Held struct {
	Index  int
	Name   string // of the interface, when it was taken
	Master int    // likewise
	New    bool   // it does not carry frames yet

	Addresses []netdev.Address // when it was taken

	attach.Condition
	XDP        bool  // this process's program is attached
	XDPMTU     int   // the MTU at which it last was
	XDPFailure error // why it could not be
	XDPDrops   bool  // the driver has gone on failing to transmit XDP frames
	Troubles   []string
}

// Strictness says what becomes of a new port that is named exactly and cannot be had.
type Strictness bool

const (
	// Lenient leaves it out with a warning, as after a link event.
	Lenient Strictness = false
	// Strict makes the plan fail, as at the start and in a reload, but for Config.Wait and a hitless restart.
	Strict Strictness = true
)

// Plan is what is wanted.
type Plan struct {
	Ports []Port // in the order shown
	Lost  []Loss // by port name
	// MakeLocal asks for the local interface, and LocalMAC for that address on the one that exists.
	MakeLocal bool
	LocalMAC  net.HardwareAddr
	Path      Path
	Bridge    *Bridging // nil for a switch of its own
	Warnings  []snoop.Warning
}

// Loss is a port whose interface is to be let go.
type Loss struct{ Port, Cause string }

// Port is a place on the switch.
type Port struct {
	Config snoop.PortConfig
	// Link is the interface to switch on. It does not exist if the port is to have none.
	Link   netdev.Link
	Local  bool
	Member *Member // nil for a switch of its own
	// Refusal says why it has no interface.
	Refusal error
	BringUp bool
	// Offloads must be off for any datapath, and XDPOffloads too for the one that is planned.
	Offloads, XDPOffloads []string
	// XDP says that our program belongs on it, and ViaTC that XDP must leave its frames, in and out, to tc.
	XDP, ViaTC bool
	// DetachAtMTU, if not 0, is an MTU that it must have for the moment in which the program is taken off.
	DetachAtMTU int

	required bool   // named exactly
	twin     string // another port that names the same interface
	held     Held   // as it is, or will be at first
}

// Make judges all ports. Its error leaves nothing to do.
func Make(cfg Config, obs Observed, strict Strictness) (*Plan, error) {
	if err := checkDatapathChange(cfg, obs); err != nil {
		return nil, err
	}
	j := judge{cfg: cfg, obs: obs, mustHaveAll: bool(strict) && !cfg.Wait && !obs.Restart}
	candidates, err := j.candidates()
	if err != nil {
		return nil, err
	}
	p := &Plan{Lost: lost(candidates, obs)}
	p.MakeLocal, p.LocalMAC = localNeeds(cfg, obs.Links)
	ports, refusals, err := j.admit(candidates, p)
	if err != nil {
		return nil, err
	}
	p.Ports = ports
	p.Path, err = choosePath(cfg, obs, p.Ports, j.mustHaveAll)
	if err != nil {
		return nil, err
	}
	for i := range p.Ports {
		port := &p.Ports[i]
		// Only once, so that an operator can still set a port down.
		isDue := port.held.New || bool(strict)
		port.BringUp = cfg.Up && cfg.Bridge == "" && port.required && port.Link.Exists() && !port.Link.Enabled && isDue
		port.fit(cfg, obs, p.Path)
	}
	if cfg.Bridge != "" {
		p.Bridge = p.bridging(cfg, obs, candidates)
		p.Ports = append(p.Ports[1:], p.Ports[0]) // the box is shown last, as a local interface is
	}
	p.Warnings = p.warnings(cfg, obs, refusals)
	return p, nil
}
