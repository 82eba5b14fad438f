// Package sim is the judge of package snoop: it wires real engines to model
// hosts, routers and other switches in virtual time, and measures the longest
// gap of every stream. Only tests import it.
//
// A Network is for one goroutine, and the same seed gives the same run.
package sim

import (
	"container/heap"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

const (
	latency   = 200 * time.Microsecond // of a cable
	maxEvents = 500_000                // many times what the busiest run takes
)

var epoch = time.Unix(1e9, 0)

// frame is a control message on a cable.
type frame struct {
	igmp.Packet
	vlan   uint16
	sender *Node
}

// stream is what one sender sends to one group.
type stream struct {
	vlan          uint16
	source, group netip.Addr
}

// device is what a Node does.
type device interface {
	receive(in *Port, f *frame)
	linkChanged(p *Port)
	// passes reports whether a stream that came in by another port leaves by p.
	passes(p *Port, s stream) bool
	start()
	stop()
}

// Node is a box with ports.
type Node struct {
	Name    string
	Address netip.Addr
	net     *Network
	device  device
	ports   []*Port
	vlan    uint16 // the one VLAN that it is in, or everyVLAN
	running bool
	life    int // counts starts and stops, each of which cancels the timers
}

const everyVLAN = 0xffff

// Port is one end of a cable, or an empty socket.
type Port struct {
	Node   *Node
	id     int
	peer   *Port         // nil while the link is down
	unseen time.Duration // until then it may suffer from a start that no snoopd was next to
}

func (p *Port) String() string { return fmt.Sprintf("%s.%d", p.Node.Name, p.id) }

// Peer returns the cable's other end, or nil.
func (p *Port) Peer() *Port { return p.peer }

// Network is a tree of nodes that speak one protocol.
type Network struct {
	Family snoop.Family
	// VLANs are those that snoopd's ports carry. New nodes are in the first.
	VLANs []uint16
	// Lose, if set, is asked about each control frame that enters a cable.
	Lose func(from *Port, pkt *igmp.Packet) bool

	rand   *rand.Rand
	now    time.Duration
	events events
	serial int

	nodes    []*Node
	hosts    []*Host
	routers  []*Router
	switches []*Switch
	bridges  []*Bridge

	lost  *frame // the last one
	judge judge
	trace []traceLine
}

// New returns an empty network.
func New(seed uint64, family snoop.Family) *Network {
	n := &Network{Family: family, VLANs: []uint16{0}, rand: rand.New(rand.NewPCG(seed, 4541))}
	n.judge.net = n
	return n
}

func (n *Network) add(name string, address netip.Addr, d device) *Node {
	node := &Node{Name: name, Address: address, net: n, device: d, vlan: n.VLANs[0]}
	n.nodes = append(n.nodes, node)
	n.judge.rewire()
	return node
}

// Address returns the network's address that ends in last.
func (n *Network) Address(last int) netip.Addr {
	if n.Family == snoop.MLD {
		return netip.AddrFrom16([16]byte{0: 0xfe, 1: 0x80, 15: byte(last)})
	}
	return netip.AddrFrom4([4]byte{10, 0, 0, byte(last)})
}

// pick returns the one of two addresses that is of the network's family.
func (n *Network) pick(v4, v6 netip.Addr) netip.Addr {
	if n.Family == snoop.MLD {
		return v6
	}
	return v4
}

// Groups is how many groups the judge follows.
const Groups = 2

// Group returns the group of a number. No host joins number Groups.
func (n *Network) Group(i int) netip.Addr {
	last := byte(i + 1)
	return n.pick(netip.AddrFrom4([4]byte{239, 1, 1, last}), netip.AddrFrom16([16]byte{0: 0xff, 1: 0x15, 15: last}))
}

// Start powers the node on, or starts its daemon. Its links do not change.
func (node *Node) Start() {
	node.net.note("%s starts", node.Name)
	node.running = true
	node.life++
	node.device.start()
	node.net.judge.rewire()
}

// Stop kills the node. Its links do not change.
func (node *Node) Stop() {
	node.net.note("%s stops", node.Name)
	node.running = false
	node.life++
	node.device.stop()
	node.net.judge.rewire()
}

// NewPort adds a port without a cable.
func (node *Node) NewPort() *Port {
	p := &Port{Node: node, id: len(node.ports)}
	node.ports = append(node.ports, p)
	if node.running {
		node.device.linkChanged(p)
	}
	return p
}

// Port returns the port whose cable goes to another node.
func (node *Node) Port(to *Node) *Port {
	return node.ports[slices.IndexFunc(node.ports, func(p *Port) bool { return p.peer != nil && p.peer.Node == to })]
}

// Connect cables new ports of two nodes.
func (n *Network) Connect(a, b *Node) { n.Plug(a.NewPort(), b.NewPort()) }

// Chain connects each node to the next.
func (n *Network) Chain(nodes ...*Node) {
	for i := 1; i < len(nodes); i++ {
		n.Connect(nodes[i-1], nodes[i])
	}
}

// Plug brings a link up.
func (n *Network) Plug(a, b *Port) {
	n.note("link %v - %v comes up", a, b)
	a.peer, b.peer = b, a
	n.linkChanged(a, b)
}

// Unplug takes a link down, and returns its other end.
func (n *Network) Unplug(a *Port) *Port {
	b := a.peer
	n.note("link %v - %v goes down", a, b)
	a.peer, b.peer = nil, nil
	n.linkChanged(a, b)
	return b
}

func (n *Network) linkChanged(ends ...*Port) {
	for _, p := range ends {
		if p.Node.running {
			p.Node.device.linkChanged(p)
		}
	}
	n.judge.rewire()
}

func (node *Node) carries(vlan uint16) bool {
	return node.running && (node.vlan == everyVLAN || node.vlan == vlan)
}

// startedUnseen notes the links of a box that has just come up, to those others that it matters to.
func (node *Node) startedUnseen(matters func(far *Port) bool) {
	for _, p := range node.ports {
		if p.peer != nil && !isSwitch(p) && !isSwitch(p.peer) && matters(p.peer) {
			p.unseen = node.net.now + queryInterval + responseInterval
			p.peer.unseen = p.unseen
		}
	}
}

// reach calls visit for each running node beyond p, with the port that leads to it.
func (p *Port) reach(vlan uint16, visit func(in *Port)) {
	if p.peer == nil || !p.peer.Node.carries(vlan) {
		return
	}
	visit(p.peer)
	for _, next := range p.peer.Node.ports {
		if next != p.peer {
			next.reach(vlan, visit)
		}
	}
}

// send puts a frame on the port's cable.
func (p *Port) send(f *frame) {
	n, to := p.Node.net, p.peer
	if to == nil || !to.Node.carries(f.vlan) {
		return
	}
	lost := n.Lose != nil && n.Lose(p, &f.Packet)
	n.trace = append(n.trace, traceLine{at: n.now, from: p, to: to, frame: f, lost: lost})
	if lost {
		n.lost = f
	} else {
		n.schedule(event{at: n.now + latency, frame: f, to: to, node: to.Node, life: to.Node.life})
	}
}

// flood sends a frame on all ports but in, which may be nil.
func (node *Node) flood(in *Port, f *frame) {
	for _, p := range node.ports {
		if p != in {
			p.send(f)
		}
	}
}

var (
	allHosts4, allHosts6       = netip.MustParseAddr("224.0.0.1"), netip.MustParseAddr("ff02::1")
	allRouters4, allRouters6   = netip.MustParseAddr("224.0.0.22"), netip.MustParseAddr("ff02::16")
	allSnoopers4, allSnoopers6 = netip.MustParseAddr("224.0.0.106"), netip.MustParseAddr("ff02::6a")
)

// frame addresses a message. Only a query's destination matters to anybody.
func (node *Node) frame(source netip.Addr, m igmp.Message) *frame {
	destination := m.Group
	if !destination.IsValid() {
		destination = node.net.pick(allHosts4, allHosts6)
	}
	pkt := igmp.Packet{Source: source, Destination: destination, RouterAlert: true, Message: m}
	return &frame{Packet: pkt, vlan: node.vlan, sender: node}
}

// Send has the node put a packet on all its ports.
func (node *Node) Send(pkt igmp.Packet) {
	node.flood(nil, &frame{Packet: pkt, vlan: node.vlan, sender: node})
}

// event is a frame's arrival, or a timer.
type event struct {
	at     time.Duration
	serial int
	node   *Node // the event is void once this node's life has changed
	life   int
	frame  *frame
	to     *Port
	call   func()
}

type events []*event

func (h events) Len() int      { return len(h) }
func (h events) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *events) Push(x any)   { *h = append(*h, x.(*event)) }

func (h events) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].serial < h[j].serial
}

func (h *events) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

func (n *Network) schedule(ev event) {
	n.serial++
	ev.serial = n.serial
	heap.Push(&n.events, &ev)
}

// after calls f later, unless the node stops first.
func (node *Node) after(d time.Duration, f func()) {
	node.net.schedule(event{at: node.net.now + d, node: node, life: node.life, call: f})
}

// alarm is a timer that can be moved and stopped.
type alarm struct{ at time.Duration } // 0 while it is not running

func (a *alarm) running() bool { return a.at != 0 }

func (node *Node) set(a *alarm, d time.Duration, f func()) {
	at := node.net.now + max(d, 1)
	a.at = at
	node.after(max(d, 1), func() {
		if a.at == at {
			a.at = 0
			f()
		}
	})
}

// Now returns the time since the network was made.
func (n *Network) Now() time.Duration { return n.now }

// Run lets time pass.
func (n *Network) Run(d time.Duration) {
	end := n.now + d
	for len(n.events) > 0 && n.events[0].at <= end {
		if n.serial > maxEvents {
			panic("the network never rests:" + n.Trace(n.now-10*time.Millisecond, n.now))
		}
		ev := heap.Pop(&n.events).(*event)
		n.judge.until(ev.at)
		n.now = ev.at
		switch {
		case ev.node.life != ev.life:
		case ev.call != nil:
			ev.call()
		case ev.to.peer != nil:
			ev.node.device.receive(ev.to, ev.frame)
		}
	}
	n.judge.until(end)
	n.now = end
}

// between draws a time.
func (n *Network) between(least, most time.Duration) time.Duration {
	return least + time.Duration(n.rand.Int64N(int64(most-least)+1))
}

type hub struct{ *Node }

// Hub adds a running switch that does not snoop.
func (n *Network) Hub(name string) *Node {
	h := &hub{}
	h.Node = n.add(name, netip.Addr{}, h)
	h.vlan, h.running = everyVLAN, true
	return h.Node
}

func (h *hub) receive(in *Port, f *frame) { h.flood(in, f) }
func (*hub) passes(*Port, stream) bool    { return true }
func (*hub) linkChanged(*Port)            {}
func (*hub) start()                       {}
func (*hub) stop()                        {}
