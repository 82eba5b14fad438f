// Package plan decides what is wanted of the interfaces: which are ports, on which
// datapath, and why not the others. It is one pure function, Make, of the config
// and of what is observed. It owns nothing, and any goroutine may call it.
package plan

import (
	"fmt"

	"snoopd/bridge/internal/netdev"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Observed is the state of the interfaces, and of the switch on them.
type Observed struct {
	Links netdev.Links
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
}

// Attempt names an interface for as long as trying it again would be the same try.
type Attempt struct {
	Index int
	Name  string
}

// Held is what is known of an interface that the switch has taken.
type Held struct {
	Index int
	Name  string // of the interface, when it was taken
	New   bool   // it does not carry frames yet

	XDP        bool  // our program is attached
	ForeignXDP bool  // another's is
	XDPFailure error // attaching ours has just failed
	Troubles   []string
}

// Strictness says what becomes of a new port that is named exactly and cannot be had.
type Strictness bool

const (
	// Lenient leaves it out with a warning, as after a link event.
	Lenient Strictness = false
	// Strict makes the plan fail, as at the start and in a reload.
	Strict Strictness = true
)

// Plan is what is wanted.
type Plan struct {
	Ports []Port // in the order shown
	// Lost names the ports whose interface vanished or changed its name.
	Lost      []string
	MakeLocal bool
	Path      Path
	Warnings  []snoop.Warning
}

// Port is a place on the switch.
type Port struct {
	Config snoop.PortConfig
	// Link is the interface to switch on. It does not exist if the port is to have none.
	Link  netdev.Link
	Local bool
	// Offloads must be off for any datapath, and XDPOffloads too for XDP.
	Offloads, XDPOffloads []string
	// XDP says that our program belongs on it, and ViaTC that XDP must not send to it.
	XDP, ViaTC bool

	required bool // named exactly
	held     Held // as it is, or will be at first
}

// Make judges all ports. Its error leaves nothing to do.
func Make(cfg Config, obs Observed, strict Strictness) (*Plan, error) {
	if err := checkDatapathChange(cfg, obs); err != nil {
		return nil, err
	}
	p, candidates := &Plan{}, selectPorts(cfg, obs.Links)
	if strict {
		var err error
		p.MakeLocal, err = needsLocal(cfg, obs.Links)
		if err != nil {
			return nil, err
		}
		if len(candidates) > fdb.MaxPorts {
			return nil, fmt.Errorf("%d ports were given, and the limit is %d", len(candidates), fdb.MaxPorts)
		}
	}
	p.Lost = lost(obs)
	refusals, err := p.admit(candidates, cfg, obs, strict)
	if err != nil {
		return nil, err
	}
	p.Path, err = choosePath(cfg, obs, p.Ports)
	if err != nil {
		return nil, err
	}
	for i := range p.Ports {
		p.Ports[i].fit(p.Path)
	}
	p.Warnings = p.warnings(cfg, refusals)
	return p, nil
}

// admit adds the candidates that can be ports, and returns why not the others, by name.
func (p *Plan) admit(candidates []Port, cfg Config, obs Observed, strict Strictness) (map[string]error, error) {
	refusals, room := map[string]error{}, fdb.MaxPorts
	for _, c := range candidates {
		if obs.Ports[c.Config.Name] {
			room--
		}
	}
	for _, c := range candidates {
		name := c.Config.Name
		isNew := !obs.Ports[name]
		var refusal error
		held, isHeld := obs.Held[name]
		switch {
		case isHeld && held.isStill(obs.Links):
			c.held = held
		case c.Local && p.MakeLocal:
		case isNew && room == 0 && c.Link.Exists():
			refusal = fmt.Errorf("port %s is past the limit of %d ports", name, fdb.MaxPorts)
		default:
			c.held = Held{New: true}
			refusal = judge(c, cfg, obs)
		}
		if refusal != nil && isNew && c.required && bool(strict) {
			return nil, refusal
		}
		if refusal != nil && c.Link.Exists() {
			refusals[name] = refusal
			c.Link = netdev.Link{}
		}
		if refusal != nil && isNew {
			continue
		}
		if isNew {
			room--
		}
		p.Ports = append(p.Ports, c)
	}
	return refusals, nil
}

// judge says why an interface cannot be taken, if it cannot.
func judge(c Port, cfg Config, obs Observed) error {
	l, name := c.Link, c.Config.Name
	switch {
	case !l.Exists():
		return fmt.Errorf("port %s does not exist; `ip link` lists the interfaces", name)
	case !l.Ethernet:
		return fmt.Errorf("port %s is not an Ethernet interface", name)
	case l.Master != 0:
		return fmt.Errorf("port %s belongs to %s; release it with `ip link set %s nomaster`", name, obs.Links[l.Master].Name, name)
	case l.Address.IsValid() && !cfg.Force:
		return fmt.Errorf("port %s has the address %v, and taking it would cut the box off there; "+
			"move the address to a --local interface, or use --force", name, l.Address)
	}
	return obs.Failures[Attempt{Index: l.Index, Name: l.Name}]
}
