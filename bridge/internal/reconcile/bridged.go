package reconcile

import (
	"slices"

	"snoopd/bpf"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// This file has what differs on a Linux bridge.

// observeBridge adds the bridge that the config names, if it names one.
func (m *Manager) observeBridge(cfg plan.Config, obs *plan.Observed) (err error) {
	if l := plan.FindBridge(cfg, obs.Links); l.Kind == netdev.KindBridge {
		obs.Bridge, err = m.bridge.Observe(l.Index, m.Watcher.Generation())
	}
	if box := m.held[cfg.Bridge]; box != nil && err == nil {
		box.Permanent = slices.DeleteFunc(box.Permanent, func(e linuxbridge.GroupEntry) bool { // as the bridge does
			_, isMember := obs.Bridge.Members[e.Port]
			return !isMember
		})
		obs.Permanent = box.Permanent
	}
	if m.Firewall != nil {
		obs.Firewall = m.Firewall.Rules()
	}
	return err
}

// attachBridge comes before the members are attached to, since their control frames arrive through the bridge device.
func (m *Manager) attachBridge(p *pass, want *plan.Plan) (bool, error) {
	box := m.held[p.cfg.Plan.Bridge]
	if box == nil || box.touched {
		return false, nil
	}
	return true, m.attachOne(p, want.Ports[len(want.Ports)-1], box)
}

// onBridge adds the bridge's own settings to the loop's.
func onBridge(setup loop.Setup, b *plan.Bridging) loop.Setup {
	setup.VLANAware, setup.ServiceTags = b.VLANFiltering, b.VLANFiltering && b.TPID == fdb.TPIDService
	setup.Bridge, setup.Static = b.Name, slices.Concat(setup.Static, b.Static)
	return setup
}

func steeringOf(b *plan.Bridging) bpf.Bridge {
	return bpf.Bridge{Index: b.Index, Prunes: b.Mode == plan.Prune, HasStrangers: len(b.Strangers) > 0, TPID: b.TPID}
}

// portLock is the state of a member's `locked` setting, for its reader.
type portLock struct{ byVLAN bool }

// guard keeps from the judge what a locked port's bridge would not take. Such a host has no say in the snooping.
func (i *iface) guard(judge datapath.Judge) datapath.Judge {
	return func(frames []fdb.Frame, verdicts []fdb.Verdict, readdressed []fdb.PortSet) {
		lock := i.lock.Load()
		for n := 0; lock != nil && n < len(frames); n++ {
			var vlan uint16
			if lock.byVLAN {
				vlan = verdicts[n].VLAN
			}
			if verdicts[n].Class != fdb.Plain && !linuxbridge.Admits(i.Link.Index, frames[n].Data[6:12], vlan) {
				verdicts[n].Class = fdb.Plain
			}
		}
		judge(frames, verdicts, readdressed)
	}
}

func (i *iface) followLock(port plan.Port, want *plan.Plan) {
	var lock *portLock
	if port.Member != nil && port.Member.Locked {
		lock = &portLock{byVLAN: want.Bridge.VLANFiltering}
	}
	i.lock.Store(lock)
}

// Bequeath says what the bridge is to be told when it gets its snooping back.
func (m *Manager) Bequeath(groups []snoop.Membership, routers []snoop.Router) {
	m.mu.Lock()
	defer m.mu.Unlock()
	box := m.held[m.cfg.Plan.Bridge]
	if box == nil {
		return
	}
	for _, g := range groups {
		if !m.plan.Bridge.VLANFiltering {
			g.VLAN = 0
		}
		if i := m.held[g.Port]; i != nil {
			box.Bequest.Groups = append(box.Bequest.Groups, linuxbridge.GroupEntry{Port: i.Link.Index, VLAN: g.VLAN, Group: g.Group})
		}
	}
	for _, r := range routers {
		if i := m.held[r.Port]; i != nil {
			box.Bequest.Routers = append(box.Bequest.Routers, i.Link.Index)
		}
	}
}

// SweepBridge shows each MAC address that the bridge has learned on a port to remove,
// and removes those for which it returns true.
func (m *Manager) SweepBridge(remove func(port string, st linuxbridge.Station) bool) error {
	m.mu.Lock()
	bridge, names := m.plan.Bridge.Index, map[int]string{}
	for name, i := range m.held {
		names[i.Link.Index] = name
	}
	m.mu.Unlock()
	return linuxbridge.SweepStations(bridge, func(st linuxbridge.Station) bool { return names[st.Port] != "" && remove(names[st.Port], st) })
}
