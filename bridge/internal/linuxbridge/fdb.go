package linuxbridge

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// Station is a MAC address that a bridge has learned.
type Station struct {
	Port int // by index
	VLAN uint16
	MAC  net.HardwareAddr
	Age  time.Duration
}

// SweepStations shows each of a bridge's to remove, and removes those for which it returns true.
func SweepStations(bridge int, remove func(Station) bool) error {
	const tick = 10 * time.Millisecond // USER_HZ
	all, err := nlmsg.Dump(func() ([]netlink.Neigh, error) { return netlink.NeighList(0, unix.AF_BRIDGE) })
	if err != nil {
		return fmt.Errorf("list the bridge's MAC addresses: %w", err)
	}
	for _, n := range all {
		if n.MasterIndex != bridge || n.State&(netlink.NUD_PERMANENT|netlink.NUD_NOARP) != 0 || n.Flags&netlink.NTF_EXT_LEARNED != 0 {
			continue
		}
		if !remove(Station{Port: n.LinkIndex, VLAN: uint16(n.Vlan), MAC: n.HardwareAddr, Age: time.Duration(n.Updated) * tick}) {
			continue
		}
		err := nlmsg.Command(unix.RTM_DELNEIGH, 0, stationRequest(n.LinkIndex, n.HardwareAddr, uint16(n.Vlan))...)
		if err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("remove %v from the bridge: %w", n.HardwareAddr, err)
		}
	}
	return nil
}

func stationRequest(port int, mac net.HardwareAddr, vlan uint16) []nl.NetlinkRequestData {
	const flags = 10 // ndmsg.ndm_flags
	h := nlmsg.NewHeader(unix.AF_BRIDGE, port, unix.SizeofNdMsg)
	h[flags] = unix.NTF_MASTER
	parts := []nl.NetlinkRequestData{h, nl.NewRtAttr(unix.NDA_LLADDR, mac)}
	if vlan != 0 {
		parts = append(parts, nl.NewRtAttr(unix.NDA_VLAN, nl.Uint16Attr(vlan)))
	}
	return parts
}

// Admits reports whether a bridge takes frames from this address on a locked port. Any goroutine may call it.
func Admits(port int, mac net.HardwareAddr, vlan uint16) bool {
	const awaitsAuthentication = 1 << 1 // NTF_EXT_LOCKED
	replies, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETNEIGH, 0, stationRequest(port, mac, vlan)...)
	if err != nil || len(replies) == 0 {
		return false
	}
	n, err := netlink.NeighDeserialize(replies[0])
	return err == nil && n.LinkIndex == port && n.State&netlink.NUD_PERMANENT == 0 && n.FlagsExt&awaitsAuthentication == 0
}
