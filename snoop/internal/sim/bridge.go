package sim

import (
	"net/netip"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

// Bridge snoops as the Linux bridge does, but for source filters, which it ignores:
//
//   - it floods until a querier has been heard and its response time is over;
//   - version 3 reports and leaves flood, and older reports go to router ports;
//   - IPv6's advertisements, solicitations and hellos are filtered as streams are;
//   - the lowest address is the querier, 0.0.0.0 too, and only its queries mark a
//     router port. So do advertisements, and IPv4's PIM hellos;
//   - a specific query lowers the timers of all ports, its own too;
//   - only a querier asks when a link comes up;
//   - the bridge itself is a member of the all-snoopers group.
type Bridge struct {
	*Node
	Version igmp.Version
	Querier bool

	stack        stack
	elected      netip.Addr
	next         alarm
	other, delay alarm
	routers      map[*Port]*alarm
	leases       map[bridgeKey]*lease
	suppressed   map[bridgeKey]time.Duration // when it last passed an old report that way
}

type bridgeKey struct {
	port  *Port
	group netip.Addr
}

// Bridge adds a Linux bridge, which has yet to start. Address 0 is 0.0.0.0.
func (n *Network) Bridge(name string, address int, version igmp.Version) *Bridge {
	b := &Bridge{Version: version}
	b.Node = n.add(name, n.Address(address), b)
	if address == 0 {
		b.Address = netip.IPv4Unspecified()
	}
	b.stack = stack{node: b.Node, forced: igmp.V3, send: func(f *frame) { b.forward(nil, f) }}
	n.bridges = append(n.bridges, b)
	return b
}

func (b *Bridge) start() {
	b.routers, b.leases = map[*Port]*alarm{}, map[bridgeKey]*lease{}
	b.suppressed = map[bridgeKey]time.Duration{}
	b.stack.join(b.net.pick(allSnoopers4, allSnoopers6), snoop.Filter{Exclude: true})
	if b.Querier {
		b.set(&b.delay, responseInterval, b.net.judge.touch)
	}
	b.query(queryInterval / 4)
	b.startedUnseen(isBox)
}

func (b *Bridge) stop() {
	b.stack.reset()
	b.elected, b.next, b.other, b.delay = netip.Addr{}, alarm{}, alarm{}, alarm{}
}

func (b *Bridge) querying() bool { return b.Querier && !b.other.running() }

func (b *Bridge) generalQuery() *frame {
	return b.frame(b.Address, query(b.Version, netip.Addr{}, responseInterval))
}

func (b *Bridge) query(next time.Duration) {
	if !b.querying() {
		return
	}
	b.elected = b.Address
	b.flood(nil, b.generalQuery())
	b.stack.hear(b.generalQuery())
	b.set(&b.next, next, func() { b.query(queryInterval) })
}

func (b *Bridge) linkChanged(p *Port) {
	delete(b.routers, p)
	for key := range b.leases {
		if key.port == p {
			delete(b.leases, key)
		}
	}
	if b.querying() {
		p.send(b.generalQuery())
	}
}

func (b *Bridge) filtering() bool { return !b.delay.running() && (b.Querier || b.other.running()) }

func (b *Bridge) isRouter(p *Port) bool { return b.routers[p] != nil && b.routers[p].running() }

func (b *Bridge) markRouter(p *Port) {
	if !b.isRouter(p) {
		b.routers[p] = &alarm{}
		b.net.judge.touch()
	}
	b.set(b.routers[p], otherQuerierTime, b.net.judge.touch)
}

func (b *Bridge) passes(p *Port, s stream) bool {
	l := b.leases[bridgeKey{p, s.group}]
	return !b.filtering() || b.isRouter(p) || l != nil && l.running()
}

func (b *Bridge) receive(in *Port, f *frame) {
	switch {
	case f.Kind == igmp.Query && !f.Destination.IsMulticast():
	case f.Kind == igmp.Query && !f.Group.IsValid():
		b.hearGeneralQuery(in, f)
	case f.Kind == igmp.Query:
		b.hearSpecificQuery(f)
	case f.Kind == igmp.Advertisement, f.Kind == igmp.Hello && b.net.Family == snoop.IGMP:
		b.markRouter(in)
	default:
		for _, rec := range f.records() {
			b.hearRecord(in, rec)
		}
	}
	if f.Kind == igmp.Query {
		b.stack.hear(f)
	}
	b.forward(in, f)
}

func (b *Bridge) forward(in *Port, f *frame) {
	for _, p := range b.ports {
		if p == in || !b.forwards(p, f) {
			continue
		}
		p.send(f)
		if f.silences() {
			b.suppressed[bridgeKey{p, f.Group}] = b.net.now
		}
	}
}

func (b *Bridge) forwards(p *Port, f *frame) bool {
	switch {
	case f.Kind == igmp.Report && f.Version != igmp.V3:
		return b.passes(p, stream{})
	case b.net.Family == snoop.IGMP || f.Kind <= igmp.Leave:
		return true
	case f.Kind == igmp.Advertisement:
		return b.passes(p, stream{group: allSnoopers6})
	}
	return b.passes(p, stream{})
}

func (b *Bridge) hearGeneralQuery(in *Port, f *frame) {
	contested := b.elected.IsValid() && !b.elected.IsUnspecified() && (b.next.running() || b.other.running())
	if contested && b.elected.Less(f.Source) {
		return
	}
	b.elected = f.Source
	if !b.other.running() {
		b.set(&b.delay, f.MaxResponse, b.net.judge.touch)
	}
	b.set(&b.other, otherQuerierTime, func() {
		b.net.judge.touch()
		b.query(queryInterval / 4)
	})
	b.markRouter(in)
}

func (b *Bridge) hearSpecificQuery(f *frame) {
	if len(f.Sources) > 0 || f.Suppress && b.Version == igmp.V3 {
		return
	}
	for _, p := range b.ports {
		b.lower(b.leases[bridgeKey{p, f.Group}], 2*f.MaxResponse)
	}
}

func (b *Bridge) hearRecord(in *Port, rec igmp.Record) {
	key := bridgeKey{in, rec.Group}
	leave := isLeave(rec)
	switch l := b.leases[key]; {
	case rec.Group.Is4() && rec.Group.IsLinkLocalMulticast():
	case !leave && l == nil:
		b.leases[key] = &lease{}
		b.renew(b.leases[key])
	case !leave:
		b.renew(l)
	case l != nil && l.running() && b.querying():
		in.send(b.frame(b.Address, query(b.Version, rec.Group, time.Second)))
		b.lower(l, lastMemberTime)
	}
}
