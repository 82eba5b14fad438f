package reconcile

import (
	"fmt"
	"maps"
	"slices"

	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/plan"
	"snoopd/snoop"
)

// commit makes the plan the switch's, once every interface is ready for it. It fails only if the loop has stopped.
func (p *pass) commit() error {
	m := p.m
	p.announcePath()
	if err := p.connect(); err != nil {
		return err
	}

	m.cfg = p.cfg
	m.plan = p.want
	m.warnings = slices.Concat(p.want.Warnings, p.warnings)
	m.summary.Store(summarize(p.want))

	p.endFormerSwitches()
	p.settleReturned()

	for port, i := range p.claimedPorts() {
		i.stage = inService
		m.repair(port, i)
	}

	m.saveUndoRecords()
	return nil
}

// announcePath announces a change of the datapath.
func (p *pass) announcePath() {
	if path := p.want.Path; path.Name != p.m.plan.Path.Name && p.trigger != atStart {
		p.m.deps.Announce(snoop.EventDatapath, "", fmt.Sprintf("now %s: %s", path.Name, path.Reason))
	}
}

// connect gives the loop and the datapath the plan's ports, and takes the others away.
func (p *pass) connect() error {
	m := p.m
	wanted := portNames(p.want)

	var leaving []string
	for name := range m.ifaces {
		if !wanted[name] {
			leaving = append(leaving, name)
		}
	}
	if err := m.unplug(leaving, "the port was removed"); err != nil {
		return err
	}

	maps.DeleteFunc(m.slots, func(name string, _ *slot) bool { return !wanted[name] })
	m.addSlots(p.want)
	err := p.connectWanted()

	m.deps.Warn(m.release(leaving, LeaveNone)) // last, since it is slow
	return err
}

// connectWanted keeps this order: a port has its VLANs before its interface is plugged, and its interface before its link is up.
func (p *pass) connectWanted() error {
	m := p.m
	if err := m.deps.Loop.Configure(p.loopSetup()); err != nil {
		return err
	}
	p.steer()

	links := map[int]loop.Link{}
	for port, i := range p.claimedPorts() {
		if err := p.plug(port.Config.Name, i); err != nil {
			return err
		}
		links[i.slot.number] = loopLink(port)
	}

	return m.deps.Loop.SetLinks(links)
}

// loopSetup completes the loop's settings from the plan.
func (p *pass) loopSetup() loop.Setup {
	setup := p.cfg.Setup
	for _, port := range p.want.Ports {
		out := loop.Port{ID: p.m.slots[port.Config.Name].number, Config: port.Config}
		switch shared := port.Shared; {
		case shared != nil:
			out.Untagged = shared.Untagged
			out.Diverted = shared.Diverted
			out.Hairpin = shared.Hairpin
		case setup.VLANAware:
			out.Untagged = []uint16{port.Config.VLAN}
		}
		setup.Ports = append(setup.Ports, out)
	}

	p.m.deps.Layout.Adopt(p.want, &setup)
	return setup
}

// loopLink returns what the loop is to know of a port's interface.
func loopLink(port plan.Port) loop.Link {
	link := loop.Link{
		Present: true,
		Up:      port.Link.Up,
		MTU:     port.Link.MTU,
		MAC:     port.Link.MAC,
		Downs:   port.Link.Downs,

		Failovers: port.Link.Failovers,
	}

	if shared := port.Shared; shared != nil {
		link.Up = link.Up && shared.Blocked == ""
		link.Blocked = shared.Blocked
		link.Standby = shared.Standby
		link.AnySize = shared.ToStack
	}
	return link
}

// steer tells the kernel's programs which way frames take.
func (p *pass) steer() {
	m := p.m
	if m.deps.Programs == nil {
		return
	}

	s := datapath.Steering{XDP: p.want.Path.Name == plan.XDP}
	for _, port := range p.want.Ports {
		s.ViaTC = s.ViaTC.With(m.slots[port.Config.Name].number, port.ViaTC)
	}

	if s.XDP {
		p.traceXDP()
	}
	m.deps.Programs.Steer(s)
}

// traceXDP has failed XDP transmissions counted. Without that, only the plan's table of drivers keeps a port off XDP.
func (p *pass) traceXDP() {
	if err := p.m.deps.Programs.TraceXDP(); err != nil {
		p.warn("xdp_trace", fmt.Sprintf("frames that a driver fails to transmit for XDP are not counted as tx_error, "+
			"and its port is not moved to tc, since the kernel refused the tracer (%v); if frames are lost, use --datapath tc", err))
	}
}

// plug connects an interface to its port, in the loop and in the datapath.
func (p *pass) plug(name string, i *iface) error {
	if i.slot != nil {
		return nil
	}

	m := p.m
	slot := m.slots[name]
	inbox, err := m.deps.Loop.OpenInbox(slot.number)
	if err != nil {
		return err
	}

	i.slot = slot
	m.deps.Warn(i.endpoint.Plug(datapath.Binding{
		Port:   slot.number,
		Stats:  &slot.stats,
		Handle: inbox.Handle,
	}))

	if p.trigger != atStart {
		m.deps.Announce(snoop.EventLink, name, "the interface was taken as a port")
	}
	return nil
}

// unplug undoes plug for those of the ports' interfaces that are plugged.
func (m *Manager) unplug(names []string, cause string) error {
	var numbers []int
	var endpoints []datapath.Endpoint
	for _, name := range names {
		i := m.ifaces[name]
		if i.slot == nil {
			continue
		}

		i.endpoint.CollectOverruns(&i.slot.stats)
		numbers = append(numbers, i.slot.number)
		endpoints = append(endpoints, i.endpoint)
		i.slot = nil
	}
	if len(numbers) == 0 {
		return nil
	}

	err := m.deps.Loop.Unplug(numbers, cause)
	for n, endpoint := range endpoints {
		m.deps.Warn(endpoint.Unplug(numbers[n]))
	}
	return err
}
