// Package netdev owns Linux interfaces: what is observed of them, and each change
// to one with its undo. It knows nothing of the engine, the tables or the config.
//
// A Watcher and each Held are for one goroutine at a time, which in a running
// switch is whichever holds the lock of package ports.
package netdev

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Link is what is observed of an interface. The zero Link does not exist.
type Link struct {
	Index    int
	Name     string
	Kind     string // KindNIC, KindVeth or another of netlink's
	Ethernet bool
	MAC      net.HardwareAddr
	MTU      int
	Master   int
	Peer     int
	Enabled  bool // administratively up
	Up       bool // and able to send
	Promisc  bool
	Downs    int // times that it went down, which shows a flap between two looks

	// Address is one by which the box may be reached there, if it has any.
	Address netip.Addr
	Driver  string // of a NIC

	XDPProgram  uint32      // the ID of the attached program
	XDPFeatures XDPFeatures // of a NIC, or of a link with a program
}

// The kinds of link that are told apart.
const (
	KindNIC  = "device"
	KindVeth = "veth"
)

// Exists reports whether the link was seen.
func (l Link) Exists() bool { return l.Index != 0 }

func linkOf(l netlink.Link) Link {
	const up = unix.IFF_UP | unix.IFF_RUNNING | unix.IFF_LOWER_UP
	a := l.Attrs()
	out := Link{
		Index: a.Index, Name: a.Name, Kind: l.Type(), Ethernet: a.EncapType == "ether" && len(a.HardwareAddr) == 6,
		MAC: a.HardwareAddr, MTU: a.MTU, Master: a.MasterIndex, Peer: a.ParentIndex,
		Enabled: a.RawFlags&unix.IFF_UP != 0, Up: a.RawFlags&up == up, Promisc: a.RawFlags&unix.IFF_PROMISC != 0,
	}
	if a.Xdp != nil {
		out.XDPProgram = a.Xdp.ProgId
	}
	return out
}

// Links is the interfaces of a namespace, by index.
type Links map[int]Link

// dump repeats a listing that a change interrupted.
func dump[T any](list func() ([]T, error)) (all []T, err error) {
	for range 20 {
		all, err = list()
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return all, err
}

func listLinks() (Links, error) {
	all, err := dump(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	links := Links{}
	for _, l := range all {
		links[l.Attrs().Index] = linkOf(l)
	}
	return links, nil
}

// boxAddresses returns, by interface, the first address that is not IPv6 link-local.
func boxAddresses() (map[int]netip.Addr, error) {
	all, err := dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list the addresses: %w", err)
	}
	first := map[int]netip.Addr{}
	for _, a := range all {
		ip, ok := netip.AddrFromSlice(a.IP)
		ip = ip.Unmap()
		if ok && !first[a.LinkIndex].IsValid() && (ip.Is4() || !ip.IsLinkLocalUnicast()) {
			first[a.LinkIndex] = ip
		}
	}
	return first, nil
}

// device names an interface to netlink, by its index alone.
func device(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}
