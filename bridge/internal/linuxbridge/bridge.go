// Package linuxbridge has all that knows a Linux bridge: its settings, its members and their VLANs, its
// multicast table (MDB) and its MAC table (FDB). `snoopd run --bridge` follows those settings.
//
// The package keeps no record of a change. Package attach does, when it has the bridge's snooping turned off.
package linuxbridge

import (
	"errors"
	"fmt"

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
	// CallsIP says that the bridge's own setting hands IPv4, or IPv6, to the IP firewall.
	CallsIP [2]bool
	// Members has the bridge's ports by index. The bridge device is among them, as this machine's port.
	Members map[int]Member

	isQuerier    bool // mcast_querier is on
	hearsQuerier bool // it knows of another querier
	mdbSize      int  // mcast_hash_max
}

// Member is a bridge's settings for one of its ports.
type Member struct {
	State  PortState
	Router RouterSetting

	FastLeave    bool
	Isolated     bool
	Hairpin      bool
	Locked       bool
	NoFlood      bool // mcast_flood is off
	ToUnicast    bool // mcast_to_unicast is on
	Tunnels      bool // vlan_tunnel is on
	HasBackup    bool // it has a backup_port
	InHardware   bool // it is the port of a switch chip
	AllMulticast bool // this machine wants every group, as a multicast router does

	// VLANs are those in which the member forwards, in order. PVID and Untagged are among them.
	VLANs    []uint16
	Untagged []uint16
	PVID     uint16
}

// PortState is a member's spanning-tree state.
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

// The values, as the kernel numbers them.
const (
	RouterNever RouterSetting = iota
	RouterAuto
	RouterAlways
	routerTemporary // the bridge changes it to RouterAuto after its querier interval
)

// From linux/if_bridge.h.
const (
	boolOptionMST = 1 << 2 // BR_BOOLOPT_MST_ENABLE

	otherQuerierTimer4 = 3 // BRIDGE_QUERIER_IP_OTHER_TIMER
	otherQuerierTimer6 = 7 // BRIDGE_QUERIER_IPV6_OTHER_TIMER
)

// Observe reads the bridge with this index. One that has gone is the zero Bridge.
func Observe(index int) (Bridge, error) {
	b, err := read(index)
	if errors.Is(err, unix.ENODEV) {
		return Bridge{}, nil
	}
	if err != nil {
		return Bridge{}, fmt.Errorf("read the bridge's settings: %w", err)
	}
	return b, nil
}

// Cache spares reading a bridge again while nothing about it has changed. The zero Cache is empty.
type Cache struct {
	bridge     Bridge
	generation int
}

// Observe reads the bridge, unless the last call had the same index and the same netdev.Watcher.Generation.
func (c *Cache) Observe(index, generation int) (_ Bridge, err error) {
	if c.bridge.Index != index || c.generation != generation {
		c.generation = generation
		c.bridge, err = Observe(index)
	}
	return c.bridge, err
}

func linkHeader(family byte, index int) nlmsg.Header {
	return nlmsg.NewHeader(family, index, unix.SizeofIfInfomsg)
}

func read(index int) (Bridge, error) {
	replies, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETLINK, 0, linkHeader(unix.AF_UNSPEC, index))
	if err != nil || len(replies) == 0 {
		return Bridge{}, err
	}

	link := nlmsg.Parse(replies[0][unix.SizeofIfInfomsg:])
	options := link.Nested(unix.IFLA_LINKINFO).Nested(unix.IFLA_INFO_DATA)
	queriers := options.Nested(unix.IFLA_BR_MCAST_QUERIER_STATE)
	device := Member{
		State:        Forwarding,
		Router:       RouterSetting(options.Number(unix.IFLA_BR_MCAST_ROUTER)),
		AllMulticast: link.Flag(unix.IFLA_ALLMULTI),
	}
	b := Bridge{
		Index:         index,
		Snooping:      options.Flag(unix.IFLA_BR_MCAST_SNOOPING),
		VLANFiltering: options.Flag(unix.IFLA_BR_VLAN_FILTERING),
		TPID:          uint16(options.BigEndian(unix.IFLA_BR_VLAN_PROTOCOL)),
		CallsIP:       [2]bool{options.Flag(unix.IFLA_BR_NF_CALL_IPTABLES), options.Flag(unix.IFLA_BR_NF_CALL_IP6TABLES)},
		Members:       map[int]Member{index: device},
		isQuerier:     options.Flag(unix.IFLA_BR_MCAST_QUERIER),
		hearsQuerier:  queriers.Has(otherQuerierTimer4) || queriers.Has(otherQuerierTimer6),
		mdbSize:       int(options.Number(unix.IFLA_BR_MCAST_HASH_MAX)),
	}

	usesMST := options.Number(unix.IFLA_BR_MULTI_BOOLOPT)&boolOptionMST != 0
	if err := b.readMembers(usesMST); err != nil {
		return Bridge{}, err
	}

	if b.VLANFiltering {
		if err := b.readVLANs(); err != nil {
			return Bridge{}, err
		}
	}
	return b, nil
}

func (b Bridge) readMembers(usesMST bool) error {
	master := nl.NewRtAttr(unix.IFLA_MASTER, nl.Uint32Attr(uint32(b.Index)))
	messages, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETLINK, unix.NLM_F_DUMP, linkHeader(unix.AF_UNSPEC, 0), master)
	if err != nil {
		return err
	}

	for _, message := range messages {
		m := memberOf(nlmsg.Parse(message[unix.SizeofIfInfomsg:]))
		if usesMST && m.State != Disabled {
			m.State = Forwarding // each VLAN has a state of its own
		}
		b.Members[nlmsg.IndexIn(message)] = m
	}
	return nil
}

func memberOf(link nlmsg.Attributes) Member {
	port := link.Nested(unix.IFLA_LINKINFO).Nested(unix.IFLA_INFO_SLAVE_DATA)
	return Member{
		State:      PortState(port.Number(unix.IFLA_BRPORT_STATE)),
		Router:     RouterSetting(port.Number(unix.IFLA_BRPORT_MULTICAST_ROUTER)),
		FastLeave:  port.Flag(unix.IFLA_BRPORT_FAST_LEAVE),
		Isolated:   port.Flag(unix.IFLA_BRPORT_ISOLATED),
		Hairpin:    port.Flag(unix.IFLA_BRPORT_MODE),
		Locked:     port.Flag(unix.IFLA_BRPORT_LOCKED),
		NoFlood:    !port.Flag(unix.IFLA_BRPORT_MCAST_FLOOD),
		ToUnicast:  port.Flag(unix.IFLA_BRPORT_MCAST_TO_UCAST),
		Tunnels:    port.Flag(unix.IFLA_BRPORT_VLAN_TUNNEL),
		HasBackup:  port.Flag(unix.IFLA_BRPORT_BACKUP_PORT),
		InHardware: link.Has(unix.IFLA_PHYS_SWITCH_ID),
	}
}

// setOption sets a bridge option of one byte.
func (b Bridge) setOption(option int, value uint8) error {
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_KIND, []byte(netdev.KindBridge))
	info.AddRtAttr(unix.IFLA_INFO_DATA, nil).AddRtAttr(option, []byte{value})

	return nlmsg.Command(unix.RTM_NEWLINK, 0, linkHeader(unix.AF_UNSPEC, b.Index), info)
}

// setRouter sets mcast_router, on a member or on the bridge device.
func (b Bridge) setRouter(index int, value RouterSetting) error {
	if index == b.Index {
		return b.setOption(unix.IFLA_BR_MCAST_ROUTER, uint8(value))
	}

	info := nl.NewRtAttr(unix.IFLA_PROTINFO|unix.NLA_F_NESTED, nil)
	info.AddRtAttr(unix.IFLA_BRPORT_MULTICAST_ROUTER, []byte{uint8(value)})
	return nlmsg.Command(unix.RTM_SETLINK, 0, linkHeader(unix.AF_BRIDGE, index), info)
}
