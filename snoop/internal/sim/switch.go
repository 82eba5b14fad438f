package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

// Switch is snoopd: a real engine, and a table that follows its changes.
type Switch struct {
	*Node
	Config snoop.Config
	// Engine is nil while the daemon does not run.
	Engine *snoop.Engine
	// Queries counts the general queries that it has sent.
	Queries int

	settings   map[*Port]snoop.PortConfig
	wake       alarm
	forbidden  bool // it has run with querier = false
	table      map[tableKey]snoop.Filter
	forwarding map[uint16]snoop.Forwarding
	stations   map[*Node]*Port
}

type tableKey struct {
	group netip.Addr
	vlan  uint16
	port  snoop.Port
}

// Switch adds snoopd, which has yet to start. Address 0 is the default.
func (n *Network) Switch(name string, address int) *Switch {
	s := &Switch{Config: snoop.DefaultConfig(), settings: map[*Port]snoop.PortConfig{}}
	s.Node = n.add(name, netip.Addr{}, s)
	s.vlan = everyVLAN
	s.Config.IGMP.Snooping, s.Config.MLD.Snooping = n.Family == snoop.IGMP, n.Family == snoop.MLD
	linkLocal := s.Config.LinkLocal.As16()
	linkLocal[14], linkLocal[15] = byte(n.rand.Uint32()), byte(len(n.switches))
	s.Config.LinkLocal = netip.AddrFrom16(linkLocal)
	if address != 0 {
		s.Protocol().Address = n.Address(address)
	}
	n.switches = append(n.switches, s)
	return s
}

// Protocol returns the settings of the network's protocol.
func (s *Switch) Protocol() *snoop.Protocol {
	if s.net.Family == snoop.MLD {
		return &s.Config.MLD
	}
	return &s.Config.IGMP
}

func (s *Switch) describe() string {
	p := s.Protocol()
	return fmt.Sprintf("%s: address %v, snooping %v, querier %v, proxy %v, v%d, robustness %d, interval %v",
		s.Name, p.Address, p.Snooping, p.Querier, p.Proxy, s.net.Family.Number(p.Version), p.Robustness, p.QueryInterval)
}

// Time returns the time on its clock.
func (s *Switch) Time() time.Time { return epoch.Add(s.net.now) }

// Do calls the engine, and carries out what comes of it.
func (s *Switch) Do(f func(now time.Time)) {
	f(s.Time())
	s.apply()
}

// Reload applies Config.
func (s *Switch) Reload() {
	s.net.note("reload of %s", s.describe())
	s.Do(func(now time.Time) { s.Engine.Configure(now, s.Config) })
}

// SetPort changes a port's settings, but for its name and VLANs.
func (s *Switch) SetPort(p *Port, cfg snoop.PortConfig) {
	s.net.note("%v gets router mode %v, fast leave %v, deny %v", p, cfg.Router, cfg.FastLeave, cfg.Deny)
	s.settings[p] = cfg
	if s.running {
		s.linkChanged(p)
	}
}

// Flush is `snoopd flush groups`.
func (s *Switch) Flush() {
	s.net.note("%s is flushed", s.Name)
	s.Do(func(now time.Time) { s.Engine.Flush(now, func(snoop.Port, uint16) bool { return true }) })
}

func (s *Switch) start() {
	s.net.note("%s", s.describe())
	s.boot()
	s.apply()
}

func (s *Switch) boot() {
	s.table, s.forwarding, s.stations = map[tableKey]snoop.Filter{}, map[uint16]snoop.Forwarding{}, map[*Node]*Port{}
	s.Engine = snoop.New(s.Time(), s.Config)
	for _, p := range s.ports {
		s.tell(p)
	}
}

func (s *Switch) stop() { s.Engine, s.wake = nil, alarm{} }

// RestartHitless replaces the engine by one that gets its saved state.
func (s *Switch) RestartHitless() {
	s.net.note("%s restarts hitlessly", s.Name)
	vlans, groups := s.Engine.SaveVLANs(s.Time()), slices.Collect(s.Engine.SaveGroups(s.Time()))
	slices.SortFunc(groups, func(a, b snoop.SavedGroup) int {
		return strings.Compare(a.Port+a.Group.String(), b.Port+b.Group.String())
	})
	var names []string
	for _, p := range s.ports {
		names = append(names, p.String())
	}
	s.boot()
	s.Engine.Restore(s.Time(), vlans, groups, names)
	s.apply()
}

func (s *Switch) tell(p *Port) {
	cfg := s.settings[p]
	cfg.Name = p.String()
	if s.net.VLANs[0] != 0 {
		cfg.Tagged = s.net.VLANs
	}
	s.Engine.SetPort(s.Time(), snoop.Port(p.id), cfg)
	s.Engine.SetLink(s.Time(), snoop.Port(p.id), p.peer != nil, 1500)
}

func (s *Switch) linkChanged(p *Port) {
	s.tell(p)
	s.apply()
}

// learn is the datapath's MAC table.
func (s *Switch) learn(in *Port, station *Node, vlan uint16) {
	old := s.stations[station]
	s.stations[station] = in
	if old != nil && old != in {
		s.Do(func(now time.Time) { s.Engine.StationMoved(now, snoop.Port(in.id), vlan) })
	}
}

func (s *Switch) receive(in *Port, f *frame) {
	if _, perPortMAC := f.sender.device.(*Switch); !perPortMAC {
		s.learn(in, f.sender, f.vlan)
	}
	input := snoop.Input{Port: snoop.Port(in.id), VLAN: f.vlan, Packet: f.Packet}
	copy(input.MAC[:], f.sender.Name)
	verdict := s.Engine.Receive(s.Time(), &input)
	if f.Kind == igmp.Hello { // the datapath floods it, whatever the engine says
		s.flood(in, f)
	} else {
		for _, id := range verdict.To {
			if slices.Contains(verdict.Readdressed, id) {
				s.ports[id].send(readdressed(*f))
			} else {
				s.ports[id].send(f)
			}
		}
	}
	s.apply()
}

func readdressed(f frame) *frame {
	f.Destination = netip.MustParseAddr("224.0.0.2")
	return &f
}

func (s *Switch) apply() {
	s.forbidden = s.forbidden || !s.Protocol().Querier
	out := s.Engine.Drain()
	for _, c := range out.Changes {
		switch {
		case c.Forwarding == nil:
			s.table[tableKey{c.Group, c.VLAN, c.Port}] = c.New
		case c.Forwarding.Family == s.net.Family:
			s.forwarding[c.VLAN] = *c.Forwarding
		}
		s.net.judge.touch()
	}
	for _, ev := range out.Events {
		s.net.trace = append(s.net.trace, traceLine{at: s.net.now, event: &ev, from: s.ports[0]})
	}
	for _, send := range out.Sends {
		if send.Message.Kind == igmp.Query && !send.Message.Group.IsValid() {
			s.Queries++
		}
		f := s.frame(send.Source, send.Message)
		f.vlan = send.VLAN
		s.ports[send.Port].send(f)
	}
	due, ok := s.Engine.Deadline()
	if ok && (!s.wake.running() || due.Sub(epoch) < s.wake.at) {
		s.set(&s.wake, due.Sub(s.Time()), func() { s.Do(s.Engine.Advance) })
	}
}

func (s *Switch) passes(p *Port, st stream) bool {
	f, known := s.forwarding[st.vlan]
	id := snoop.Port(p.id)
	return !known || f.FloodAll || slices.Contains(f.Always, id) || s.table[tableKey{st.group, st.vlan, id}].Wants(st.source)
}

// Passes reports whether the port gets what a node sends to a group.
func (p *Port) Passes(from *Node, group int) bool {
	return p.Node.device.passes(p, stream{from.vlan, from.Address, p.Node.net.Group(group)})
}

// Warned reports whether the status has a warning with a part in its key.
func (s *Switch) Warned(part string) bool {
	return slices.ContainsFunc(s.Engine.Warnings(s.Time()), func(w snoop.Warning) bool { return strings.Contains(w.Key, part) })
}

// TopologyChange has every Linux bridge send BPDUs with the topology-change flag.
func (n *Network) TopologyChange() {
	for _, s := range n.switches {
		for _, p := range s.ports {
			if s.running && p.leadsToBridge() {
				s.Do(func(now time.Time) { s.Engine.TopologyChange(now, snoop.Port(p.id)) })
			}
		}
	}
}

func (p *Port) leadsToBridge() (found bool) {
	p.reach(p.Node.net.VLANs[0], func(in *Port) {
		_, is := in.Node.device.(*Bridge)
		found = found || is
	})
	return found
}
