package reconcile

// This file has what differs on a Linux bridge.

import (
	"errors"
	"net"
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

// observeBridge adds the bridge that the config names and the firewall, if it names a bridge.
func (m *Manager) observeBridge(cfg plan.Config, obs *plan.Observed) error {
	if cfg.Bridge == "" {
		return nil
	}

	if l := plan.FindBridge(cfg, obs.Links); l.Kind == netdev.KindBridge {
		bridge, err := m.bridge.Observe(l.Index, m.deps.Links.Generation())
		if err != nil {
			return err
		}
		obs.Bridge = bridge
	}

	if device := m.ifaces[cfg.Bridge]; device != nil {
		// A member's permanent entries end when it leaves, as they do in the bridge's own table.
		snooping := device.Snooping()
		snooping.Permanent = slices.DeleteFunc(snooping.Permanent, func(e linuxbridge.GroupEntry) bool {
			_, isMember := obs.Bridge.Members[e.Port]
			return !isMember
		})
		obs.Permanent = snooping.Permanent
	}

	obs.Firewall = m.deps.Firewall.Rules()
	return nil
}

// withBridge adds the bridge's own settings to the loop's.
func withBridge(setup loop.Setup, b *plan.Bridging) loop.Setup {
	setup.Bridge = b.Name
	setup.VLANAware = b.VLANFiltering
	setup.ServiceTags = b.VLANFiltering && b.TPID == fdb.TPIDService
	setup.Static = slices.Concat(setup.Static, b.Static)
	return setup
}

func bridgeSteering(b *plan.Bridging) bpf.Bridge {
	return bpf.Bridge{
		Index:        b.Index,
		Prunes:       b.Mode == plan.Prune,
		HasStrangers: len(b.Unmanaged) > 0,
		TPID:         b.TPID,
	}
}

// repairSnooping keeps a bridge's own snooping off, and the mark that says so in place.
func (i *iface) repairSnooping(port plan.Port, want *plan.Plan) error {
	var err error
	if port.Member != nil && port.Member.IsBridge && want.Bridge.StopSnooping {
		err = i.Snooping().Stop()
	}
	return errors.Join(err, i.Snooping().RepairMark(port.Link))
}

// lockedMember tells a member's reader that the member's `locked` setting is on.
type lockedMember struct {
	byVLAN bool // the bridge keeps its MAC addresses by VLAN
}

func (i *iface) followLocked(port plan.Port, want *plan.Plan) {
	if port.Member == nil || !port.Member.Locked {
		i.locked.Store(nil)
		return
	}
	i.locked.Store(&lockedMember{byVLAN: want.Bridge.VLANFiltering})
}

// admittedOnly wraps a handler, so that on a locked member it ignores the control frames of hosts that the bridge does not admit.
func (i *iface) admittedOnly(handle datapath.ControlHandler) datapath.ControlHandler {
	return func(frames []fdb.Frame, verdicts []fdb.Verdict, readdressed []fdb.PortSet) {
		if locked := i.locked.Load(); locked != nil {
			locked.filter(i.link.Index, frames, verdicts)
		}
		handle(frames, verdicts, readdressed)
	}
}

// filter reclassifies as plain each frame whose sender the bridge does not admit on the member.
func (l *lockedMember) filter(member int, frames []fdb.Frame, verdicts []fdb.Verdict) {
	for n := range frames {
		v := &verdicts[n]
		if v.Class == fdb.Plain {
			continue
		}

		var vlan uint16
		if l.byVLAN {
			vlan = v.VLAN
		}
		if !linuxbridge.Admits(member, sourceMAC(&frames[n]), vlan) {
			v.Class = fdb.Plain
		}
	}
}

func sourceMAC(f *fdb.Frame) net.HardwareAddr {
	const macLength = 6
	return f.Data[macLength : 2*macLength]
}

// SetHandover says what the bridge is to be told when it gets its snooping back.
func (m *Manager) SetHandover(groups []snoop.Membership, routers []snoop.Router) {
	m.mu.Lock()
	defer m.mu.Unlock()

	device := m.ifaces[m.cfg.Plan.Bridge]
	if device == nil {
		return
	}

	var handover linuxbridge.Handover
	for _, g := range groups {
		member := m.ifaces[g.Port]
		if member == nil {
			continue
		}

		entry := linuxbridge.GroupEntry{Port: member.link.Index, Group: g.Group}
		if m.plan.Bridge.VLANFiltering {
			entry.VLAN = g.VLAN
		}
		handover.Groups = append(handover.Groups, entry)
	}
	for _, r := range routers {
		if member := m.ifaces[r.Port]; member != nil {
			handover.Routers = append(handover.Routers, member.link.Index)
		}
	}

	device.Snooping().Handover = handover
}

// SweepBridge calls remove with each MAC address that the bridge has learned on a port,
// and removes those for which it returns true.
func (m *Manager) SweepBridge(remove func(port string, st linuxbridge.Station) bool) error {
	m.mu.Lock()
	bridge := m.plan.Bridge.Index
	names := map[int]string{}
	for name, i := range m.ifaces {
		names[i.link.Index] = name
	}
	m.mu.Unlock()

	return linuxbridge.SweepStations(bridge, func(st linuxbridge.Station) bool {
		name, isPort := names[st.Port]
		return isPort && remove(name, st)
	})
}
