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

// neighbourFlagsOffset is that of ndm_flags in struct ndmsg.
const neighbourFlagsOffset = 10

// Station is a MAC address that a bridge has learned.
type Station struct {
	Port int // the member's index
	VLAN uint16
	MAC  net.HardwareAddr
	Age  time.Duration
}

// SweepStations calls remove with each station of a bridge, and removes those for which it returns true.
func SweepStations(bridge int, remove func(Station) bool) error {
	all, err := nlmsg.Dump(func() ([]netlink.Neigh, error) { return netlink.NeighList(0, unix.AF_BRIDGE) })
	if err != nil {
		return fmt.Errorf("list the bridge's MAC addresses: %w", err)
	}

	for _, n := range all {
		if n.MasterIndex != bridge || !isLearned(n) {
			continue
		}

		st := Station{
			Port: n.LinkIndex,
			VLAN: uint16(n.Vlan),
			MAC:  n.HardwareAddr,
			Age:  time.Duration(n.Updated) * nlmsg.UserTick,
		}
		if !remove(st) {
			continue
		}

		err := nlmsg.Command(unix.RTM_DELNEIGH, 0, stationRequest(st.Port, st.MAC, st.VLAN)...)
		if err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("remove %v from the bridge: %w", st.MAC, err)
		}
	}
	return nil
}

// isLearned reports whether the bridge itself learned an entry from a frame.
func isLearned(n netlink.Neigh) bool {
	isStatic := n.State&(netlink.NUD_PERMANENT|netlink.NUD_NOARP) != 0
	isExternal := n.Flags&netlink.NTF_EXT_LEARNED != 0
	return !isStatic && !isExternal
}

// stationRequest names one entry in the FDB of a member's bridge.
func stationRequest(member int, mac net.HardwareAddr, vlan uint16) []nl.NetlinkRequestData {
	header := nlmsg.NewHeader(unix.AF_BRIDGE, member, unix.SizeofNdMsg)
	header[neighbourFlagsOffset] = unix.NTF_MASTER

	parts := []nl.NetlinkRequestData{header, nl.NewRtAttr(unix.NDA_LLADDR, mac)}
	if vlan != 0 {
		parts = append(parts, nl.NewRtAttr(unix.NDA_VLAN, nl.Uint16Attr(vlan)))
	}
	return parts
}
