// Package netdev tells the switch what the network interfaces of its namespace are like, and when they change.
// It reads them and follows netlink's events. It changes nothing, and knows nothing of BPF, the engine or the config.
//
// A Watcher is for one goroutine at a time. In a running switch that is whichever holds the lock of package reconcile.
package netdev

import (
	"fmt"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/nlmsg"
)

// Link is what is observed of an interface. The zero Link does not exist.
type Link struct {
	Index    int
	Name     string // as names.Escape gives it
	AltNames []string
	Kind     string // KindNIC, KindVeth or another of netlink's kinds
	Ethernet bool
	MAC      net.HardwareAddr
	MTU      int
	Master   int
	Peer     int    // the other end of a pair, or the link that it is stacked on; 0 if that is in another namespace
	VLAN     uint16 // of a VLAN device
	Enabled  bool   // administratively up
	Up       bool   // enabled, and able to send
	Promisc  bool
	Downs    int // how often it has gone down, which shows a flap between two observations
	// Failovers counts how often its frames have begun to take another way while it stayed up, as those of a bond do.
	Failovers int
	// Revision changes with each event about the link, its addresses, its filters or its place in a Linux bridge.
	Revision int
	// Settling says that the link appeared, or changed its name or master, and has not been enabled for settleTime since.
	Settling bool

	Addresses []Address
	Shaped    bool // it has a qdisc that holds frames back
	VFs       int  // SR-IOV functions
	NIC

	XDPProgram  uint32      // the ID of the attached program
	XDPFeatures XDPFeatures // of a NIC, or of a link with a program
}

// The kinds of link that snoopd tells apart.
const (
	KindNIC    = "device"
	KindVeth   = "veth"
	KindBridge = "bridge"
	KindIFB    = "ifb"
)

const macLength = 6

// Exists reports whether the link was seen.
func (l Link) Exists() bool { return l.Index != 0 }

// KernelName returns the name that sysctls and ethtool go by.
func (l Link) KernelName() string { return names.Unescape(l.Name) }

// LinkOf converts netlink's record of an interface. The fields that need other requests stay zero.
func LinkOf(record netlink.Link) Link {
	const upFlags = unix.IFF_UP | unix.IFF_RUNNING | unix.IFF_LOWER_UP

	a := record.Attrs()
	l := Link{
		Index:    a.Index,
		Name:     names.Escape(a.Name),
		AltNames: a.AltNames,
		Kind:     record.Type(),
		Ethernet: a.EncapType == "ether" && len(a.HardwareAddr) == macLength,
		MAC:      a.HardwareAddr,
		MTU:      a.MTU,
		Master:   a.MasterIndex,
		Enabled:  a.RawFlags&unix.IFF_UP != 0,
		Up:       a.RawFlags&upFlags == upFlags,
		Promisc:  a.RawFlags&unix.IFF_PROMISC != 0,
		VFs:      len(a.Vfs),
	}

	if a.NetNsID < 0 { // the peer is in this namespace
		l.Peer = a.ParentIndex
	}
	if vlan, ok := record.(*netlink.Vlan); ok {
		l.VLAN = uint16(vlan.VlanId)
	}
	if a.Xdp != nil {
		l.XDPProgram = a.Xdp.ProgId
	}
	return l
}

// Links is the interfaces of a namespace, by index.
type Links map[int]Link

// ListLinks returns the namespace's interfaces, as LinkOf gives them.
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

// Uppers has, for each interface's index, the interfaces that are stacked on it and its master.
type Uppers map[int][]Link

// Uppers takes time in proportion to the links.
func (ls Links) Uppers() Uppers {
	uppers := Uppers{}
	for index, l := range ls {
		if master, ok := ls[l.Master]; ok {
			uppers[index] = append(uppers[index], master)
		}

		// The ends of a pair name each other as Peer.
		if lower, ok := ls[l.Peer]; ok && lower.Peer != index {
			uppers[l.Peer] = append(uppers[l.Peer], l)
		}
	}
	return uppers
}

// Stacked returns the interfaces that get their frames through l: its VLAN devices and
// macvlans, their masters, and so on upwards.
func (u Uppers) Stacked(l Link) (stacked []Link) {
	seen := map[int]bool{l.Index: true}
	for queue := []int{l.Index}; len(queue) > 0; queue = queue[1:] {
		for _, upper := range u[queue[0]] {
			if !seen[upper.Index] {
				seen[upper.Index] = true
				queue = append(queue, upper.Index)
				stacked = append(stacked, upper)
			}
		}
	}

	slices.SortFunc(stacked, func(a, b Link) int { return a.Index - b.Index })
	return stacked
}
