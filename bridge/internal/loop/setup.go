package loop

import (
	"net"
	"reflect"
	"slices"
	"time"

	"snoopd/bridge/internal/static"
	"snoopd/fdb"
	"snoopd/snoop"
)

// The last bytes of two of IEEE 802.1's reserved addresses, 01:80:c2:00:00:0n.
const (
	reservedEAPOL = 0x03
	reservedLLDP  = 0x0e
)

// Setup is the settings of the switch, and its ports.
type Setup struct {
	Snoop  snoop.Config
	Static []static.Group
	Ports  []Port // in the order shown

	LoopCure    string // what to advise when a loop is found, if not the usual
	VLANAware   bool
	ServiceTags bool // the VLANs are those of 802.1ad

	ForwardLLDP      bool
	ForwardEAPOL     bool
	ForwardLinkLocal []net.HardwareAddr
}

// Port is a port's ID and settings. A port keeps its state for as long as both its ID and its name stay.
type Port struct {
	ID     int
	Config snoop.PortConfig
	// Untagged are the VLANs that leave without a tag. Only on a Linux bridge can that be other than Config.VLAN.
	Untagged []uint16
	// Diverted are the VLANs whose frames go to a VLAN device, and not to the Linux bridge.
	Diverted []uint16
	Hairpin  bool // the port gets back what it sends to a group
}

// Configure applies the differences from the last Setup. A new port has no link
// until SetLinks, and one that goes must have been unplugged.
func (l *Loop) Configure(setup Setup) error {
	return l.do(func(now time.Time) {
		if reflect.DeepEqual(setup, l.setup) {
			return
		}

		old := l.setup
		l.setup = setup
		l.replacePorts(now)
		l.updateSwitching()
		l.publishVLANs()

		if !reflect.DeepEqual(old.Snoop, setup.Snoop) {
			l.engine.Configure(now, setup.Snoop)
		}
		for i, p := range l.ports {
			oldPort := p.Port
			p.Port = setup.Ports[i]
			if !reflect.DeepEqual(p.Config, oldPort.Config) {
				l.engine.SetPort(now, p.engineID(), p.Config)
			}

			retagged := !slices.Equal(p.Untagged, oldPort.Untagged) || !slices.Equal(p.Diverted, oldPort.Diverted)
			if retagged || setup.ServiceTags != old.ServiceTags {
				l.engine.Reconnected(now, p.engineID(), "its settings changed")
			}
		}
		l.syncStatic(now)
	})
}

// replacePorts makes l.ports those of l.setup. The new ones have no settings yet.
func (l *Loop) replacePorts(now time.Time) {
	gone := l.byID
	l.ports = nil
	l.byID = [fdb.MaxPorts]*port{}

	for _, want := range l.setup.Ports {
		p := gone[want.ID]
		if p != nil && p.Config.Name == want.Config.Name {
			gone[want.ID] = nil
		} else {
			p = &port{Port: Port{ID: want.ID}}
		}
		l.ports = append(l.ports, p)
		l.byID[want.ID] = p
	}

	for _, p := range gone {
		if p != nil {
			l.engine.RemovePort(now, p.engineID())
		}
	}
	l.apply()
}

// updateSwitching brings up to date the settings that the engine has no part in.
// They take effect with the next publishSettings.
func (l *Loop) updateSwitching() {
	settings := &l.settings
	settings.SnoopLinkScope = l.setup.Snoop.MLD.SnoopLinkScope
	settings.LinkLocal = l.setup.forwardedReserved()
	settings.Looped = l.detector.looped
	settings.Isolated = fdb.PortSet{}
	settings.Hairpin = fdb.PortSet{}

	for _, p := range l.setup.Ports {
		settings.Isolated = settings.Isolated.With(p.ID, p.Config.Isolated)
		settings.Hairpin = settings.Hairpin.With(p.ID, p.Hairpin)

		entry := &settings.Ports[p.ID]
		if p.Config.NoLearning && !entry.NoLearning {
			l.forgetStations(fdb.PortSet{}.With(p.ID, true))
		}
		entry.NoLearning = p.Config.NoLearning || l.byID[p.ID].link.Blocked != ""
		entry.StormLimit = uint32(l.stormLimit(p))
	}
}

// forwardedReserved returns a mask with bit n set if frames to 01:80:c2:00:00:0n are forwarded.
func (s *Setup) forwardedReserved() (mask uint16) {
	if s.ForwardEAPOL {
		mask |= 1 << reservedEAPOL
	}
	if s.ForwardLLDP {
		mask |= 1 << reservedLLDP
	}
	for _, mac := range s.ForwardLinkLocal {
		mask |= 1 << mac[macLen-1]
	}
	return mask
}

// publishVLANs gives the table the ports' VLANs, and publishes the settings. It comes before
// the engine hears of the VLANs, so that in between a VLAN floods and loses no stream.
func (l *Loop) publishVLANs() {
	l.settings.VLANAware = l.setup.VLANAware
	l.unregistered = fdb.PortSet{}
	for _, p := range l.setup.Ports {
		l.settings.Ports[p.ID].VLAN = p.Config.VLAN
		l.unregistered = l.unregistered.With(p.ID, p.Config.FloodUnregistered)
	}

	// The datapath must stop checking the VLANs' ports before they are emptied.
	if !l.setup.VLANAware {
		l.publishSettings()
	}

	for id, ports := range l.setup.portsByVLAN() {
		l.setVLANPorts(uint16(id), ports)
	}
	l.publishSettings()
}

// vlanPorts is the ports of one VLAN.
type vlanPorts struct {
	all      fdb.PortSet
	untagged fdb.PortSet
	diverted fdb.PortSet
}

func (s *Setup) portsByVLAN() []vlanPorts {
	vlans := make([]vlanPorts, fdb.NumVLANs)
	for _, p := range s.Ports {
		if s.VLANAware {
			vlans[p.Config.VLAN].all = vlans[p.Config.VLAN].all.With(p.ID, true)
		}
		for _, id := range p.Config.Tagged {
			vlans[id].all = vlans[id].all.With(p.ID, true)
		}
		for _, id := range p.Untagged {
			vlans[id].untagged = vlans[id].untagged.With(p.ID, true)
		}
		for _, id := range p.Diverted {
			vlans[id].diverted = vlans[id].diverted.With(p.ID, true)
		}
	}
	return vlans
}

func (l *Loop) setVLANPorts(id uint16, ports vlanPorts) {
	l.publishVLAN(id, fdb.VLAN{Members: ports.all, Untagged: ports.untagged, Diverted: ports.diverted})
}
