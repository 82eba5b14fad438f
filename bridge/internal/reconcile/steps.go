package reconcile

import (
	"errors"
	"fmt"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
)

// A step does what is left to do of one thing that the plan wants, and reports whether there was any.
// An error fails the pass. A failure on one port is no error: the step calls giveUp, and the next plan decides.
type step func(*pass) (acted bool, err error)

// steps is in the order in which they are taken. But for releaseLost, none changes what a rollback cannot undo.
var steps = []step{
	(*pass).releaseLost,
	(*pass).claim,
	(*pass).makeLocal,
	(*pass).open,
	(*pass).preload,
	(*pass).attach,
	(*pass).attachXDP,
}

// takeStep takes the first step that has something to do.
func (p *pass) takeStep() (acted bool, _ error) {
	for _, step := range steps {
		acted, err := step(p)
		if acted || err != nil {
			return acted, err
		}
	}
	return false, nil
}

// giveUp records why a port's interface could not be taken, and undoes what was done to it.
func (p *pass) giveUp(port plan.Port, cause error) {
	m := p.m
	m.failures[plan.Attempt{Index: port.Link.Index, Name: port.Link.Name}] = cause

	if name := port.Config.Name; m.ifaces[name] != nil {
		m.deps.Warn(m.release([]string{name}, LeaveInherited))
	}
}

// releaseLost releases the interfaces that have vanished, changed their name or changed their master.
func (p *pass) releaseLost() (acted bool, _ error) {
	if len(p.want.Lost) == 0 {
		return false, nil
	}

	var names []string
	var errs []error
	for _, loss := range p.want.Lost {
		names = append(names, loss.Port)
		errs = append(errs, p.m.unplug([]string{loss.Port}, loss.Cause))
	}

	p.m.deps.Warn(p.m.release(names, LeaveNone))
	return true, errors.Join(errs...)
}

// claim claims the new interfaces, which changes nothing on them.
func (p *pass) claim() (acted bool, _ error) {
	for _, port := range p.want.Ports {
		name := port.Config.Name
		if !port.Link.Exists() || p.m.ifaces[name] != nil {
			continue
		}
		acted = true

		taken, err := p.m.deps.System.Claim(port.Link, port.Local, p.m.departed)
		switch {
		case errors.Is(err, attach.ErrInUse):
			p.giveUp(port, fmt.Errorf("port %s is already in use by another snoopd; stop that one first", name))
		case err != nil:
			p.giveUp(port, fmt.Errorf("port %s: %w", name, err))
		default:
			p.m.ifaces[name] = &iface{Interface: taken, link: port.Link, stage: claimed}
		}
	}
	return acted, nil
}

// makeLocal makes the local interface. The next plan has it as a new interface.
// After an event a failure is only a warning, so that the pass still serves the other ports.
func (p *pass) makeLocal() (acted bool, _ error) {
	if !p.want.MakeLocal || p.gaveUpLocal {
		return false, nil
	}

	if err := p.makeLocalOnce(); err != nil {
		if p.trigger != afterEvent {
			return false, err
		}

		p.gaveUpLocal = true
		p.warn("local", "not switching: "+err.Error())
		return false, nil
	}

	return true, p.m.deps.Links.Refresh()
}

func (p *pass) makeLocalOnce() error {
	name := p.cfg.Plan.Local
	if p.madeLocal {
		return fmt.Errorf("the local interface %s was removed as soon as it was made", name)
	}

	mac := p.cfg.Plan.LocalMAC
	if mac == nil {
		mac = netdev.StableMAC(name)
	}
	if err := p.m.deps.System.MakeLocal(name, mac); err != nil {
		return err
	}

	p.madeLocal = true
	return nil
}

// open opens the new interfaces' sockets.
func (p *pass) open() (acted bool, _ error) {
	for port, i := range p.claimedPorts() {
		if i.stage != claimed {
			continue
		}
		acted = true

		endpoint, err := i.Open()
		if err != nil {
			p.giveUp(port, fmt.Errorf("port %s: %w", port.Config.Name, err))
			continue
		}

		i.endpoint = endpoint
		i.stage = opened
	}
	return acted, nil
}

// preload plugs the ports and fills the tables at the start, before any program is attached.
func (p *pass) preload() (acted bool, _ error) {
	if p.trigger != atStart || p.preloaded {
		return false, nil
	}

	if err := p.connect(); err != nil {
		return false, err
	}
	p.preloaded = true

	if p.previous.Restore != nil {
		owners := map[string]string{}
		for name, i := range p.m.ifaces {
			owners[name] = i.FormerOwner()
		}
		p.previous.Restore(owners)
	}
	return true, nil
}

// attach takes the new interfaces' frames.
func (p *pass) attach() (acted bool, _ error) {
	for port, i := range p.claimedPorts() {
		if i.stage != opened {
			continue
		}
		acted = true

		if err := p.attachTo(port, i); err != nil {
			return true, err
		}
	}
	return acted, nil
}

// attachTo returns only an error that fails the pass.
func (p *pass) attachTo(port plan.Port, i *iface) error {
	i.stage = attaching
	i.inspection.current = false

	if err := i.endpoint.Attach(); err != nil {
		if p.failsStart(port) {
			return err
		}

		p.m.deps.Warn(p.m.unplug([]string{port.Config.Name}, "the interface could not be taken"))
		p.giveUp(port, err)
		return nil
	}

	i.stage = attached
	i.repair.failure = i.turnOff(port.Offloads)
	return nil
}

// failsStart reports whether a failure to attach to the port ends the start, whose caller may then try another datapath.
// A Linux bridge's member is not worth that, and --wait and a hitless restart go on with whichever ports they can have.
func (p *pass) failsStart(port plan.Port) bool {
	isMember := port.Shared != nil && !port.Shared.ToStack
	return p.trigger == atStart && !isMember && !p.cfg.Plan.Wait && !p.previous.Exists
}

// attachXDP attaches the XDP program. It stops at the first failure, after which the plan may want XDP on no more ports.
func (p *pass) attachXDP() (acted bool, _ error) {
	for port, i := range p.claimedPorts() {
		if !port.XDP || i.xdp.attached || p.triedXDP[i] {
			continue
		}
		acted = true

		p.triedXDP[i] = true
		i.xdp.failure = i.enterXDP(port)
		if i.xdp.failure != nil {
			break
		}
	}
	if !acted {
		return false, nil
	}

	return true, p.m.deps.Links.Refresh() // some drivers tell what they can do only once a program is attached
}
