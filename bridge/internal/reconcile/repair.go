package reconcile

import (
	"errors"
	"slices"

	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
)

// lastingDropReviews is how many reviews in a row must find more XDP frames dropped for a port to be moved to tc.
const lastingDropReviews = 2

// repair makes an interface as the committed plan wants it. A failure becomes a warning of the next plan.
func (m *Manager) repair(port plan.Port, i *iface) {
	if i.repair.paused {
		return
	}

	err := errors.Join(
		i.repairPrograms(),
		i.removeUnwantedXDP(port),
		i.repairOffloads(port),
		i.bringUp(port),
		m.setLocalMAC(port),
	)

	failed := err != nil
	failedBefore := i.repair.failure != nil
	if failed != failedBefore {
		m.deps.Links.Wake() // for a plan that has the warning, or that is rid of it
	}
	i.repair = repairState{failure: err, paused: failed}
}

func (i *iface) repairPrograms() error {
	found := i.inspection.Condition
	if found.Displaced || found.EgressRemoved || found.SysctlChanged {
		i.inspection.current = false
	}
	return i.endpoint.Repair(found)
}

// removeUnwantedXDP takes off an XDP program that the plan does not want, that of an earlier process too.
func (i *iface) removeUnwantedXDP(port plan.Port) error {
	switch {
	case port.XDP || !i.HasXDP():
		return nil
	case port.DetachAtMTU != 0:
		return i.AtMTU(port.DetachAtMTU, i.leaveXDP)
	default:
		return i.leaveXDP()
	}
}

func (i *iface) repairOffloads(port plan.Port) error {
	unwanted := slices.Concat(port.Offloads, port.XDPOffloads)
	isOn := func(offload string) bool { return i.inspection.Offloads[offload] }
	if !slices.ContainsFunc(unwanted, isOn) {
		return nil
	}
	return i.turnOff(unwanted)
}

func (i *iface) bringUp(port plan.Port) error {
	if !port.BringUp {
		return nil
	}
	return describe("it could not be brought up", i.BringUp())
}

func (m *Manager) setLocalMAC(port plan.Port) error {
	if !port.Local || m.plan.LocalMAC == nil {
		return nil
	}
	return describe("local_mac could not be set", m.deps.System.SetMAC(port.Link.Peer, m.plan.LocalMAC))
}

// findSilentChanges has the next pass see the changes that make no netlink event.
func (m *Manager) findSilentChanges() error {
	m.machine = netdev.ObserveMachine()

	for _, i := range m.ifaces {
		m.deps.Links.Recheck(i.link.Index)
		i.repair.paused = false
		if i.inspection.current && i.Drifted(i.inspection.Condition) {
			i.inspection.current = false
		}
	}

	var errs []error
	if len(m.ifaces) < len(m.slots) { // a missing port may be an altname, which an interface that is down gets without an event
		errs = append(errs, m.deps.Links.CatchUp(), m.deps.Links.Refresh())
	}
	if m.plan.Path.Name == plan.XDP {
		errs = append(errs, m.countXDPDrops())
	}
	return errors.Join(errs...)
}

// countXDPDrops notes the ports on which more XDP frames were dropped since the last review.
// A port that has reached lastingDropReviews stays there, until a reload.
func (m *Manager) countXDPDrops() error {
	failures, err := m.deps.Programs.XDPFailures()
	if err != nil {
		return err
	}

	for name, i := range m.ifaces {
		switch number := m.slots[name].number; {
		case failures[number] > m.xdpFailures[number]:
			i.xdp.dropReviews++
		case i.xdp.dropReviews < lastingDropReviews:
			i.xdp.dropReviews = 0
		}
	}
	m.xdpFailures = failures
	return nil
}
