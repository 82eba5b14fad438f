package reconcile

import (
	"errors"
	"iter"
	"slices"

	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/snoop"
)

// trigger is why a pass runs. It decides what becomes of a new port that is named exactly and cannot be had.
type trigger int

const (
	atStart    trigger = iota // such a port fails the pass, but for --wait and a hitless restart
	inReload                  // such a port fails the pass, but for --wait
	afterEvent                // such a port is a warning; a review counts as an event
)

func (t trigger) strictness() plan.Strictness {
	if t == afterEvent {
		return plan.Lenient
	}
	return plan.Strict
}

// pass is one run of observe, plan and apply. It lasts while the manager's lock is held.
type pass struct {
	m        *Manager
	trigger  trigger
	cfg      Config
	previous PreviousRun // zero but at the start

	links    netdev.Links    // observed anew before each step
	want     *plan.Plan      // made from those
	warnings []snoop.Warning // beyond those of the plan

	// What the steps have done, beyond the stage of each interface.
	madeLocal   bool
	gaveUpLocal bool
	preloaded   bool
	triedXDP    map[*iface]bool
}

func newPass(m *Manager, why trigger, cfg Config) *pass {
	return &pass{m: m, trigger: why, cfg: cfg, triedXDP: map[*iface]bool{}}
}

func (p *pass) run() error {
	err := p.prepare()
	p.m.unfinished = err != nil || p.gaveUpLocal
	if err != nil {
		return errors.Join(err, p.rollBack())
	}
	return p.commit()
}

// warn has the status show a warning, from this pass's commit until the next one. It ignores a key that it has already.
func (p *pass) warn(key, text string) {
	if !slices.ContainsFunc(p.warnings, func(w snoop.Warning) bool { return w.Key == key }) {
		p.warnings = append(p.warnings, snoop.Warning{Key: key, Text: text})
	}
}

// prepare takes steps until the interfaces are ready for the plan.
// It plans anew after each, since a step may fail on a port, or show what a driver can do.
func (p *pass) prepare() error {
	if _, err := p.m.deps.Links.CatchUp(); err != nil {
		return err
	}
	p.focus()

	if p.trigger != afterEvent { // the operator may have made an interface whose event has not arrived
		if err := p.m.deps.Links.Refresh(); err != nil {
			return err
		}
	}

	for {
		if err := p.makePlan(); err != nil {
			return err
		}

		acted, err := p.takeStep()
		if err != nil {
			return err
		}
		if !acted {
			return nil
		}
	}
}

// focus leaves out the links that cannot concern the switch, from this pass's plans and from the events that start the next.
func (p *pass) focus() {
	m := p.m
	claimed := map[int]bool{}
	for _, i := range m.ifaces {
		claimed[i.link.Index] = true
	}

	concerns := p.cfg.Plan.Concerns()
	m.deps.Links.Focus(func(l *netdev.Link) bool { return claimed[l.Index] || concerns(l) || m.mayHaveReturned(l) })
}

func (p *pass) makePlan() error {
	m := p.m
	links, err := m.deps.Links.Observe()
	if err != nil {
		return err
	}

	p.links = links
	obs := plan.Observed{
		Machine:   m.machine,
		Links:     links,
		Ports:     portNames(m.plan),
		Attached:  map[string]plan.Attachment{},
		Failures:  m.failures,
		Path:      m.plan.Path,
		Asked:     m.cfg.Plan.Datapath,
		Restart:   p.previous.Exists,
		Inherited: p.previous.Interfaces,
	}
	for name, i := range m.ifaces {
		if revision := links[i.link.Index].Revision; revision != i.inspection.revision || !i.inspection.current {
			m.deps.Warn(i.inspect(revision))
		}
		obs.Attached[name] = i.forPlan()
	}

	p.want, err = m.deps.Layout.Plan(p.cfg.Plan, obs, p.trigger.strictness())
	return err
}

func portNames(of *plan.Plan) map[string]bool {
	names := make(map[string]bool, len(of.Ports))
	for _, port := range of.Ports {
		names[port.Config.Name] = true
	}
	return names
}

// claimedPorts yields each wanted port that has an interface, and that interface.
func (p *pass) claimedPorts() iter.Seq2[plan.Port, *iface] {
	return func(yield func(plan.Port, *iface) bool) {
		for _, port := range p.want.Ports {
			i := p.m.ifaces[port.Config.Name]
			if i != nil && !yield(port, i) {
				return
			}
		}
	}
}

// rollBack undoes the steps of a pass that failed. The interfaces that the start has plugged by then are left to Close.
func (p *pass) rollBack() error {
	p.rollBackXDP()

	var unplugged []string
	for name, i := range p.m.ifaces {
		if i.slot == nil {
			unplugged = append(unplugged, name)
		}
	}
	err := p.m.release(unplugged, LeaveInherited)

	if p.madeLocal {
		err = errors.Join(err, p.m.deps.System.RemoveLocal(p.cfg.Plan.Local))
	}
	return err
}

// rollBackXDP undoes a move to xdp that did not come about. A switch that
// is on xdp already keeps its programs, since detaching one resets many NICs.
func (p *pass) rollBackXDP() {
	m := p.m
	if m.plan.Path.Name == plan.XDP {
		return
	}

	for _, i := range m.ifaces {
		if p.triedXDP[i] && !i.isInherited(m.deps.Persistent) {
			m.deps.Warn(i.leaveXDP())
		}
	}
}
