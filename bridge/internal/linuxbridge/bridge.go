// Package linuxbridge has all that knows a Linux bridge: its settings, VLANs, MDB and FDB.
package linuxbridge

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/nlmsg"
)

// Bridge is what is observed of a Linux bridge. The zero Bridge does not exist.
type Bridge struct {
	Index         int
	Snooping      bool
	VLANFiltering bool
	TPID          uint16
	// CallsIP says that its own setting hands IPv4, or IPv6, to the IP firewall.
	CallsIP [2]bool
	// Members has its ports by index, and the bridge itself as the box's.
	Members map[int]Member

	querier, otherQuerier bool
	tableSize             int
}

// Member is a bridge's settings for one port.
type Member struct {
	State  PortState
	Router RouterSetting

	FastLeave, Isolated, Hairpin, Locked bool
	NoFlood                              bool // mcast_flood is off
	ToUnicast, Tunnels, HasBackup        bool
	InHardware                           bool // it is the port of a switch chip
	AllMulticast                         bool // the box wants every group, as for a multicast router

	// VLANs are those in which it forwards, in order. PVID and Untagged are among them.
	VLANs, Untagged []uint16
	PVID            uint16
}

// PortState is a spanning tree's word on a port.
type PortState uint8

// The states, as the kernel numbers them.
const (
	Disabled PortState = iota
	Listening
	Learning
	Forwarding
	Blocking
)

func (s PortState) String() string {
	return [...]string{"disabled", "listening", "learning", "forwarding", "blocking"}[min(s, Blocking)]
}

// RouterSetting is a value of mcast_router.
type RouterSetting uint8

// The values.
const (
	RouterNever RouterSetting = iota
	RouterAuto
	RouterAlways
	routerForNow // the bridge makes that RouterAuto again after its querier interval
)

// From linux/if_bridge.h.
const (
	boolOptionMST = 1 << 2

	querierTimer4, querierTimer6 = 3, 7

	vlanMessageSize = 8
	vlanEntry       = 1
	vlanInfo        = 1
	vlanRange       = 2
	vlanState       = 3
)

// Observe looks at a bridge. One that has gone is the zero Bridge.
func Observe(index int) (Bridge, error) {
	b, err := observeBridge(index)
	if errors.Is(err, unix.ENODEV) {
		return Bridge{}, nil
	}
	if err != nil {
		return Bridge{}, fmt.Errorf("read the bridge's settings: %w", err)
	}
	return b, nil
}

func observeBridge(index int) (Bridge, error) {
	own, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETLINK, 0, nlmsg.NewHeader(unix.AF_UNSPEC, index, unix.SizeofIfInfomsg))
	if err != nil || len(own) == 0 {
		return Bridge{}, err
	}
	link := nlmsg.Parse(own[0][unix.SizeofIfInfomsg:])
	data := link.Nested(unix.IFLA_LINKINFO).Nested(unix.IFLA_INFO_DATA)
	queriers := data.Nested(unix.IFLA_BR_MCAST_QUERIER_STATE)
	b := Bridge{
		Index: index, Snooping: data.Flag(unix.IFLA_BR_MCAST_SNOOPING),
		VLANFiltering: data.Flag(unix.IFLA_BR_VLAN_FILTERING), TPID: uint16(data.BigEndian(unix.IFLA_BR_VLAN_PROTOCOL)),
		CallsIP: [2]bool{data.Flag(unix.IFLA_BR_NF_CALL_IPTABLES), data.Flag(unix.IFLA_BR_NF_CALL_IP6TABLES)},
		querier: data.Flag(unix.IFLA_BR_MCAST_QUERIER), otherQuerier: queriers.Has(querierTimer4) || queriers.Has(querierTimer6),
		tableSize: int(data.Number(unix.IFLA_BR_MCAST_HASH_MAX)),
	}
	b.Members = map[int]Member{index: {
		State: Forwarding, Router: RouterSetting(data.Number(unix.IFLA_BR_MCAST_ROUTER)), AllMulticast: link.Flag(unix.IFLA_ALLMULTI),
	}}

	members, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETLINK, unix.NLM_F_DUMP,
		nlmsg.NewHeader(unix.AF_UNSPEC, 0, unix.SizeofIfInfomsg), nl.NewRtAttr(unix.IFLA_MASTER, nl.Uint32Attr(uint32(index))))
	for _, message := range members {
		m := memberOf(nlmsg.Parse(message[unix.SizeofIfInfomsg:]))
		if data.Number(unix.IFLA_BR_MULTI_BOOLOPT)&boolOptionMST != 0 && m.State != Disabled {
			m.State = Forwarding // each VLAN has its own state
		}
		b.Members[nlmsg.IndexIn(message)] = m
	}
	if err == nil && b.VLANFiltering {
		err = b.readVLANs()
	}
	return b, err
}

func memberOf(link nlmsg.Attributes) Member {
	port := link.Nested(unix.IFLA_LINKINFO).Nested(unix.IFLA_INFO_SLAVE_DATA)
	return Member{
		State: PortState(port.Number(unix.IFLA_BRPORT_STATE)), Router: RouterSetting(port.Number(unix.IFLA_BRPORT_MULTICAST_ROUTER)),
		FastLeave: port.Flag(unix.IFLA_BRPORT_FAST_LEAVE), Isolated: port.Flag(unix.IFLA_BRPORT_ISOLATED),
		Hairpin: port.Flag(unix.IFLA_BRPORT_MODE), Locked: port.Flag(unix.IFLA_BRPORT_LOCKED),
		NoFlood: !port.Flag(unix.IFLA_BRPORT_MCAST_FLOOD), ToUnicast: port.Flag(unix.IFLA_BRPORT_MCAST_TO_UCAST),
		Tunnels: port.Flag(unix.IFLA_BRPORT_VLAN_TUNNEL), HasBackup: port.Flag(unix.IFLA_BRPORT_BACKUP_PORT),
		InHardware: link.Has(unix.IFLA_PHYS_SWITCH_ID),
	}
}

func (b *Bridge) readVLANs() error {
	messages, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETVLAN, unix.NLM_F_DUMP, nlmsg.NewHeader(unix.AF_BRIDGE, 0, vlanMessageSize))
	for _, message := range messages {
		m, isMember := b.Members[nlmsg.IndexIn(message)]
		if !isMember {
			continue
		}
		for _, entry := range nlmsg.Parse(message[vlanMessageSize:])[vlanEntry] {
			m.addVLANs(nlmsg.Parse(entry))
		}
		b.Members[nlmsg.IndexIn(message)] = m
	}
	return err
}

func (m *Member) addVLANs(entry nlmsg.Attributes) {
	info := entry.Bytes(vlanInfo)
	if len(info) < 4 || PortState(entry.Number(vlanState)) != Forwarding {
		return
	}
	flags, first := binary.NativeEndian.Uint16(info), binary.NativeEndian.Uint16(info[2:])
	if flags&nl.BRIDGE_VLAN_INFO_PVID != 0 {
		m.PVID = first
	}
	for id := first; id <= max(first, uint16(entry.Number(vlanRange))); id++ {
		if _, known := slices.BinarySearch(m.VLANs, id); known { // a long listing may repeat itself
			continue
		}
		m.VLANs = append(m.VLANs, id)
		if flags&nl.BRIDGE_VLAN_INFO_UNTAGGED != 0 {
			m.Untagged = append(m.Untagged, id)
		}
	}
}

// setBridge sets an option of one byte.
func setBridge(index, option int, value uint8) error {
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_KIND, []byte(netdev.KindBridge))
	info.AddRtAttr(unix.IFLA_INFO_DATA, nil).AddRtAttr(option, []byte{value})
	return nlmsg.Command(unix.RTM_NEWLINK, 0, nlmsg.NewHeader(unix.AF_UNSPEC, index, unix.SizeofIfInfomsg), info)
}

// setRouter sets mcast_router, on a member or on the bridge itself.
func (b Bridge) setRouter(index int, value RouterSetting) error {
	if index == b.Index {
		return setBridge(index, unix.IFLA_BR_MCAST_ROUTER, uint8(value))
	}
	info := nl.NewRtAttr(unix.IFLA_PROTINFO|unix.NLA_F_NESTED, nil)
	info.AddRtAttr(unix.IFLA_BRPORT_MULTICAST_ROUTER, []byte{uint8(value)})
	return nlmsg.Command(unix.RTM_SETLINK, 0, nlmsg.NewHeader(unix.AF_BRIDGE, index, unix.SizeofIfInfomsg), info)
}

// Cache spares reading a bridge again while nothing about it can have changed.
type Cache struct {
	bridge     Bridge
	generation int
}

// Observe is the package's Observe, unless the last call had the same index and generation.
func (c *Cache) Observe(index, generation int) (_ Bridge, err error) {
	if c.bridge.Index != index || c.generation != generation {
		c.generation = generation
		c.bridge, err = Observe(index)
	}
	return c.bridge, err
}
