package loop

import (
	"time"

	"snoopd/fdb"
	"snoopd/snoop"
)

// apply carries out what the engine has produced: changes to the table, then messages, then events.
func (l *Loop) apply() {
	out := l.engine.Drain()
	table := l.deps.Table

	if len(out.Changes) > 0 {
		l.deps.Journal.Outdate()
	}
	for i := range out.Changes {
		if c := &out.Changes[i]; c.Forwarding != nil {
			l.setForwarding(c.VLAN, c.Forwarding)
		} else {
			table.Update(c.VLAN, c.Group, int(c.Port), fdb.Filter(c.Old), fdb.Filter(c.New))
		}
	}
	table.Flush()

	for _, send := range out.Sends {
		l.send(send)
	}

	for i := range out.Events {
		if out.Events[i].Kind == snoop.EventTopology {
			l.forgetStations(fdb.AllPorts())
			l.publishSettings()
		}
	}
	l.deps.Events.Publish(out.Events...)
}

// setForwarding tells the table which ports of a VLAN get multicast that they have not joined.
func (l *Loop) setForwarding(vlan uint16, f *snoop.Forwarding) {
	multicast := fdb.Multicast{NoSnooping: !f.Snooping, Routers: portSet(f.Routers), Quiet: portSet(f.Quiet)}
	if !f.FloodAll {
		unfiltered := portSet(f.Always).Or(portSet(f.Outside))
		multicast.Filtered = fdb.AllPorts().AndNot(unfiltered)
	}

	l.forwarding[vlanFamily{vlan, f.Family}] = multicast
	l.publishVLAN(vlan, l.deps.Table.VLAN(vlan))
}

// vlanFamily names one protocol on one VLAN.
type vlanFamily struct {
	vlan   uint16
	family snoop.Family
}

// publishVLAN completes a VLAN's entry with how its multicast is forwarded, and writes it to the table if it has changed.
func (l *Loop) publishVLAN(id uint16, entry fdb.VLAN) {
	for family := range entry.Multicast {
		multicast, known := l.forwarding[vlanFamily{id, snoop.Family(family)}]
		if known {
			multicast.Unregistered = l.unregistered
		}
		entry.Multicast[family] = l.overrides.amend(multicast, family)
	}

	if entry != l.deps.Table.VLAN(id) {
		l.deps.Table.SetVLAN(id, entry)
	}
}

func portSet(ports []snoop.Port) (set fdb.PortSet) {
	for _, p := range ports {
		set = set.With(int(p), true)
	}
	return set
}

// publishSettings makes the changes to l.settings take effect.
func (l *Loop) publishSettings() { l.deps.Table.SetSettings(l.settings) }

// forgetStations forgets the MAC addresses that were learned on some ports, with the next publishSettings.
func (l *Loop) forgetStations(ports fdb.PortSet) {
	for id := range ports.All {
		l.settings.Ports[id].Epoch++
	}
	l.deps.ForgotStations()
}

// RetryMirror offers the kernel's group map the entries that it had no room for. It takes a turn for each batch.
func (l *Loop) RetryMirror() {
	for {
		var again bool
		err := l.do(func(time.Time) { again = l.deps.Table.Retry() })
		if err != nil || !again {
			return
		}
	}
}
