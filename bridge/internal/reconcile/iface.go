package reconcile

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
)

// stage is how far an interface has got on its way to being a port. It only ever advances.
//
//	stage       reached by   what releasing the interface takes
//	claimed     claim        end the claim
//	opened      open         also close the sockets
//	attaching   attach       also put the interface back, unless its programs are to stay (see Leave)
//	attached    attach       the same
//	inService   commit       the same
type stage int

const (
	claimed   stage = iota // no other snoopd can take the interface, and nothing on it has changed
	opened                 // its sockets are open
	attaching              // attaching has begun, or has failed half way
	attached               // snoopd has its frames, and switches none until it is plugged
	inService              // a pass that took it has committed
)

// iface is an interface that the switch has claimed, and its state.
type iface struct {
	Interface
	link     netdev.Link       // as it was when it was claimed
	endpoint datapath.Endpoint // nil until it is opened

	stage stage
	// slot is the port that the interface is plugged into, or nil. This is no stage, since the order
	// varies: the start plugs an interface before it attaches to it, and every other pass afterwards.
	slot *slot

	inspection inspection
	xdp        xdpState
	repair     repairState
	reviewed   int // the last review that read its link
}

// inspection is the result of the last Inspect.
type inspection struct {
	attach.Condition
	current  bool // snoopd has changed nothing since, and has noticed no silent change
	revision int  // of the link
	gone     bool
}

// xdpState is what has become of this process's XDP program on an interface.
type xdpState struct {
	attached bool
	mtu      int   // the MTU at which the program was last attached
	failure  error // why it could not be attached

	dropReviews int // reviews in a row that found more XDP frames dropped
}

// repairState is the outcome of the last repair.
type repairState struct {
	failure error
	// paused holds the next try back until a review or a reload. Trying makes netlink events, which would have it tried again.
	paused bool
}

// forgetFailures has the next pass try again all that has failed on the interface.
func (i *iface) forgetFailures() {
	i.repair.paused = false
	i.xdp.failure = nil
	i.xdp.dropReviews = 0
}

// forPlan returns what the plan is to know of the interface.
func (i *iface) forPlan() plan.Attachment {
	warnings := i.Warnings()
	if err := i.repair.failure; err != nil {
		warnings = append(slices.Clone(warnings), err.Error())
	}

	return plan.Attachment{
		Index:      i.link.Index,
		Name:       i.link.Name,
		Master:     i.link.Master,
		Addresses:  i.link.Addresses,
		New:        i.stage < inService,
		Gone:       i.inspection.gone,
		Condition:  i.inspection.Condition,
		Warnings:   warnings,
		XDP:        i.xdp.attached,
		XDPMTU:     i.xdp.mtu,
		XDPFailure: i.xdp.failure,
		XDPDrops:   i.xdp.dropReviews >= lastingDropReviews,
	}
}

func (i *iface) isGone() bool { return i.stage >= opened && i.endpoint.IsGone() }

// inspect reads the interface's condition, and notices if somebody has taken the XDP program off.
func (i *iface) inspect(revision int) error {
	if i.isGone() {
		i.inspection.gone = true
		return nil
	}

	condition, err := i.Inspect()
	if err != nil {
		return fmt.Errorf("inspect %s: %w", i.link.Name, err)
	}
	i.inspection = inspection{Condition: condition, current: true, revision: revision}

	if i.xdp.attached && !condition.OwnXDP {
		i.xdp.attached = false
		return i.DetachXDP()
	}
	return nil
}

func (i *iface) turnOff(offloads []string) error {
	const failure = "an offload that alters or drops frames could not be turned off, so use another NIC or driver"

	i.inspection.current = false
	return describe(failure, i.TurnOffOffloads(offloads))
}

// enterXDP turns off the offloads that XDP cannot work with, and attaches the XDP program.
func (i *iface) enterXDP(port plan.Port) error {
	i.inspection.current = false
	if err := i.TurnOffOffloads(port.XDPOffloads); err != nil {
		return fmt.Errorf("%s would hide VLAN tags from XDP: %w", i.link.Name, err)
	}
	if err := i.AttachXDP(); err != nil {
		return err
	}

	i.xdp.attached = true
	i.xdp.mtu = port.Link.MTU
	return nil
}

// leaveXDP undoes enterXDP. It turns every offload back on, and the next pass turns off those that must stay off.
func (i *iface) leaveXDP() error {
	i.xdp.attached = false
	i.inspection.current = false
	return describe("the XDP program could not be taken off", i.LeaveXDP())
}

// describe puts words in front of an error, if there is one.
func describe(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", what, err)
}

// Leave says on which interfaces the programs go on forwarding after they are released.
type Leave int

// The choices.
const (
	LeaveNone      Leave = iota
	LeaveInherited       // where a previous run's programs were forwarding
	LeaveAll
)

// isInherited reports whether programs that outlive their process were forwarding on the
// interface, and still are. A switch that is not persistent has replaced them once it is attached.
func (i *iface) isInherited(persistent bool) bool {
	replaced := !persistent && i.stage >= attached
	return i.FormerOwner() != "" && !replaced
}

func (i *iface) mustPutBack(leave Leave, persistent bool) bool {
	switch {
	case i.stage < attaching, leave == LeaveAll:
		return false
	case leave == LeaveInherited:
		return !i.isInherited(persistent)
	default:
		return true
	}
}

// close undoes the stages that the interface has reached.
func (i *iface) close(leave Leave, persistent bool) error {
	var err error
	switch {
	case i.isGone():
		err = i.Abandon()
	case i.mustPutBack(leave, persistent):
		err = i.PutBack()
	}

	if i.stage >= opened {
		i.endpoint.Close()
	}
	return errors.Join(err, i.Release())
}

// release closes the interfaces of some ports, all at once since each waits for the kernel.
func (m *Manager) release(names []string, leave Leave) error {
	errs := make([]error, len(names))

	var closing sync.WaitGroup
	for n, name := range names {
		i := m.ifaces[name]
		delete(m.ifaces, name)
		if i.isGone() {
			m.noteDeparture(i)
		}

		closing.Go(func() { errs[n] = i.close(leave, m.deps.Persistent) })
	}
	closing.Wait()

	return errors.Join(errs...)
}
