package sim

import (
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

// disturbance is one change to a network. It calls mark just before the moment
// from which streams must flow again.
type disturbance struct {
	name     string
	harmless bool // it may interrupt nothing
	do       func(d *drawing, mark func())
}

var disturbances = []disturbance{
	{name: "lost packet", harmless: true, do: (*drawing).losePacket},
	{name: "leave", harmless: true, do: (*drawing).leave},
	{name: "flush", harmless: true, do: (*drawing).flush},
	{name: "hitless restart", harmless: true, do: (*drawing).restartHitless},
	{name: "death", do: (*drawing).kill},
	{name: "join", do: (*drawing).newJoin},
	{name: "restart of snoopd", do: (*drawing).restartSwitch},
	{name: "restart of any box", do: (*drawing).restartAny},
	{name: "flap or healed partition", do: (*drawing).flap},
	{name: "moved cable", do: (*drawing).moveCable},
	{name: "inserted switch", do: (*drawing).insertSwitch},
	{name: "new router", do: (*drawing).addRouter},
	{name: "older querier", do: (*drawing).addOlderQuerier},
	{name: "reload", do: (*drawing).reload},
	{name: "spanning-tree failover", do: (*drawing).failOver},
	{name: "migration", do: (*drawing).migrate},
}

// LoseNth loses one control frame: the nth from now that matches, counted from 0.
func (n *Network) LoseNth(nth int, match func(from *Port, pkt *igmp.Packet) bool) {
	n.Lose = func(from *Port, pkt *igmp.Packet) bool {
		if !match(from, pkt) {
			return false
		}
		nth--
		return nth == -1
	}
}

func (d *drawing) loseOneOf(frames int) {
	d.LoseNth(d.rand.IntN(frames), func(*Port, *igmp.Packet) bool { return true })
}

func (d *drawing) losePacket(mark func()) {
	mark()
	d.loseOneOf(40)
}

func (d *drawing) leave(mark func()) {
	mark()
	for _, i := range d.rand.Perm(len(d.hosts)) {
		if group := d.rand.IntN(Groups); d.hosts[i].stack.find(d.Group(group)) != nil {
			d.hosts[i].Leave(group)
			return
		}
	}
}

// joinOne has some host join a group that it is not in yet.
func (d *drawing) joinOne() {
	h, group := oneOf(d.Network, d.hosts), d.rand.IntN(Groups)
	if h.stack.find(d.Group(group)) == nil {
		d.join(h, group)
	}
}

// newJoin never calls mark, so no packet is lost: an old host repeats its join only after 10 s.
func (d *drawing) newJoin(func()) { d.joinOne() }

func (d *drawing) flush(mark func()) {
	mark()
	oneOf(d.Network, d.switches).Flush()
}

func (d *drawing) restartHitless(mark func()) {
	mark()
	oneOf(d.Network, d.switches).RestartHitless()
}

func (d *drawing) boxes() []*Node {
	boxes := slices.Clone(d.fabric)
	for _, r := range d.routers {
		boxes = append(boxes, r.Node)
	}
	return boxes
}

func (d *drawing) kill(mark func()) {
	mark()
	oneOf(d.Network, d.boxes()).Stop()
}

// outage lets a moment or some minutes pass, in which a host may join.
func (d *drawing) outage() {
	d.Run(oneOf(d.Network, []time.Duration{10 * time.Millisecond, time.Second, 3 * time.Second}))
	if d.chance(50) {
		return
	}
	d.Run(12 * time.Second)
	d.joinOne()
	d.Run(d.between(12*time.Second, 400*time.Second))
}

func (d *drawing) restartSwitch(mark func()) {
	s := oneOf(d.Network, d.switches)
	s.Stop()
	d.outage()
	mark()
	s.Start()
}

// restartAny reboots a box, so that its links go down too. A router may also restart its daemon alone.
func (d *drawing) restartAny(mark func()) {
	node := oneOf(d.Network, d.boxes())
	_, isRouter := node.device.(*Router)
	peers := make([]*Port, len(node.ports))
	if !isRouter || d.chance(50) {
		for i, p := range node.ports {
			peers[i] = d.Unplug(p)
		}
	}
	node.Stop()
	d.outage()
	mark()
	for i, peer := range peers {
		if peer != nil {
			d.Plug(node.ports[i], peer)
		}
	}
	node.Start()
	if peers[0] != nil {
		node.startedUnseen(func(*Port) bool { return true })
	}
}

// cable returns a port of snoopd that has one.
func (d *drawing) cable() *Port { return oneOf(d.Network, oneOf(d.Network, d.switches).ports) }

func (d *drawing) flap(mark func()) {
	near := d.cable()
	far := d.Unplug(near)
	d.outage()
	mark()
	d.Plug(near, far)
}

// side returns the nodes that others can plug into on one side of a cut, node's own.
func (d *drawing) side(node *Node) []*Node {
	nodes := []*Node{node}
	for _, p := range node.ports {
		p.reach(d.VLANs[0], func(in *Port) { nodes = append(nodes, in.Node) })
	}
	return slices.DeleteFunc(nodes, func(n *Node) bool { return !slices.Contains(d.fabric, n) })
}

// socket returns where a cable that left p is plugged in anew.
func (d *drawing) socket(p *Port) *Port {
	if !slices.Contains(d.fabric, p.Node) {
		return p
	}
	return oneOf(d.Network, d.side(p.Node)).NewPort()
}

func (d *drawing) moveCable(mark func()) {
	near := d.cable()
	far := d.Unplug(near)
	d.outage()
	mark()
	switches := slices.DeleteFunc(d.side(near.Node), func(n *Node) bool { _, is := n.device.(*Switch); return !is })
	d.Plug(oneOf(d.Network, switches).NewPort(), d.socket(far))
}

func (d *drawing) insertSwitch(mark func()) {
	near := d.cable()
	far := d.Unplug(near)
	node := d.newFabric()
	d.outage()
	mark()
	d.Plug(near, node.NewPort())
	d.Plug(node.NewPort(), far)
	node.Start()
}

func (d *drawing) addRouter(mark func()) {
	r := d.newRouter()
	d.Connect(oneOf(d.Network, d.fabric), r.Node)
	d.Run(20 * time.Second)
	mark()
	r.Start()
}

func (d *drawing) addOlderQuerier(mark func()) {
	d.addRouter(func() {
		r := d.routers[len(d.routers)-1]
		r.Version = igmp.V2
		if d.Family == snoop.IGMP && len(d.routers) == 1 && d.chance(60) {
			r.Version, r.Address = igmp.V1, d.Address(1) // version 1 has no election, so let it be alone and win
		}
		mark()
	})
}

func (d *drawing) reload(mark func()) {
	s := oneOf(d.Network, d.switches)
	p, port := s.Protocol(), oneOf(d.Network, s.ports)
	// thereAndBack suits the settings that stop streams on purpose, or that change everything.
	thereAndBack := func(set func(on bool)) {
		set(true)
		s.Reload()
		d.outage()
		mark()
		d.judge.forgive()
		set(false)
	}
	oneOf(d.Network, []func(){
		func() { p.Querier = !p.Querier },
		func() { p.Proxy = !p.Proxy },
		func() { p.Snooping = false },
		func() { p.Address = d.Address(d.address()) },
		func() { p.Address = netip.Addr{} },
		func() { p.Version = igmp.V2 },
		func() { p.Robustness = 3 },
		func() { p.QueryInterval = 100 * time.Second },
		func() { p.SnoopLinkScope = true },
		func() { s.SetPort(port, snoop.PortConfig{Router: snoop.RouterAlways}) },
		func() { s.SetPort(port, snoop.PortConfig{FastLeave: port.edge()}) },
		func() { thereAndBack(func(on bool) { p.Snooping = !on }) },
		func() {
			thereAndBack(func(on bool) { p.ReportSubnets = onlyIf(on, netip.PrefixFrom(d.Address(255), 32)) })
		},
		func() {
			thereAndBack(func(on bool) {
				s.SetPort(port, snoop.PortConfig{Deny: onlyIf(on, netip.PrefixFrom(d.Group(0), d.Group(0).BitLen()))})
			})
		},
	})()
	mark()
	s.Reload()
}

func onlyIf(on bool, prefix netip.Prefix) []netip.Prefix {
	if !on {
		return nil
	}
	return []netip.Prefix{prefix}
}

// failOver cuts a link between switches, and has a standby path between two
// Linux bridges take over. snoopd sees that only by the BPDUs.
func (d *drawing) failOver(mark func()) {
	near := d.cable()
	if !slices.Contains(d.fabric, near.peer.Node) {
		return
	}
	far := d.Unplug(near)
	var ends [2]*Port
	for i, p := range []*Port{near, far} {
		b := d.Bridge(d.name("L"), d.address(), igmp.V2)
		d.Connect(oneOf(d.Network, d.side(p.Node)), b.Node)
		b.Start()
		ends[i] = b.NewPort()
	}
	d.Plug(near, far)
	d.TopologyChange()
	d.Run(2 * membershipTime)
	d.judge.forgive() // that was only the making of the network

	d.Unplug(near)
	for hello := range 18 { // the flag stays in the BPDUs for 35 s
		d.TopologyChange()
		if hello == 14 {
			d.Run(d.between(0, time.Second))
			mark()
			d.Plug(ends[0], ends[1])
		}
		d.Run(2*time.Second - d.now%(2*time.Second))
	}
}

// migrate moves a host to a hub on a port of snoopd, so that no link of snoopd comes up.
func (d *drawing) migrate(mark func()) {
	h, hub := oneOf(d.Network, d.hosts), d.Hub(d.name("hub"))
	s := oneOf(d.Network, d.switches)
	d.Connect(s.Node, hub)
	d.Run(20 * time.Second)
	h.Announce()
	if s.stations[h.Node] == nil {
		return // its VLAN does not reach that switch, which would see a new host and no move
	}
	mark()
	d.Unplug(h.ports[0])
	d.Plug(h.ports[0], hub.NewPort())
	h.Announce()
}
