package loop

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"reflect"
	"slices"
	"time"

	"snoopd/bridge/internal/static"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Setup is the settings of the switch, and its ports.
type Setup struct {
	Snoop                     snoop.Config
	Static                    []static.Group
	VLANAware                 bool
	Bridge                    string // the Linux bridge, if it is on one
	ServiceTags               bool   // the VLANs are those of 802.1ad
	ForwardLLDP, ForwardEAPOL bool
	ForwardLinkLocal          []net.HardwareAddr
	Ports                     []Port // in the order shown
}

// Port is a port's number and settings. A port is the same for as long as its name is.
type Port struct {
	ID     int
	Config snoop.PortConfig
	// Untagged are the VLANs that leave without a tag. Only on a Linux bridge can that be other than Config.VLAN.
	Untagged []uint16
	// These are as in package fdb.
	Diverted []uint16
	Hairpin  bool
}

// Link is the state of a port's interface. The zero Link is none.
type Link struct {
	Present, Up bool
	MTU         int
	MAC         net.HardwareAddr
	Downs       int // a change shows a flap between two looks
	// Blocked says why a Linux bridge keeps it from being Up, and Standby that a spanning tree has it so.
	Blocked string
	Standby bool
	AnySize bool // it takes frames above its MTU
}

type port struct {
	Port
	link     Link
	inbox    *Inbox // of its present interface
	messages messageStats
	echo     echo
	repeats  repeats
}

func (p *port) engineID() snoop.Port { return snoop.Port(p.ID) }

func (l *Loop) find(name string) *port {
	if i := slices.IndexFunc(l.ports, func(p *port) bool { return p.Config.Name == name }); i >= 0 {
		return l.ports[i]
	}
	return nil
}

func (l *Loop) portNamed(name string) (*port, error) {
	if p := l.find(name); p != nil {
		return p, nil
	}
	return nil, fmt.Errorf("%s is not a port of this switch; `snoopd ports` lists them", name)
}

// Configure applies the differences to the last Setup. A new port has no link
// until SetLinks, and one that goes must have been unplugged.
func (l *Loop) Configure(setup Setup) error {
	return l.do(func(now time.Time) {
		if reflect.DeepEqual(setup, l.setup) {
			return
		}
		old := l.setup
		l.setup = setup
		l.replacePorts(now)
		l.setSwitching()
		l.publishVLANs()
		if !reflect.DeepEqual(old.Snoop, setup.Snoop) {
			l.engine.Configure(now, setup.Snoop)
		}
		for i, p := range l.ports {
			was := p.Config
			p.Port = setup.Ports[i]
			if !reflect.DeepEqual(p.Config, was) {
				l.engine.SetPort(now, p.engineID(), p.Config)
			}
		}
		l.syncStatic(now)
	})
}

// replacePorts makes l.ports those of l.setup. The new ones have no settings yet.
func (l *Loop) replacePorts(now time.Time) {
	gone := l.byID
	l.ports, l.byID = nil, [fdb.MaxPorts]*port{}
	for _, want := range l.setup.Ports {
		p := gone[want.ID]
		if p != nil && p.Config.Name == want.Config.Name {
			gone[want.ID] = nil
		} else {
			p = &port{Port: Port{ID: want.ID}}
		}
		l.ports, l.byID[want.ID] = append(l.ports, p), p
	}
	for _, p := range gone {
		if p != nil {
			l.engine.RemovePort(now, p.engineID())
		}
	}
	l.apply()
}

// setSwitching takes in the settings that the engine has no part in. They take effect with the next SetSettings.
func (l *Loop) setSwitching() {
	const eapol, lldp = 1 << 0x3, 1 << 0xe
	set := &l.settings
	set.SnoopLinkScope, set.LinkLocal = l.setup.Snoop.MLD.SnoopLinkScope, 0
	set.Isolated, set.Hairpin, set.Looped = fdb.PortSet{}, fdb.PortSet{}, l.loops.looped
	if l.setup.ForwardEAPOL {
		set.LinkLocal |= eapol
	}
	if l.setup.ForwardLLDP {
		set.LinkLocal |= lldp
	}
	for _, mac := range l.setup.ForwardLinkLocal {
		set.LinkLocal |= 1 << mac[5]
	}
	for _, p := range l.setup.Ports {
		port := &set.Ports[p.ID]
		if p.Config.NoLearning && !port.NoLearning {
			l.forgetStations(fdb.PortSet{}.With(p.ID, true))
		}
		port.NoLearning, port.StormLimit = p.Config.NoLearning || l.byID[p.ID].link.Blocked != "", uint32(l.stormLimit(p))
		set.Isolated, set.Hairpin = set.Isolated.With(p.ID, p.Config.Isolated), set.Hairpin.With(p.ID, p.Hairpin)
	}
}

// publishVLANs gives the table the ports' VLANs. It comes before the engine
// hears of them, so that a VLAN floods rather than starves in between.
func (l *Loop) publishVLANs() {
	set, table := &l.settings, l.out.Table
	set.VLANAware = l.setup.VLANAware
	vlans := make([]struct{ members, untagged, diverted fdb.PortSet }, fdb.NumVLANs)
	l.unregistered = fdb.PortSet{}
	for _, p := range l.setup.Ports {
		set.Ports[p.ID].VLAN = p.Config.VLAN
		l.unregistered = l.unregistered.With(p.ID, p.Config.FloodUnregistered)
		for _, id := range p.Config.Tagged {
			vlans[id].members = vlans[id].members.With(p.ID, true)
		}
		if set.VLANAware {
			vlans[p.Config.VLAN].members = vlans[p.Config.VLAN].members.With(p.ID, true)
		}
		for _, id := range p.Untagged {
			vlans[id].untagged = vlans[id].untagged.With(p.ID, true)
		}
		for _, id := range p.Diverted {
			vlans[id].diverted = vlans[id].diverted.With(p.ID, true)
		}
	}
	if !set.VLANAware {
		table.SetSettings(*set) // stop looking at the VLANs' members before they go
	}
	for id, ports := range vlans {
		old := table.VLAN(uint16(id))
		v := old
		v.Members, v.Untagged, v.Diverted = ports.members, ports.untagged, ports.diverted
		for family := range v.Multicast {
			if m := &v.Multicast[family]; !m.Filtered.Empty() {
				m.Unregistered = l.unregistered
			}
		}
		if v != old {
			table.SetVLAN(uint16(id), v)
		}
	}
	table.SetSettings(*set)
}

// SetLinks gives the state of the interfaces that ports have, by port number.
func (l *Loop) SetLinks(links map[int]Link) error {
	return l.do(func(now time.Time) {
		before := l.settings
		for _, p := range l.ports {
			if link, ok := links[p.ID]; ok {
				l.setLink(now, p, link)
			}
		}
		if l.settings != before {
			l.out.Table.SetSettings(l.settings)
		}
	})
}

func (l *Loop) setLink(now time.Time, p *port, link Link) {
	treeChanged := p.link.Standby && link.Up || p.link.Up && link.Standby
	if p.link.Up && (!link.Up || link.Downs != p.link.Downs) {
		l.setUp(now, p, false, cmp.Or(link.Blocked, "link down"))
	}
	wasUp := p.link.Up
	p.link = link
	settings := &l.settings.Ports[p.ID]
	settings.MTU, settings.NoLearning = link.MTU, p.Config.NoLearning || link.Blocked != ""
	if link.AnySize {
		settings.MTU = math.MaxUint16
	}
	l.engine.SetLink(now, p.engineID(), wasUp, link.MTU)
	if link.Up && !wasUp {
		l.setUp(now, p, true, "link up")
	}
	if treeChanged {
		l.engine.TreeChanged(now, p.engineID())
	}
}

// Unplug says that ports have lost their interfaces, and ends their inboxes.
func (l *Loop) Unplug(ids []int, cause string) error {
	return l.do(func(now time.Time) {
		for _, id := range ids {
			p := l.byID[id]
			l.setUp(now, p, false, cause)
			p.link, p.inbox = Link{MTU: p.link.MTU}, nil
		}
		l.out.Table.SetSettings(l.settings)
	})
}

// setUp takes effect on the data path with the next SetSettings.
func (l *Loop) setUp(now time.Time, p *port, up bool, cause string) {
	p.link.Up, l.settings.Active = up, l.settings.Active.With(p.ID, up)
	if !up {
		l.forgetStations(fdb.PortSet{}.With(p.ID, true))
	}
	if l.running {
		l.out.Events.Announce(snoop.EventLink, p.Config.Name, cause)
	}
	l.engine.SetLink(now, p.engineID(), up, p.link.MTU)
}

// optionalPort is portNamed, but returns nil for an empty name.
func (l *Loop) optionalPort(name string) (*port, error) {
	if name == "" {
		return nil, nil
	}
	return l.portNamed(name)
}
