package attach

import (
	"errors"
	"fmt"
	"net"
	"os"

	"github.com/vishvananda/netlink"

	"snoopd/bridge/internal/netdev"
)

// SetMAC sets an interface's address.
func SetMAC(index int, mac net.HardwareAddr) error {
	return netlink.LinkSetHardwareAddr(device(index), mac)
}

// MakeLocal makes a local interface, with both ends up.
func MakeLocal(name string, mac net.HardwareAddr) error {
	const anyMTU = 65535 // so that the box may raise its own end's
	attrs := netlink.NewLinkAttrs()
	attrs.Name = netdev.InnerName(name)
	inner := netlink.NewVeth(attrs)
	inner.MTU, inner.PeerName, inner.PeerMTU, inner.PeerHardwareAddr = anyMTU, name, 1500, mac
	if err := netlink.LinkAdd(inner); err != nil {
		return fmt.Errorf("make the local interface %s: %w", name, err)
	}
	// Without this the inner end would greet the outer one over IPv6, which is harmless.
	_ = os.WriteFile(sysctlFile(disableIPv6, attrs.Name), []byte("1"), 0)
	outer, err := netlink.LinkByName(name)
	if err == nil {
		err = errors.Join(netlink.LinkSetUp(inner), netlink.LinkSetUp(outer))
	}
	if err != nil {
		return errors.Join(fmt.Errorf("bring up the local interface %s: %w", name, err), RemoveLocal(name))
	}
	return nil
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

func isGone(err error) bool {
	_, gone := errors.AsType[netlink.LinkNotFoundError](err)
	return gone
}
