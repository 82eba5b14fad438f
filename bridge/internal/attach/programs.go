package attach

import (
	"errors"

	"github.com/vishvananda/netlink"

	"snoopd/bpf"
	"snoopd/bridge/internal/netdev"
)

// AttachTC has the programs switch the interface's frames at tc ingress, in place of an earlier process's.
// Programs that end with the process keep no undo record, so the promiscuous flag of an earlier process goes at once.
func (i *Interface) AttachTC(programs *bpf.Datapath) error {
	if err := i.hook.AttachTC(programs); err != nil || i.hook.Note.Owner != "" {
		return err
	}
	return errors.Join(i.undoPromiscuous(), i.hook.SaveNote())
}

// ReattachTC puts the tc program in a filter behind the filters of others, or puts it there again.
func (i *Interface) ReattachTC(programs *bpf.Datapath) error { return i.hook.MoveBehind(programs) }

// AttachBridged attaches the ingress program to a Linux bridge or to one of its members.
// It enters the switch's name in the undo record, and removes the egress filter of a killed process.
func (i *Interface) AttachBridged(programs *bpf.Datapath, owner string) error {
	i.hook.Note.Bridge = owner
	_ = i.hook.DetachEgress() // a filter that stays does nothing

	return errors.Join(i.undoPromiscuous(), i.hook.AttachAhead(programs))
}

// AttachListener is AttachBridged for a switch that is to change nothing. PutBack then
// leaves alone what earlier processes have left. Before Linux 6.6 it returns ebpf.ErrNotSupported.
func (i *Interface) AttachListener(programs *bpf.Datapath) error {
	i.onlyListens = true
	return i.hook.AttachListener(programs, i.Link.Kind == netdev.KindBridge)
}

// EnsureEgress attaches the egress program if it is missing, or if the condition shows that it was removed.
func (i *Interface) EnsureEgress(programs *bpf.Datapath, c Condition) error {
	if i.hook.HasEgress() && !c.EgressRemoved {
		return nil
	}
	return i.hook.AttachEgress(programs)
}

// AttachXDP puts the XDP program in front of the tc program.
func (i *Interface) AttachXDP(programs *bpf.Datapath) error { return i.hook.AttachXDP(programs) }

// HasXDP reports whether this process or an earlier one attached an XDP program.
func (i *Interface) HasXDP() bool { return i.hook.HasXDP() }

// DetachXDP takes snoopd's XDP program off, and out of the undo record. The offloads stay as they are.
func (i *Interface) DetachXDP() error { return i.hook.DetachXDP() }

// LeaveXDP is DetachXDP, and also turns every offload back on.
func (i *Interface) LeaveXDP() error {
	return errors.Join(i.hook.DetachXDP(), i.restoreOffloads(i.Link.KernelName()), i.hook.SaveNote())
}

// AtMTU runs f while the interface has another MTU.
func (i *Interface) AtMTU(mtu int, f func() error) error {
	l, err := netlink.LinkByIndex(i.Link.Index)
	if err != nil {
		return err
	}
	return errors.Join(netlink.LinkSetMTU(l, mtu), f(), netlink.LinkSetMTU(l, l.Attrs().MTU))
}
