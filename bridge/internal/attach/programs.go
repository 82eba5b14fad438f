package attach

import (
	"errors"

	"github.com/vishvananda/netlink"

	"snoopd/bpf"
)

// AttachTC has the programs switch the interface's frames at tc ingress, in place of an earlier process's.
func (i *Interface) AttachTC(programs *bpf.Datapath) error { return i.hook.AttachTC(programs) }

// ReattachTC puts the tc program in a filter behind the filters of others, or puts it there again.
func (i *Interface) ReattachTC(programs *bpf.Datapath) error { return i.hook.MoveBehind(programs) }

// PrepareBridged must come before any program is attached to a Linux bridge or to one of its members.
// It enters the switch's name in the undo record, and removes the egress filter of a killed process.
func (i *Interface) PrepareBridged(owner string) {
	i.hook.Note.Bridge = owner
	i.snooping.owner = owner

	_ = i.hook.DetachEgress() // a filter that stays does nothing
}

// AttachToBridge attaches the ingress and egress programs to a bridge device.
func (i *Interface) AttachToBridge(programs *bpf.Datapath) error {
	if err := i.hook.AttachAhead(programs); err != nil {
		return err
	}
	return i.hook.AttachEgress(programs)
}

// EnsureEgress attaches the egress program if it is missing, or if the condition shows that it was removed.
func (i *Interface) EnsureEgress(programs *bpf.Datapath, c Condition) error {
	if i.hook.HasEgress() && !c.EgressRemoved {
		return nil
	}
	return i.hook.AttachEgress(programs)
}

// DetachEgress removes this process's egress program, if that is attached.
func (i *Interface) DetachEgress() error {
	if !i.hook.HasEgress() {
		return nil
	}
	return i.hook.DetachEgress()
}

// AttachXDP puts the XDP program in front of the tc program.
func (i *Interface) AttachXDP(programs *bpf.Datapath) error { return i.hook.AttachXDP(programs) }

// HasXDP reports whether this process or an earlier one attached an XDP program.
func (i *Interface) HasXDP() bool { return i.hook.HasXDP() }

// DetachXDP takes snoopd's XDP program off, and out of the undo record. The offloads stay as they are.
func (i *Interface) DetachXDP() error { return i.hook.DetachXDP() }

// LeaveXDP is DetachXDP, and also turns every offload back on.
func (i *Interface) LeaveXDP() error {
	return errors.Join(i.hook.DetachXDP(), i.restoreOffloads(i.Link.Name), i.hook.SaveNote())
}

// AtMTU runs f while the interface has another MTU.
func (i *Interface) AtMTU(mtu int, f func() error) error {
	l, err := netlink.LinkByIndex(i.Link.Index)
	if err != nil {
		return err
	}
	return errors.Join(netlink.LinkSetMTU(l, mtu), f(), netlink.LinkSetMTU(l, l.Attrs().MTU))
}
