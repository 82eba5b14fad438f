package linuxbridge

import (
	"encoding/binary"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// From linux/if_bridge.h.
const (
	vlanMessageSize = 8 // struct br_vlan_msg

	vlanEntry  = 1 // BRIDGE_VLANDB_ENTRY
	vlanInfo   = 1 // BRIDGE_VLANDB_ENTRY_INFO
	vlanRange  = 2 // BRIDGE_VLANDB_ENTRY_RANGE
	vlanState  = 3 // BRIDGE_VLANDB_ENTRY_STATE
	vlanRouter = 6 // BRIDGE_VLANDB_ENTRY_MCAST_ROUTER

	// struct bridge_vlan_info has the flags, and then the ID.
	vlanInfoSize = 4
	vlanInfoID   = 2

	vlanOnlyOptions = 1 << 6 // BRIDGE_VLAN_INFO_ONLY_OPTS, among the flags
)

// allMembers stands in place of a member's index.
const allMembers = 0

// readVLANs adds a member's VLANs, if the bridge filters by them.
func (b Bridge) readVLANs(member int) error {
	if !b.VLANFiltering {
		return nil
	}

	header := nlmsg.NewHeader(unix.AF_BRIDGE, member, vlanMessageSize)
	messages, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETVLAN, unix.NLM_F_DUMP, header)
	if err != nil {
		return err
	}

	for _, message := range messages {
		index := nlmsg.IndexIn(message)
		m, isMember := b.Members[index]
		if !isMember {
			continue
		}

		for _, entry := range nlmsg.Parse(message[vlanMessageSize:])[vlanEntry] {
			m.addVLANs(nlmsg.Parse(entry))
		}
		b.Members[index] = m
	}
	return nil
}

// addVLANs adds an entry's VLAN, or its range of VLANs, if the member forwards there.
func (m *Member) addVLANs(entry nlmsg.Attributes) {
	info := entry.Bytes(vlanInfo)
	if len(info) < vlanInfoSize || PortState(entry.Number(vlanState)) != Forwarding {
		return
	}

	flags := binary.NativeEndian.Uint16(info)
	first := binary.NativeEndian.Uint16(info[vlanInfoID:])
	last := max(first, uint16(entry.Number(vlanRange)))
	if flags&nl.BRIDGE_VLAN_INFO_PVID != 0 {
		m.PVID = first
	}

	for id := first; id <= last; id++ {
		if _, known := slices.BinarySearch(m.VLANs, id); known { // a long listing may repeat itself
			continue
		}
		m.VLANs = append(m.VLANs, id)
		if flags&nl.BRIDGE_VLAN_INFO_UNTAGGED != 0 {
			m.Untagged = append(m.Untagged, id)
		}
		if entry.Has(vlanRouter) {
			m.noteVLANRouter(id, RouterSetting(entry.Number(vlanRouter)))
		}
	}
}

func (m *Member) noteVLANRouter(vlan uint16, setting RouterSetting) {
	if setting == RouterAuto {
		return
	}

	if m.VLANRouters == nil {
		m.VLANRouters = map[uint16]RouterSetting{}
	}
	m.VLANRouters[vlan] = setting
}
