package reconcile

import (
	"fmt"
	"maps"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// commit makes a plan the switch's, once every interface is ready for it.
func (m *Manager) commit(p *pass, want *plan.Plan) error {
	if want.Path.Name != m.plan.Path.Name && !p.starting {
		m.Events.Announce(snoop.EventDatapath, "", fmt.Sprintf("now %s: %s", want.Path.Name, want.Path.Reason))
	}
	if was, is := m.plan.Bridge, want.Bridge; was != nil && was.Mode != is.Mode {
		m.Events.Announce(snoop.EventDatapath, "", fmt.Sprintf("the bridge mode is now %s: %s", is.Mode, is.Reason))
	}
	if err := m.connect(p, want); err != nil {
		return err
	}
	m.cfg, m.plan = p.cfg, want
	outlook := Summary{Refusals: map[string]string{}, Bridge: want.Bridge}
	for _, port := range want.Ports {
		if port.Refusal != nil {
			outlook.Refusals[port.Config.Name] = port.Refusal.Error()
		}
	}
	m.outlook.Store(&outlook)
	for port, i := range m.heldPorts(want) {
		i.settled = true
		m.tend(port, i, want)
	}
	m.keepNotes()
	return nil
}

func (m *Manager) keepNotes() {
	notes := attach.Notes{}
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

	if err := m.Loop.Configure(m.setup(p.cfg.Setup, want)); err != nil {
		return err
	}
	m.steer(want)
	links := map[int]loop.Link{}
	for port, i := range m.heldPorts(want) {
		i.followLock(port, want)
		if err := m.plug(p, port.Config.Name, i); err != nil {
			return err
		}
		links[m.ports[port.Config.Name].id] = linkOf(port)
	}
	return m.Loop.SetLinks(links)
}

// setup completes the loop's settings from a plan.
func (m *Manager) setup(setup loop.Setup, want *plan.Plan) loop.Setup {
	for _, port := range want.Ports {
		p := loop.Port{ID: m.ports[port.Config.Name].id, Config: port.Config}
		if member := port.Member; member != nil {
			p.Untagged, p.Diverted, p.Hairpin = member.Untagged, member.Diverted, member.Hairpin
		} else if setup.VLANAware {
			p.Untagged = []uint16{port.Config.VLAN}
		}
		setup.Ports = append(setup.Ports, p)
	}
	if want.Bridge != nil {
		return onBridge(setup, want.Bridge)
	}
	return setup
}

func linkOf(port plan.Port) loop.Link {
	l := port.Link
	link := loop.Link{Present: true, Up: l.Up, MTU: l.MTU, MAC: l.MAC, Downs: l.Downs}
	if member := port.Member; member != nil {
		link.Up = l.Up && member.Blocked == ""
		link.Blocked, link.Standby, link.AnySize = member.Blocked, member.Standby, member.Box
	}
	return link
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
		m.Recorder.Name(id, wanted.Config.Name)
	}
}

func (m *Manager) steer(want *plan.Plan) {
	s := datapath.Steering{XDP: want.Path.Name == plan.XDP}
	for _, port := range want.Ports {
		s.ViaTC = s.ViaTC.With(m.ports[port.Config.Name].id, port.ViaTC)
	}
	if want.Bridge != nil {
		s.Bridge = steeringOf(want.Bridge)
	}
	m.Datapath.Steer(s)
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
	binding := datapath.Binding{Port: port.id, Wire: i.wire, Stats: &port.stats, Judge: i.guard(inbox.Judge)}
	m.Events.Complain(m.Datapath.Plug(binding))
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
