package attach

import (
	"errors"
	"fmt"
	"net"
	"os"

	"github.com/vishvananda/netlink"

	"snoopd/bridge/internal/netdev"
)

// The MTUs of a local interface's veth pair. The inner end takes any frame, so that the operator may raise the outer end's.
const (
	innerMTU = 65535
	outerMTU = 1500
)

// MakeLocal makes a local interface, with both ends up.
func MakeLocal(name string, mac net.HardwareAddr) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = netdev.InnerName(name)
	attrs.MTU = innerMTU

	inner := netlink.NewVeth(attrs)
	inner.PeerName = name
	inner.PeerMTU = outerMTU
	inner.PeerHardwareAddr = mac
	if err := netlink.LinkAdd(inner); err != nil {
		return fmt.Errorf("make the local interface %s: %w", name, err)
	}

	// If this fails, the inner end sends IPv6 neighbour discovery to the outer one, which is harmless.
	_ = os.WriteFile(disableIPv6.file(attrs.Name), []byte("1"), 0)

	if err := bringUpPair(inner); err != nil {
		return errors.Join(fmt.Errorf("bring up the local interface %s: %w", name, err), RemoveLocal(name))
	}
	return nil
}

func bringUpPair(inner *netlink.Veth) error {
	outer, err := netlink.LinkByName(inner.PeerName)
	if err != nil {
		return err
	}
	return errors.Join(netlink.LinkSetUp(inner), netlink.LinkSetUp(outer))
}

// RemoveLocal removes a local interface, if it is still there.
func RemoveLocal(name string) error {
	l, err := netlink.LinkByName(netdev.InnerName(name))
	if isGone(err) {
		return nil
	}
	if err != nil {
		return err
	}
	return netlink.LinkDel(l)
}

// SetMAC sets the address of a local interface's outer end. That needs no undo, since the interface is snoopd's own.
func SetMAC(index int, mac net.HardwareAddr) error {
	return netlink.LinkSetHardwareAddr(device(index), mac)
}
