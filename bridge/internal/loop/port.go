package loop

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"time"

	"snoopd/fdb"
	"snoopd/snoop"
)

// Link is the state of a port's interface. The zero Link is that of a port without one.
type Link struct {
	Present bool
	Up      bool
	MTU     int
	AnySize bool // the interface takes frames above its MTU
	MAC     net.HardwareAddr
	Downs   int // how often the link has gone down; a change reveals a flap between two observations
	// Failovers is how often its frames have begun to take another way, while it stayed up.
	Failovers int

	Blocked string // why a Linux bridge keeps the port from being Up, if one does
	Standby bool   // it is blocked by a spanning tree
}

// port is all that the loop keeps of a port.
type port struct {
	Port
	link     Link
	inbox    *Inbox // of its present interface
	messages messageStats
	echo     echo
	repeats  repeats
}

func (p *port) engineID() snoop.Port { return snoop.Port(p.ID) }

func (l *Loop) portNamed(name string) (*port, error) {
	for _, p := range l.ports {
		if p.Config.Name == name {
			return p, nil
		}
	}
	return nil, fmt.Errorf("%s is not a port of this switch; `snoopd ports` lists them", name)
}

// optionalPort is portNamed, but returns nil for an empty name.
func (l *Loop) optionalPort(name string) (*port, error) {
	if name == "" {
		return nil, nil
	}
	return l.portNamed(name)
}

// SetLinks gives the state of the interfaces that ports have, by port ID.
func (l *Loop) SetLinks(links map[int]Link) error {
	return l.do(func(now time.Time) {
		for _, p := range l.ports {
			if link, ok := links[p.ID]; ok {
				l.setLink(now, p, link)
			}
		}

		if !l.isPublished() {
			l.publishSettings()
		}
	})
}

// isPublished reports whether the table has what SetLinks may change of l.settings.
func (l *Loop) isPublished() bool {
	published := l.deps.Table.Settings()
	return published.Active == l.settings.Active && published.Ports == l.settings.Ports
}

func (l *Loop) setLink(now time.Time, p *port, link Link) {
	unblockedByTree := p.link.Standby && link.Up
	blockedByTree := p.link.Up && link.Standby

	flapped := link.Downs != p.link.Downs
	if p.link.Up && (!link.Up || flapped) {
		l.markUp(now, p, false, cmp.Or(link.Blocked, "link down"))
	}

	stayedUp := p.link.Up
	failedOver := stayedUp && link.Failovers != p.link.Failovers
	p.link = link
	l.engine.SetLink(now, p.engineID(), stayedUp, link.MTU)

	settings := &l.settings.Ports[p.ID]
	settings.NoLearning = p.Config.NoLearning || link.Blocked != ""
	settings.MTU = link.MTU
	if link.AnySize {
		settings.MTU = math.MaxUint16
	}

	if link.Up && !stayedUp {
		l.markUp(now, p, true, "link up")
	}
	if failedOver {
		l.deps.Events.Announce(snoop.EventLink, p.Config.Name, "link failed over")
		l.engine.Reconnected(now, p.engineID(), "its link failed over")
	}
	if unblockedByTree || blockedByTree {
		l.engine.TreeChanged(now, p.engineID())
	}
}

// Unplug says that ports have lost their interfaces, and ends their inboxes.
func (l *Loop) Unplug(ids []int, cause string) error {
	return l.do(func(now time.Time) {
		for _, id := range ids {
			p := l.byID[id]
			l.markUp(now, p, false, cause)
			p.link = Link{MTU: p.link.MTU}
			p.inbox = nil
		}
		l.publishSettings()
	})
}

// markUp records that a port has gone up or down. The datapath takes it as up with the next publishSettings.
func (l *Loop) markUp(now time.Time, p *port, up bool, cause string) {
	p.link.Up = up
	l.settings.Active = l.settings.Active.With(p.ID, up)
	if !up {
		l.forgetStations(fdb.PortSet{}.With(p.ID, true))
		l.publishSettings() // before its memberships go, since a Linux bridge's port that is not active is not trimmed
	}

	if l.running {
		l.deps.Events.Announce(snoop.EventLink, p.Config.Name, cause)
	}
	l.engine.SetLink(now, p.engineID(), up, p.link.MTU)
	l.apply() // a port that has come up is flooded before it is published as active
}

// StationMoved tells the engine that a MAC address has moved to a port, and probes for a loop that may have caused it.
func (l *Loop) StationMoved(move fdb.Move) {
	_ = l.do(func(now time.Time) { // a move does not matter to a switch that has stopped
		l.engine.StationMoved(now, snoop.Port(move.Port), move.VLAN)
		if move.VLAN == snoop.AnyVLAN {
			move.VLAN = 0
		}
		l.sendProbe(now, l.byID[move.Port], move.VLAN)
	})
}
