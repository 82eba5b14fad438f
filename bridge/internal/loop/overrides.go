package loop

import (
	"reflect"
	"time"

	"snoopd/bridge/internal/static"
	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/snoop"
)

// Overrides is what the forwarding table is to have beyond what the engine knows. On a Linux bridge it comes from
// the bridge's settings and its multicast table. The sets are by fdb.Family, and hold in every VLAN.
type Overrides struct {
	Unfiltered [2]fdb.PortSet // get every stream
	Unheard    [2]fdb.PortSet // of those, the ports whose hosts must be queried before they are filtered again
	Routers    [2]fdb.PortSet // get every stream, and the hosts' reports
	NoFlood    fdb.PortSet    // get only what they have joined, unless they are router ports
	Static     static.Table
}

// Override replaces the overrides.
func (l *Loop) Override(o Overrides) error {
	return l.do(func(now time.Time) {
		old := l.overrides
		l.overrides.Static = o.Static

		if !reflect.DeepEqual(o.Static, old.Static) {
			l.syncStatic(now)
		}
		for family, ports := range old.Unheard {
			for port := range ports.AndNot(o.Unheard[family]).All {
				l.engine.Unheard(now, snoop.Port(port), snoop.Family(family))
			}
		}
		l.apply() // before a port is filtered again

		l.overrides = o
		if o.Unfiltered != old.Unfiltered || o.Routers != old.Routers || o.NoFlood != old.NoFlood {
			for id := range uint16(fdb.NumVLANs) {
				l.publishVLAN(id, l.deps.Table.VLAN(id))
			}
		}
	})
}

// amend applies the overrides to how a VLAN forwards one family.
func (o *Overrides) amend(m fdb.Multicast, family int) fdb.Multicast {
	m.Routers = m.Routers.Or(o.Routers[family])
	m.Filtered = m.Filtered.AndNot(o.Unfiltered[family]).Or(o.NoFlood).AndNot(m.Routers)
	m.Unregistered = m.Unregistered.AndNot(o.NoFlood)
	return m
}

// unheardRouters returns the overrides' router ports if they are to get a message.
func (l *Loop) unheardRouters(m *message, verdict snoop.Verdict) fdb.PortSet {
	family := snoop.FamilyOf(m.Source)
	protocol := [...]*snoop.Protocol{snoop.IGMP: &l.setup.Snoop.IGMP, snoop.MLD: &l.setup.Snoop.MLD}[family]

	fromHost := m.Kind == igmp.Report || m.Kind == igmp.Leave
	if !fromHost || protocol.Proxy || verdict.Refused != [snoop.NumRefusals]int{} {
		return fdb.PortSet{}
	}
	return l.overrides.Routers[family]
}

// Tables is what the overrides are worked out from.
type Tables struct {
	Static static.Table // of the config and of `groups add`; the caller must not change it
	// Snooped has the VLANs in which the engine snoops, by fdb.Family.
	Snooped [2]map[uint16]bool
}

// Tables returns what the overrides are worked out from.
func (l *Loop) Tables() (Tables, error) {
	t := Tables{Snooped: [2]map[uint16]bool{{}, {}}}
	err := l.do(func(time.Time) {
		t.Static = l.ownStatic
		for key, multicast := range l.forwarding {
			if !multicast.NoSnooping {
				t.Snooped[key.family][key.vlan] = true
			}
		}
	})
	return t, err
}
