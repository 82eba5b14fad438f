package ports

import (
	"fmt"
	"maps"

	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// commit makes a plan the switch's, once every interface is ready for it.
func (m *Manager) commit(p *pass, want *plan.Plan) error {
	if want.Path.Name != m.plan.Path.Name && !p.starting {
		m.Events.Announce(snoop.EventDatapath, "", fmt.Sprintf("now %s: %s", want.Path.Name, want.Path.Reason))
	}
	if err := m.connect(p, want); err != nil {
		return err
	}
	m.cfg, m.plan = p.cfg, want
	refusals := map[string]string{}
	for _, port := range want.Ports {
		if port.Refusal != nil {
			refusals[port.Config.Name] = port.Refusal.Error()
		}
	}
	m.refusals.Store(&refusals)
	for port, i := range m.heldPorts(want) {
		i.settled = true
		m.tend(port, i, want)
	}
	m.keepNotes()
	return nil
}

func (m *Manager) keepNotes() {
	notes := netdev.Notes{}
	for _, i := range m.held {
		notes[i.Link.Index] = i.Hook.Note.String()
	}
	if m.notes == nil || !maps.Equal(notes, m.notes) {
		m.notes = notes
		m.KeepNotes(notes)
	}
}

// connect gives the loop and the datapath the plan's ports. A port has its VLANs
// before its interface is plugged, and its interface before its link is up.
func (m *Manager) connect(p *pass, want *plan.Plan) error {
	wanted := map[string]bool{}
	for _, port := range want.Ports {
		wanted[port.Config.Name] = true
	}
	var leaving []string
	for name := range m.held {
		if !wanted[name] {
			leaving = append(leaving, name)
		}
	}
	if err := m.unplug(leaving, "the port was removed"); err != nil {
		return err
	}
	defer func() { m.Events.Complain(m.release(leaving, LeaveNone)) }() // last, since it is slow
	maps.DeleteFunc(m.ports, func(name string, _ *port) bool { return !wanted[name] })
	m.number(want)

	setup := p.cfg.Setup
	for _, port := range want.Ports {
		setup.Ports = append(setup.Ports, loop.Port{ID: m.ports[port.Config.Name].id, Config: port.Config})
	}
	if err := m.Loop.Configure(setup); err != nil {
		return err
	}
	m.steer(want)
	links := map[int]loop.Link{}
	for port, i := range m.heldPorts(want) {
		if err := m.plug(p, port.Config.Name, i); err != nil {
			return err
		}
		l := port.Link
		links[m.ports[port.Config.Name].id] = loop.Link{Present: true, Up: l.Up, MTU: l.MTU, MAC: l.MAC, Downs: l.Downs}
	}
	return m.Loop.SetLinks(links)
}

// number gives each new port the lowest number that is free.
func (m *Manager) number(want *plan.Plan) {
	if len(m.ports) == len(want.Ports) {
		return
	}
	var used fdb.PortSet
	for _, p := range m.ports {
		used = used.With(p.id, true)
	}
	counted, id := m.counted(), 0
	for _, wanted := range want.Ports {
		if m.ports[wanted.Config.Name] != nil {
			continue
		}
		for used.Has(id) {
			id++
		}
		m.ports[wanted.Config.Name], used = &port{id: id, base: counted[id]}, used.With(id, true)
	}
}

func (m *Manager) steer(want *plan.Plan) {
	var viaTC fdb.PortSet
	for _, port := range want.Ports {
		viaTC = viaTC.With(m.ports[port.Config.Name].id, port.ViaTC)
	}
	m.Datapath.Steer(want.Path.Name == plan.XDP, viaTC)
}

func (m *Manager) plug(p *pass, name string, i *iface) error {
	if i.plugged {
		return nil
	}
	port := m.ports[name]
	inbox, err := m.Loop.OpenInbox(port.id)
	if err != nil {
		return err
	}
	i.plugged = true
	m.Events.Complain(m.Datapath.Plug(datapath.Binding{Port: port.id, Wire: i.wire, Stats: &port.stats, Judge: inbox.Judge}))
	if !p.starting {
		m.Events.Announce(snoop.EventLink, name, "the interface was taken as a port")
	}
	return nil
}

// unplug takes those of the ports' interfaces that are plugged off the loop and the datapath.
func (m *Manager) unplug(names []string, cause string) error {
	var ids []int
	for _, name := range names {
		if i := m.held[name]; i.plugged {
			i.plugged = false
			i.wire.CollectOverruns(&m.ports[name].stats)
			ids = append(ids, m.ports[name].id)
		}
	}
	if len(ids) == 0 {
		return nil
	}
	err := m.Loop.Unplug(ids, cause)
	for _, id := range ids {
		m.Events.Complain(m.Datapath.Unplug(id))
	}
	return err
}
