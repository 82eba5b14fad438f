package reconcile

import (
	"errors"
	"fmt"
	"slices"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
)

// lastingDrops is how many reviews in a row must find more XDP frames dropped for a port to be moved to tc.
const lastingDrops = 2

// observe returns what the plan is to know of a held interface.
func (m *Manager) observe(i *iface) plan.Held {
	if touched := m.Watcher.Touched(i.Link.Index); touched || !i.inspected {
		m.Events.Complain(i.inspect())
	}
	held := plan.Held{
		Index: i.Link.Index, Name: i.Link.Name, Master: i.Link.Master, Addresses: i.Link.Addresses, New: !i.settled,
		Condition: i.condition, Troubles: i.Troubles,
		XDP: i.xdp, XDPMTU: i.xdpMTU, XDPFailure: i.xdpFailure, XDPDrops: i.xdpDrops >= lastingDrops,
	}
	if i.unmended != nil {
		held.Troubles = append(slices.Clone(held.Troubles), i.unmended.Error())
	}
	return held
}

func (i *iface) inspect() error {
	condition, err := i.Inspect()
	if err != nil {
		return fmt.Errorf("inspect %s: %w", i.Link.Name, err)
	}
	i.condition, i.inspected = condition, true
	if i.xdp && !condition.OwnXDP { // somebody has taken it off
		i.xdp = false
		return i.Hook.DetachXDP()
	}
	return nil
}

// lookAgain looks for the changes that make no news.
func (m *Manager) lookAgain() (err error) {
	m.box = netdev.ObserveMachine()
	for _, i := range m.held {
		m.Watcher.Recheck(i.Link.Index)
		i.giveUp, i.inspected = false, i.inspected && !i.Drifted(i.condition)
	}
	if len(m.held) < len(m.ports) { // an interface that is down gets an altname in silence
		err = errors.Join(m.Watcher.CatchUp(), m.Watcher.Refresh())
	}
	if m.plan.Path.Name == plan.XDP {
		err = errors.Join(err, m.countXDPDrops())
	}
	return err
}

func (m *Manager) countXDPDrops() error {
	failed, err := m.Datapath.XDPFailures()
	if err != nil {
		return err
	}
	for name, i := range m.held {
		if id := m.ports[name].id; failed[id] > m.xdpFailed[id] {
			i.xdpDrops++
		} else if i.xdpDrops < lastingDrops {
			i.xdpDrops = 0
		}
	}
	m.xdpFailed = failed
	return nil
}

// tend makes an interface as a committed plan wants it. A failure becomes a warning of the next plan.
func (m *Manager) tend(port plan.Port, i *iface, want *plan.Plan) {
	if i.giveUp { // trying makes news, which would have it tried again
		return
	}
	err := m.mend(port, i, want)
	if (err == nil) != (i.unmended == nil) {
		m.Watcher.Wake()
	}
	i.unmended, i.giveUp = err, err != nil
}

func (m *Manager) mend(port plan.Port, i *iface, want *plan.Plan) error {
	condition := i.condition
	if condition.Displaced || condition.EgressRemoved || condition.Unmuted {
		i.inspected = false
	}
	err := m.Datapath.Mend(i.Held, condition)
	switch {
	case port.XDP || !i.Hook.HasXDP(): // ours, or an earlier process's
	case port.DetachAtMTU != 0:
		err = errors.Join(err, i.AtMTU(port.DetachAtMTU, i.leaveXDP))
	default:
		err = errors.Join(err, i.leaveXDP())
	}
	unwanted := slices.Concat(port.Offloads, port.XDPOffloads)
	if slices.ContainsFunc(unwanted, func(offload string) bool { return condition.Offloads[offload] }) {
		err = errors.Join(err, i.turnOff(unwanted))
	}
	if port.Member != nil && port.Member.Box && want.Bridge.StopSnooping {
		err = errors.Join(err, i.StopSnooping())
	}
	err = errors.Join(err, i.KeepSnoopingNote(port.Link))
	if port.BringUp {
		err = errors.Join(err, describe("it could not be brought up", i.BringUp()))
	}
	if port.Local && want.LocalMAC != nil {
		err = errors.Join(err, describe("local_mac could not be set", attach.SetMAC(port.Link.Peer, want.LocalMAC)))
	}
	return err
}

func (i *iface) turnOff(offloads []string) error {
	i.inspected = false
	const failure = "an offload that alters or drops frames could not be turned off, so use another NIC or driver"
	return describe(failure, i.TurnOff(offloads))
}

// leaveXDP takes back what attachXDP did. The offloads that must stay off follow in the next pass.
func (i *iface) leaveXDP() error {
	i.xdp, i.inspected = false, false
	return describe("the XDP program could not be taken off", i.LeaveXDP())
}

func describe(what string, err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	return nil
}
