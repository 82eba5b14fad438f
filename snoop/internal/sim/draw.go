package sim

import (
	"fmt"
	"slices"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

// style is how the switches of a drawn network are set up.
type style int

const (
	defaults style = iota
	addresses
	mixedAddresses
	someWithoutQuerier
	someProxies
	anything
	numStyles
)

// drawing is a network that is being made up.
type drawing struct {
	*Network
	style     style
	fabric    []*Node // what others plug into
	addresses []int   // still free, all above the routers'
	oldest    igmp.Version
}

func (n *Network) chance(percent int) bool { return n.rand.IntN(100) < percent }

func oneOf[T any](n *Network, list []T) T { return list[n.rand.IntN(len(list))] }

// draw makes a tree, starts its boxes a while apart and has its hosts join.
func draw(seed uint64) *drawing {
	n := New(seed, snoop.Family(seed%2))
	d := &drawing{Network: n, style: style(n.rand.IntN(int(numStyles))), addresses: n.rand.Perm(30)}
	d.oldest = oneOf(n, []igmp.Version{igmp.V1, igmp.V2, igmp.V2, igmp.V2, igmp.V3, igmp.V3})
	if n.Family == snoop.MLD {
		d.oldest = max(d.oldest, igmp.V2)
	}
	if n.chance(15) {
		n.VLANs = []uint16{10, 20}
	}
	d.attach(d.newSwitch())
	for range n.rand.IntN(5) {
		d.attach(d.newFabric())
	}
	for range oneOf(n, []int{0, 0, 1, 1, 1, 2}) {
		n.Connect(oneOf(n, d.fabric), d.newRouter().Node)
	}
	for range 2 + n.rand.IntN(5) {
		d.newHost()
	}
	d.setFastLeave()
	for _, i := range n.rand.Perm(len(n.nodes)) {
		if !n.nodes[i].running {
			n.nodes[i].Start()
			n.Run(n.between(15*time.Second, 40*time.Second))
		}
	}
	for _, h := range n.hosts {
		for group := range Groups {
			if n.chance(50) {
				d.join(h, group)
			}
		}
	}
	return d
}

func (d *drawing) attach(node *Node) {
	if len(d.fabric) > 0 {
		d.Connect(oneOf(d.Network, d.fabric), node)
	}
	d.fabric = append(d.fabric, node)
}

func (d *drawing) name(prefix string) string { return fmt.Sprint(prefix, len(d.nodes)) }

func (d *drawing) address() int {
	last := d.addresses[0]
	d.addresses = d.addresses[1:]
	return 10 + last
}

func (d *drawing) newFabric() *Node {
	switch n := d.rand.IntN(100); {
	case n < 55:
		return d.newSwitch()
	case n < 85:
		return d.newBridge()
	}
	return d.Hub(d.name("hub"))
}

func (d *drawing) newSwitch() *Node {
	address := 0
	if d.style == addresses || d.style != defaults && d.chance(50) {
		address = d.address()
	}
	s := d.Switch(d.name("S"), address)
	p := s.Protocol()
	p.Querier = d.style != someWithoutQuerier && d.style != anything || d.chance(50)
	p.Proxy = (d.style == someProxies || d.style == anything) && d.chance(50)
	return s.Node
}

func (d *drawing) newBridge() *Node {
	address := d.address()
	if d.Family == snoop.IGMP && d.chance(30) {
		address = 0
	}
	b := d.Bridge(d.name("L"), address, oneOf(d.Network, []igmp.Version{igmp.V2, igmp.V3}))
	b.Querier = d.chance(35)
	d.note("%s: Linux bridge at %v, v%d, querier %v", b.Name, b.Address, d.Family.Number(b.Version), b.Querier)
	return b.Node
}

func (d *drawing) newRouter() *Router {
	address := 9 - len(d.routers)
	if d.chance(50) {
		address = 1 + len(d.routers)
	}
	if d.chance(15) {
		address = d.address() // a switch may silence it
	}
	r := d.Router(d.name("R"), address, oneOf(d.Network, []igmp.Version{igmp.V2, igmp.V3, igmp.V3}))
	r.Hellos = d.chance(50)
	d.note("%s: router at %v, v%d, hellos %v", r.Name, r.Address, d.Family.Number(r.Version), r.Hellos)
	return r
}

func (d *drawing) newHost() {
	h := d.Host(d.name("h"), d.oldest+igmp.Version(d.rand.IntN(int(igmp.V3-d.oldest)+1)))
	at := oneOf(d.Network, d.fabric)
	if len(d.VLANs) > 1 && at.vlan == everyVLAN && d.chance(40) {
		h.vlan = d.VLANs[1]
	}
	d.note("%s: host at %v, v%d, VLAN %d", h.Name, h.Address, d.Family.Number(h.stack.forced), h.vlan)
	d.Connect(at, h.Node)
}

// setFastLeave turns it on where it is meant for: on ports with only hosts and hubs behind them.
func (d *drawing) setFastLeave() {
	for _, s := range d.switches {
		for _, p := range s.ports {
			if p.edge() && d.chance(25) {
				s.SetPort(p, snoop.PortConfig{FastLeave: true})
			}
		}
	}
}

func (p *Port) edge() bool {
	if p.peer == nil {
		return false
	}
	switch p.peer.Node.device.(type) {
	case *Host:
		return true
	case *hub:
		return !slices.ContainsFunc(p.peer.Node.ports, func(next *Port) bool { return next != p.peer && !next.edge() })
	}
	return false
}

func (d *drawing) join(h *Host, group int) {
	sender := oneOf(d.Network, d.hosts).Node
	if len(d.routers) > 0 && d.chance(50) {
		sender = d.routers[0].Node
	}
	switch n := d.rand.IntN(100); {
	case n < 65 || h.stack.forced != igmp.V3:
		h.Join(group)
	case n < 90:
		h.Join(group, sender)
	default:
		h.join(group, snoop.Filter{Exclude: true}, []*Node{sender})
	}
}
