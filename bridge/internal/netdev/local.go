package netdev

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"

	"github.com/vishvananda/netlink"
)

// The box's own interface is one end of a veth pair. The other, inner end is an
// ordinary port, so every datapath serves it.

// InnerName names the inner end of a local interface.
func InnerName(local string) string {
	return fmt.Sprintf("snoopd%08x", crc32.ChecksumIEEE([]byte(local)))
}

// IsLocal reports whether l is either end of some snoopd's local interface.
func (ls Links) IsLocal(l Link) bool {
	peer, ok := ls[l.Peer]
	return ok && l.Kind == KindVeth && (l.Name == InnerName(peer.Name) || peer.Name == InnerName(l.Name))
}

// MakeLocal makes a local interface, with both ends up.
func MakeLocal(name string) error {
	const anyMTU = 65535 // so that the box may raise its own end's
	attrs := netlink.NewLinkAttrs()
	attrs.Name = InnerName(name)
	inner := netlink.NewVeth(attrs)
	inner.MTU, inner.PeerName, inner.PeerMTU = anyMTU, name, 1500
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
	l, err := netlink.LinkByName(InnerName(name))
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
