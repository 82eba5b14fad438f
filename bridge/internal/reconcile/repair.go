package reconcile

import (
	"errors"
	"slices"

	"snoopd/bridge/internal/plan"
)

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
