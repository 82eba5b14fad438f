// Package attach makes each change to an interface, with its undo.
package attach

import (
	"cmp"
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bpf"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/netdev"
)

// ErrInUse says that another snoopd holds the interface.
var ErrInUse = errors.New("in use by another snoopd")

// Held is an interface that this process alone may change, and all that must be put back.
type Held struct {
	Link netdev.Link // as it was taken
	// Hook is the programs on it. Its note is the part of the undo that outlives the process.
	Hook *bpf.Hook
	// FormerOwner names the hitless switch that was forwarding on it, if one was.
	FormerOwner string
	// Troubles are changes that could not be made, in words.
	Troubles []string
	// Of a bridge: the permanent entries that StopSnooping found, and what it is to be told when it is put back.
	Permanent []linuxbridge.GroupEntry
	Bequest   linuxbridge.Handover

	readMDB      bool
	snoopingNote string // the altname, while the snooping is off
	local        bool   // it is the inner end of a local interface, and goes when it is put back
	lock         net.Conn
	sysctls      map[string]string // former values
	muting       map[string]string // and ours
}

// Hold claims an interface, and changes nothing on it.
func Hold(l netdev.Link, local bool, former Notes) (*Held, error) {
	lock, err := net.ListenUnixgram("unixgram", lockOf(l))
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, ErrInUse
	}
	if err != nil {
		return nil, err
	}
	hook, err := former.inspect(l)
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	note, owner := snoopingNote(l)
	hook.Note.Bridge = cmp.Or(owner, hook.Note.Bridge)
	return &Held{Link: l, Hook: hook, FormerOwner: hook.Note.Owner, snoopingNote: note, local: local, lock: lock}, nil
}

// lockOf names an abstract socket. That belongs to the network namespace, as interfaces do, and ends with its process.
func lockOf(l netdev.Link) *net.UnixAddr {
	return &net.UnixAddr{Net: "unixgram", Name: fmt.Sprint("@snoopd/port/", l.Index)}
}

// Release lets others have the interface. What has not been put back stays.
func (h *Held) Release() error { return h.lock.Close() }

// StayPromiscuous sets the flag itself, so that it outlives the process's sockets.
func (h *Held) StayPromiscuous() error {
	l, err := netlink.LinkByIndex(h.Link.Index)
	if err != nil || netdev.LinkOf(l).Promisc {
		return err
	}
	h.Hook.Note.Promisc = true
	return errors.Join(h.Hook.SaveNote(), netlink.SetPromiscOn(device(h.Link.Index)))
}

// LeaveXDP takes the XDP program off, and turns every offload back on.
func (h *Held) LeaveXDP() error {
	return errors.Join(h.Hook.DetachXDP(), h.restoreOffloads(h.Link.Name), h.Hook.SaveNote())
}

// AtMTU runs f while the interface has another MTU.
func (h *Held) AtMTU(mtu int, f func() error) error {
	l, err := netlink.LinkByIndex(h.Link.Index)
	if err != nil {
		return err
	}
	return errors.Join(netlink.LinkSetMTU(l, mtu), f(), netlink.LinkSetMTU(l, l.Attrs().MTU))
}

// Clear removes the programs and undoes the changes, those of an earlier process too.
func (h *Held) Clear() error { return h.clear(h.Link.Name) }

// clear is Clear for an interface that now has the given name.
func (h *Held) clear(name string) error {
	err := errors.Join(h.Hook.Remove(), h.resumeSnooping(), h.restoreSysctls(name))
	if h.Hook.Note.Promisc {
		h.Hook.Note.Promisc = false
		err = errors.Join(err, netlink.SetPromiscOff(device(h.Link.Index)))
	}
	return errors.Join(err, h.restoreOffloads(name))
}

// PutBack removes snoopd from the interface, if that still exists.
func (h *Held) PutBack() error {
	l, err := netlink.LinkByIndex(h.Link.Index)
	switch {
	case isGone(err):
		return h.Hook.Close()
	case err != nil:
	case h.local:
		err = errors.Join(h.Hook.Close(), netlink.LinkDel(l))
	default:
		err = errors.Join(h.undoUp(l), h.clear(l.Attrs().Name))
	}
	if err != nil {
		return fmt.Errorf("put %s back: %w", h.Link.Name, err)
	}
	return nil
}

// device names an interface to netlink, by its index alone.
func device(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}
