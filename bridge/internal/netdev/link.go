// Package netdev owns Linux interfaces: what is observed of them, and each change
// to one with its undo. It knows nothing of the engine, the tables or the config.
//
// A Watcher and each Held are for one goroutine at a time, which in a running
// switch is whichever holds the lock of package reconcile.
package netdev

import (
	"fmt"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// Link is what is observed of an interface. The zero Link does not exist.
type Link struct {
	Index    int
	Name     string
	AltNames []string
	Kind     string // KindNIC, KindVeth or another of netlink's
	Ethernet bool
	MAC      net.HardwareAddr
	MTU      int
	Master   int
	Peer     int    // the other end of a pair, or what it is stacked on; 0 if that is in another namespace
	VLAN     uint16 // of a VLAN device
	Enabled  bool   // administratively up
	Up       bool   // and able to send
	Promisc  bool
	Downs    int // times that it went down, which shows a flap between two looks
	// Settling says that it came, or changed its name or master, and has not been up for a moment since.
	Settling bool

	Addresses []Address
	Shaped    bool // it has a qdisc that holds frames back
	VFs       int  // SR-IOV functions
	NIC

	XDPProgram  uint32      // the ID of the attached program
	XDPFeatures XDPFeatures // of a NIC, or of a link with a program
}

// The kinds of link that are told apart.
const (
	KindNIC    = "device"
	KindVeth   = "veth"
	KindBridge = "bridge"
)

// Exists reports whether the link was seen.
func (l Link) Exists() bool { return l.Index != 0 }

func LinkOf(l netlink.Link) Link {
	const up = unix.IFF_UP | unix.IFF_RUNNING | unix.IFF_LOWER_UP
	a := l.Attrs()
	out := Link{
		Index: a.Index, Name: a.Name, Kind: l.Type(), Ethernet: a.EncapType == "ether" && len(a.HardwareAddr) == 6,
		AltNames: a.AltNames, MAC: a.HardwareAddr, MTU: a.MTU, Master: a.MasterIndex, VFs: len(a.Vfs),
		Enabled: a.RawFlags&unix.IFF_UP != 0, Up: a.RawFlags&up == up, Promisc: a.RawFlags&unix.IFF_PROMISC != 0,
	}
	if a.NetNsID < 0 {
		out.Peer = a.ParentIndex
	}
	if vlan, ok := l.(*netlink.Vlan); ok {
		out.VLAN = uint16(vlan.VlanId)
	}
	if a.Xdp != nil {
		out.XDPProgram = a.Xdp.ProgId
	}
	return out
}

// Links is the interfaces of a namespace, by index.
type Links map[int]Link

// Stacked returns the interfaces that get their frames through l: its VLAN devices and
// macvlans, their masters, and so on upwards.
func (ls Links) Stacked(l Link) (uppers []Link) {
	seen := map[int]bool{l.Index: true}
	for next := []Link{l}; len(next) > 0; next = next[1:] {
		lower := next[0]
		for _, u := range ls {
			isUpper := u.Peer == lower.Index && lower.Peer != u.Index || u.Index == lower.Master
			if isUpper && !seen[u.Index] {
				seen[u.Index] = true
				next, uppers = append(next, u), append(uppers, u)
			}
		}
	}
	slices.SortFunc(uppers, func(a, b Link) int { return a.Index - b.Index })
	return uppers
}

func ListLinks() (Links, error) {
	all, err := nlmsg.Dump(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	links := Links{}
	for _, l := range all {
		links[l.Attrs().Index] = LinkOf(l)
	}
	return links, nil
}

var shapers = []string{"cake", "cbs", "etf", "hfsc", "htb", "netem", "taprio", "tbf"}

// listShaped returns the interfaces that have a shaper.
func listShaped() (map[int]bool, error) {
	all, err := nlmsg.Dump(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(nil) })
	if err != nil {
		return nil, fmt.Errorf("list the qdiscs: %w", err)
	}
	shaped := map[int]bool{}
	for _, q := range all {
		if slices.Contains(shapers, q.Type()) {
			shaped[q.Attrs().LinkIndex] = true
		}
	}
	return shaped, nil
}
