package netdev

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"os"
	"strings"

	"github.com/vishvananda/netlink"

	"snoopd/bpf"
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

// IsFan reports whether l is a tap on which some snoopd makes a busy stream's copies.
func (l Link) IsFan() bool { return strings.HasPrefix(l.Name, bpf.FanDevicePrefix) }

// StableMAC returns an address for a local interface that is the same each time on this
// box and in this namespace, and differs between boxes and between namespaces.
func StableMAC(name string) net.HardwareAddr {
	box, _ := os.ReadFile("/etc/machine-id")
	if len(box) == 0 {
		host, _ := os.Hostname() // without either, the namespace and the name must do
		box = []byte(host)
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "snoopd local %q %d %q", box, Namespace(), name))
	sum[0] = sum[0]&^1 | 2 // unicast, and locally administered
	return sum[:6]
}

// SetMAC sets an interface's address.
func SetMAC(index int, mac net.HardwareAddr) error {
	return netlink.LinkSetHardwareAddr(device(index), mac)
}

// MakeLocal makes a local interface, with both ends up.
func MakeLocal(name string, mac net.HardwareAddr) error {
	const anyMTU = 65535 // so that the box may raise its own end's
	attrs := netlink.NewLinkAttrs()
	attrs.Name = InnerName(name)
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
