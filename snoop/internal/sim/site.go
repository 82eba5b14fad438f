package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

// site is a machine with snoopd and its guests, on somebody else's LAN.
// It is built twice from one seed. In the control snoopd never snoops, and so is a plain switch.
type site struct {
	*Network
	dice   *rand.Rand // apart from the network's, whose draws depend on what is sent
	oldest igmp.Version

	lan     []*Node // its switches
	edge    *Switch
	uplink  *Port
	inside  []*Switch // edge, and perhaps another snoopd behind it
	guests  []*Host
	learned bool // the uplink is not named, so it is one only once the querier has been heard
}

func (s *site) chance(percent int) bool { return s.dice.IntN(100) < percent }

func pick[T any](s *site, list ...T) T { return list[s.dice.IntN(len(list))] }

func (s *site) name(prefix string) string { return fmt.Sprint(prefix, len(s.nodes)) }

// drawSite returns a site that has run for a while without snooping.
func drawSite(seed uint64) *site {
	s := &site{Network: New(seed, snoop.Family(seed%2)), dice: rand.New(rand.NewPCG(seed, 4286))}
	s.oldest = pick(s, igmp.V2, igmp.V3, igmp.V3)

	s.drawLAN()
	s.drawMachine()
	for _, node := range s.nodes {
		if !node.running {
			node.Start()
			s.Run(15 * time.Second)
		}
	}

	for _, h := range s.hosts {
		if group := s.dice.IntN(Groups + 1); group < Groups {
			h.Join(group)
		}
	}
	s.Run(time.Duration(20+s.dice.IntN(200)) * time.Second)
	return s
}

func (s *site) drawLAN() {
	for i := range 1 + s.dice.IntN(3) {
		node := s.newLANSwitch(10 + i)
		if i > 0 {
			s.Connect(pick(s, s.lan...), node)
		}
		s.lan = append(s.lan, node)
	}

	if s.chance(55) {
		r := s.Router(s.name("R"), 1, pick(s, igmp.V2, igmp.V3))
		r.Hellos = s.chance(50)
		r.Mute = s.chance(30)
		s.Connect(pick(s, s.lan...), r.Node)
	}

	for range 2 + s.dice.IntN(3) {
		s.newHost(pick(s, s.lan...), 20)
	}
}

func (s *site) newLANSwitch(address int) *Node {
	switch n := s.dice.IntN(100); {
	case n < 45:
		b := s.Bridge(s.name("L"), address, pick(s, igmp.V2, igmp.V3))
		b.Querier = len(s.bridges) == 1 && s.chance(50)
		return b.Node
	case n < 90:
		return s.StandardSwitch(s.name("RFC"))
	}
	return s.Hub(s.name("hub"))
}

func (s *site) drawMachine() {
	s.edge = s.newSnoopd(pick(s, s.lan...))
	s.uplink = s.edge.ports[0]
	if s.chance(30) {
		s.guests = append(s.guests, s.newHost(s.newSnoopd(s.edge.Node).Node, 0))
	}
	for range 1 + s.dice.IntN(3) {
		s.guests = append(s.guests, s.newHost(s.edge.Node, 30))
	}

	// At its start snoopd would silence a Linux bridge that is the querier, and never hear it.
	s.learned = len(s.routers) > 0 && len(s.inside) == 1 && s.chance(30)
	if !s.learned {
		s.edge.SetPort(s.uplink, snoop.PortConfig{Uplink: snoop.UplinkAlways})
	}
}

func (s *site) newSnoopd(at *Node) *Switch {
	sw := s.Switch(s.name("S"), 0)
	sw.Config.KeepSilentHosts = true
	sw.Protocol().Snooping = false

	s.Connect(at, sw.Node)
	s.inside = append(s.inside, sw)
	return sw
}

func (s *site) newHost(at *Node, percentSilent int) *Host {
	h := s.Host(s.name("h"), pick(s, s.oldest, igmp.V3))
	h.Silent = s.chance(percentSilent)
	s.note("%s: host at %v, v%d, silent %v", h.Name, h.Address, s.Family.Number(h.stack.forced), h.Silent)

	s.Connect(at, h.Node)
	return h
}

// startSnoopd starts or restarts a daemon as on a Linux bridge, whose table has what the guests have joined.
func (s *site) startSnoopd(sw *Switch) {
	sw.Stop()
	sw.Protocol().Snooping = true
	sw.Start()

	for _, p := range sw.ports {
		h, isGuest := p.peer.Node.device.(*Host)
		if !isGuest {
			continue
		}
		for _, g := range h.stack.groups {
			sw.Do(func(now time.Time) { sw.Engine.Seed(now, snoop.Port(p.id), 0, g.address, g.Filter) })
		}
	}
}

// disturb makes one change. The changes of snoopd's own state are left out of the control.
func (s *site) disturb(snoops bool) {
	guest := pick(s, s.guests...)
	group := s.dice.IntN(Groups)

	switch change := s.dice.IntN(4); {
	case change == 0 && guest.stack.find(s.Group(group)) == nil:
		guest.Join(group)
	case change == 1 && snoops:
		s.note("a BPDU announces a topology change")
		s.edge.Do(func(now time.Time) { s.edge.Engine.TopologyChange(now, snoop.Port(s.uplink.id)) })
	case change == 2 && snoops && !s.learned:
		s.startSnoopd(s.edge)
	case change == 3 && snoops && !slices.ContainsFunc(s.guests, func(h *Host) bool { return h.Silent }):
		s.edge.Flush()
	}
}
