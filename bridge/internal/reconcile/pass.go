package reconcile

import (
	"errors"
	"fmt"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
)

// pass is one run of observe, plan and apply.
type pass struct {
	cfg      Config
	strict   plan.Strictness
	starting bool
	legacy   Legacy

	madeLocal, restored bool
	triedXDP            map[*iface]bool
}

// A step does what is left to do of one thing that a plan wants, and reports
// whether there was any. It changes nothing that a failed pass cannot take back.
type step func(*pass, *plan.Plan) (acted bool, err error)

// reconcile takes one step at a time, and plans anew after each, since a step
// may fail or bring something to light. When none is left, it commits.
func (m *Manager) reconcile(p *pass) error {
	p.triedXDP = map[*iface]bool{}
	want, err := m.approach(p)
	if err != nil {
		return errors.Join(err, m.abandon(p))
	}
	return m.commit(p, want)
}

func (m *Manager) approach(p *pass) (want *plan.Plan, err error) {
	err = m.Watcher.CatchUp()
	if err == nil && p.strict == plan.Strict {
		err = m.Watcher.Refresh()
	}
	for acted := true; acted && err == nil; {
		want, err = m.makePlan(p)
		if err == nil {
			acted, err = m.nextStep(p, want)
		}
	}
	return want, err
}

func (m *Manager) nextStep(p *pass, want *plan.Plan) (acted bool, err error) {
	for _, step := range []step{m.retire, m.hold, m.makeLocal, m.open, m.preload, m.attachBridge, m.attach, m.attachXDP} {
		acted, err = step(p, want)
		if acted || err != nil {
			break
		}
	}
	return acted, err
}

func (m *Manager) makePlan(p *pass) (*plan.Plan, error) {
	links, err := m.Watcher.Observe()
	if err != nil {
		return nil, err
	}
	obs := plan.Observed{
		Links: links, Ports: map[string]bool{}, Held: map[string]plan.Held{}, Failures: m.failures,
		Box: m.box, Path: m.plan.Path, Asked: m.cfg.Plan.Datapath, Restart: p.legacy.Restart, Inherited: p.legacy.Interfaces,
	}
	for _, port := range m.plan.Ports {
		obs.Ports[port.Config.Name] = true
	}
	for name, i := range m.held {
		obs.Held[name] = m.observe(i)
	}
	if err := m.observeBridge(p.cfg.Plan, &obs); err != nil {
		return nil, err
	}
	return plan.Make(p.cfg.Plan, obs, p.strict)
}

// retire lets go of interfaces that vanished, changed their name or gained a master.
func (m *Manager) retire(_ *pass, want *plan.Plan) (bool, error) {
	if len(want.Lost) == 0 {
		return false, nil
	}
	var names []string
	var err error
	for _, loss := range want.Lost {
		names, err = append(names, loss.Port), errors.Join(err, m.unplug([]string{loss.Port}, loss.Cause))
	}
	m.Events.Complain(m.release(names, LeaveNone))
	return true, err
}

// hold claims the new interfaces, which changes nothing on them.
func (m *Manager) hold(p *pass, want *plan.Plan) (acted bool, _ error) {
	for _, port := range want.Ports {
		name := port.Config.Name
		if !port.Link.Exists() || m.held[name] != nil {
			continue
		}
		acted = true
		held, err := attach.Hold(port.Link, port.Local, p.legacy.Notes)
		switch {
		case errors.Is(err, attach.ErrInUse):
			m.fail(port, fmt.Errorf("port %s is already in use by another snoopd; stop that one first", name))
		case err != nil:
			m.fail(port, fmt.Errorf("port %s: %w", name, err))
		default:
			m.held[name] = &iface{Held: held, inherited: held.FormerOwner != ""}
		}
	}
	return acted, nil
}

// fail leaves it to the next plan what becomes of a port that could not be taken.
func (m *Manager) fail(port plan.Port, err error) {
	m.failures[plan.Attempt{Index: port.Link.Index, Name: port.Link.Name}] = err
	if name := port.Config.Name; m.held[name] != nil {
		m.Events.Complain(m.release([]string{name}, LeaveInherited))
	}
}

func (m *Manager) makeLocal(p *pass, want *plan.Plan) (bool, error) {
	if !want.MakeLocal {
		return false, nil
	}
	if p.madeLocal {
		return false, fmt.Errorf("the local interface %s was removed as soon as it was made", p.cfg.Plan.Local)
	}
	name, mac := p.cfg.Plan.Local, p.cfg.Plan.LocalMAC
	if mac == nil {
		mac = netdev.StableMAC(name)
	}
	if err := attach.MakeLocal(name, mac); err != nil {
		return false, err
	}
	p.madeLocal = true
	return true, m.Watcher.Refresh()
}

// heldPorts yields the wanted ports that have an interface.
func (m *Manager) heldPorts(want *plan.Plan) func(func(plan.Port, *iface) bool) {
	return func(yield func(plan.Port, *iface) bool) {
		for _, port := range want.Ports {
			if i := m.held[port.Config.Name]; i != nil && !yield(port, i) {
				return
			}
		}
	}
}

func (m *Manager) open(_ *pass, want *plan.Plan) (acted bool, _ error) {
	for port, i := range m.heldPorts(want) {
		if i.wire != nil {
			continue
		}
		acted = true
		wire, err := m.Datapath.Open(i.Held)
		if err != nil {
			m.fail(port, fmt.Errorf("port %s: %w", port.Config.Name, err))
		}
		i.wire = wire
	}
	return acted, nil
}

// preload fills the tables at the start, before any program is attached.
func (m *Manager) preload(p *pass, want *plan.Plan) (bool, error) {
	if !p.starting || p.restored {
		return false, nil
	}
	if err := m.connect(p, want); err != nil {
		return false, err
	}
	owners := map[string]string{}
	for name, i := range m.held {
		owners[name] = i.FormerOwner
	}
	p.legacy.Restore(owners)
	p.restored = true
	return true, nil
}

// attach takes the new interfaces' frames. Until they are plugged, those are dropped, or left to a Linux bridge.
func (m *Manager) attach(p *pass, want *plan.Plan) (acted bool, _ error) {
	for port, i := range m.heldPorts(want) {
		if i.touched {
			continue
		}
		acted = true
		if err := m.attachOne(p, port, i); err != nil {
			return true, err
		}
	}
	return acted, nil
}

// attachOne returns only an error that fails the pass.
func (m *Manager) attachOne(p *pass, port plan.Port, i *iface) error {
	i.touched, i.inspected = true, false
	err := m.Datapath.Attach(i.Held, datapath.Base)
	isNeeded := port.Member == nil || port.Member.Box
	if err != nil && isNeeded && p.starting && !p.cfg.Plan.Wait && !p.legacy.Restart {
		return err
	}
	if err != nil {
		m.Events.Complain(m.unplug([]string{port.Config.Name}, "the interface could not be taken"))
		m.fail(port, err)
		return nil
	}
	i.inherited = i.inherited && m.Persistent
	i.unmended = i.turnOff(port.Offloads)
	return nil
}

// attachXDP stops at the first failure, after which the plan may want XDP on no more ports.
func (m *Manager) attachXDP(p *pass, want *plan.Plan) (acted bool, _ error) {
	for port, i := range m.heldPorts(want) {
		if p.triedXDP[i] || !port.XDP || i.xdp {
			continue
		}
		acted = true
		err := i.TurnOff(port.XDPOffloads)
		if err != nil {
			err = fmt.Errorf("%s would hide VLAN tags from XDP: %w", i.Link.Name, err)
		} else {
			err = m.Datapath.Attach(i.Held, datapath.XDP)
		}
		p.triedXDP[i], i.inspected = true, false
		i.xdp, i.xdpFailure = err == nil, err
		if err != nil {
			break
		}
		i.xdpMTU = port.Link.MTU
	}
	if !acted {
		return false, nil
	}
	return true, m.Watcher.Refresh() // some drivers tell what they can do only now
}

// undoXDP takes back a move to xdp that did not come about. A switch that is
// already on xdp keeps its programs, since detaching one resets many NICs.
func (m *Manager) undoXDP(p *pass) {
	if m.plan.Path.Name == plan.XDP {
		return
	}
	for _, i := range m.held {
		if p.triedXDP[i] && !i.inherited {
			m.Events.Complain(i.leaveXDP())
		}
	}
}

// abandon takes back a pass that failed. What is plugged by then is left to Close.
func (m *Manager) abandon(p *pass) error {
	m.undoXDP(p)
	var unplugged []string
	for name, i := range m.held {
		if !i.plugged {
			unplugged = append(unplugged, name)
		}
	}
	err := m.release(unplugged, LeaveInherited)
	if p.madeLocal {
		err = errors.Join(err, attach.RemoveLocal(p.cfg.Plan.Local))
	}
	return err
}
