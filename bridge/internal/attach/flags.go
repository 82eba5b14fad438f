package attach

import (
	"errors"

	"github.com/vishvananda/netlink"

	"snoopd/bridge/internal/netdev"
)

// StayPromiscuous sets the interface's own promiscuous flag, which outlives the process's sockets.
func (i *Interface) StayPromiscuous() error {
	l, err := netlink.LinkByIndex(i.Link.Index)
	if err != nil {
		return err
	}
	if netdev.LinkOf(l).Promisc {
		return nil
	}

	i.hook.Note.Promisc = true
	return errors.Join(i.hook.SaveNote(), netlink.SetPromiscOn(device(i.Link.Index)))
}

func (i *Interface) undoPromiscuous() error {
	if !i.hook.Note.Promisc {
		return nil
	}

	i.hook.Note.Promisc = false
	return netlink.SetPromiscOff(device(i.Link.Index))
}

// BringUp sets the interface up, until it is put back.
func (i *Interface) BringUp() error {
	i.hook.Note.Up = true
	return errors.Join(i.hook.SaveNote(), netlink.LinkSetUp(device(i.Link.Index)))
}

// undoBringUp sets the interface down again, unless it has been put to another use meanwhile.
func (i *Interface) undoBringUp(l netlink.Link) error {
	if !i.hook.Note.Up {
		return nil
	}

	used, err := hasOtherUse(netdev.LinkOf(l))
	if err != nil || used {
		return err
	}
	return netlink.LinkSetDown(l)
}

// hasOtherUse reports whether an interface has a master, an interface stacked on it, or an address.
func hasOtherUse(l netdev.Link) (bool, error) {
	if l.Master != 0 {
		return true, nil
	}

	links, err := netdev.ListLinks()
	if err != nil {
		return false, err
	}
	if len(links.Uppers().Stacked(l)) > 0 {
		return true, nil
	}

	addresses, err := netdev.ListAddresses()
	if err != nil {
		return false, err
	}
	return len(addresses[l.Index]) > 0, nil
}
