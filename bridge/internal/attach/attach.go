// Package attach makes each change that snoopd needs on a network interface, and undoes it, so that
// the interface ends up as it was found. That holds after a kill too, through the next start or `snoopd detach`.
//
// A change that outlives the process is entered in the interface's undo record before it is made. The
// record is a bpf.Note, which is stored in the name of snoopd's tc filter. No other package writes it.
//
// An Interface is for one goroutine at a time. In a running switch that is whichever holds the lock of package reconcile.
package attach

import (
	"cmp"
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bpf"
	"snoopd/bridge/internal/netdev"
)

// ErrInUse says that another snoopd has claimed the interface.
var ErrInUse = errors.New("in use by another snoopd")

// Interface is a network interface that this process alone may change, with all that must be undone on it.
type Interface struct {
	// Link is the interface as it was when it was claimed.
	Link netdev.Link

	lock        net.Conn
	hook        *bpf.Hook // snoopd's programs on it; hook.Note is the undo record
	formerOwner string
	recalled    bool
	local       bool // it is the inner end of a local interface, which PutBack deletes
	onlyListens bool // nothing was changed on it

	sysctls      sysctls
	snoopingMark string // empty unless an earlier release has left a Linux bridge with its snooping off
	warnings     []string
}

// Claim keeps every other snoopd off an interface, and reads what an earlier process left on it. It changes nothing.
func Claim(l netdev.Link, local bool, saved UndoRecords) (*Interface, error) {
	lock, err := net.ListenUnixgram("unixgram", lockAddress(l))
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, ErrInUse
	}
	if err != nil {
		return nil, err
	}

	hook, recalled, err := saved.readHook(l)
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}

	mark, bridgeOwner := findSnoopingMark(l)
	hook.Note.Bridge = cmp.Or(bridgeOwner, hook.Note.Bridge)

	return &Interface{
		Link:         l,
		lock:         lock,
		hook:         hook,
		formerOwner:  hook.Note.Owner,
		recalled:     recalled,
		local:        local,
		snoopingMark: mark,
	}, nil
}

// lockAddress names an abstract socket. Such a socket belongs to the network namespace,
// as interfaces do, and ends with its process.
func lockAddress(l netdev.Link) *net.UnixAddr {
	return &net.UnixAddr{Net: "unixgram", Name: fmt.Sprint("@snoopd/port/", l.Index)}
}

// isClaimed reports whether a running snoopd has claimed the interface.
func isClaimed(l netdev.Link) bool {
	conn, err := net.DialUnix("unixgram", nil, lockAddress(l))
	if err != nil {
		return false
	}

	_ = conn.Close() // nothing was sent
	return true
}

// Release ends the claim. Changes that have not been undone stay.
func (i *Interface) Release() error { return i.lock.Close() }

// FormerOwner names the hitless switch whose programs were forwarding on the interface when it was claimed, if any was.
func (i *Interface) FormerOwner() string { return i.formerOwner }

// UndoRecord returns the undo record, in the form that UndoRecords holds.
func (i *Interface) UndoRecord() string { return i.hook.Note.String() + identity(&i.Link) }

// Warnings describes the changes that could not be made, and that the switch does without.
func (i *Interface) Warnings() []string { return i.warnings }

// PutBack removes snoopd from the interface, if the interface still exists.
func (i *Interface) PutBack() error {
	l, err := netlink.LinkByIndex(i.Link.Index)
	switch {
	case isGone(err), i.onlyListens:
		return i.hook.Close()
	case err != nil:
	case i.local:
		err = errors.Join(i.hook.Close(), netlink.LinkDel(l))
	default:
		err = errors.Join(i.undoBringUp(l), i.clear(l.Attrs().Name))
	}

	if err != nil {
		return fmt.Errorf("put %s back: %w", i.Link.Name, err)
	}
	return nil
}

// Abandon is PutBack for an interface that has left the namespace. It touches no other that has taken its index.
func (i *Interface) Abandon() error { return i.hook.Close() }

// IsRecalled reports whether the claim has found changes on the interface that only a copy of its undo record lists.
func (i *Interface) IsRecalled() bool { return i.recalled }

// Clear removes snoopd's programs and undoes its changes, those of an earlier process too. The interface stays up.
func (i *Interface) Clear() error { return i.clear(i.Link.KernelName()) }

// clear is Clear for an interface that may have been renamed. Sysctls and offloads go by its present name.
func (i *Interface) clear(name string) error {
	return errors.Join(
		i.hook.Remove(),
		i.ResumeSnooping(),
		i.sysctls.restore(name),
		i.undoPromiscuous(),
		i.restoreOffloads(name),
	)
}

// device names an interface to netlink, by its index alone.
func device(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

func isGone(err error) bool {
	_, gone := errors.AsType[netlink.LinkNotFoundError](err)
	return gone
}
