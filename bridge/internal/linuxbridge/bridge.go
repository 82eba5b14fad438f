// Package linuxbridge has all that knows a Linux bridge: its settings, its members and their VLANs, its
// multicast table (MDB), its MAC table (FDB), and where it sends a stream. Any goroutine may call it.
//
// All that snoopd writes to a bridge while it runs ends by itself, and so needs no undo.
package linuxbridge

import (
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// Bridge is what is observed of a Linux bridge. The zero Bridge does not exist.
type Bridge struct {
	Index         int
	VLANFiltering bool
	TPID          uint16
	// CallsIP says that the bridge's own setting hands IPv4, or IPv6, to the IP firewall.
	CallsIP [2]bool
	// Members has the bridge's ports by index. The bridge device is among them, as this machine's port.
	Members map[int]Member

	usesMST bool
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
	ProxyARP     bool // which keeps every flood from it
	MaxGroups    int  // mcast_max_groups; 0 for no limit
	InHardware   bool // a switch chip forwards its frames
	Promiscuous  bool // this machine wants every frame, as for tcpdump
	AllMulticast bool // this machine wants every group, as a multicast router does

	// VLANs are those in which the member forwards, in order. PVID and Untagged are among them.
	VLANs    []uint16
	Untagged []uint16
	PVID     uint16
	// VLANRouters has mcast_router for each VLAN where that is not RouterAuto. It counts under mcast_vlan_snooping.
	VLANRouters map[uint16]RouterSetting

	hasSwitchID bool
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
	RouterTemporary // the bridge changes it to RouterAuto after its querier interval
)

// From linux/if_bridge.h.
const (
	boolOptionVLANSnooping = 1 << 1 // BR_BOOLOPT_MCAST_VLAN_SNOOPING
	boolOptionMST          = 1 << 2 // BR_BOOLOPT_MST_ENABLE
)

func linkHeader(family byte, index int) nlmsg.Header {
	return nlmsg.NewHeader(family, index, unix.SizeofIfInfomsg)
}

// readLink returns the attributes of a bridge's link, and the bridge's options among them.
func readLink(index int) (link, options nlmsg.Attributes, _ error) {
	message, err := nlmsg.Link(index)
	if err != nil {
		return nil, nil, err
	}

	link = nlmsg.Parse(message[unix.SizeofIfInfomsg:])
	return link, link.Nested(unix.IFLA_LINKINFO).Nested(unix.IFLA_INFO_DATA), nil
}

// readSettings returns a bridge without its members and VLANs.
func readSettings(index int) (Bridge, error) {
	link, options, err := readLink(index)
	if err != nil {
		return Bridge{}, err
	}

	device := Member{
		State:        Forwarding,
		Router:       RouterSetting(options.Number(unix.IFLA_BR_MCAST_ROUTER)),
		AllMulticast: link.Flag(unix.IFLA_ALLMULTI),
		Promiscuous:  link.Flag(unix.IFLA_PROMISCUITY),
	}
	return Bridge{
		Index:         index,
		VLANFiltering: options.Flag(unix.IFLA_BR_VLAN_FILTERING),
		TPID:          uint16(options.BigEndian(unix.IFLA_BR_VLAN_PROTOCOL)),
		CallsIP:       [2]bool{options.Flag(unix.IFLA_BR_NF_CALL_IPTABLES), options.Flag(unix.IFLA_BR_NF_CALL_IP6TABLES)},
		Members:       map[int]Member{index: device},
		usesMST:       options.Number(unix.IFLA_BR_MULTI_BOOLOPT)&boolOptionMST != 0,
	}, nil
}

func (b Bridge) readAllMembers() error {
	master := nl.NewRtAttr(unix.IFLA_MASTER, nl.Uint32Attr(uint32(b.Index)))
	messages, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETLINK, unix.NLM_F_DUMP, linkHeader(unix.AF_UNSPEC, 0), master)
	if err != nil {
		return err
	}

	for _, message := range messages {
		b.setMember(message)
	}
	return b.readVLANs(allMembers)
}

// readSomeMembers also reads the VLANs of the bridge device. It leaves out a member that has gone.
func (b Bridge) readSomeMembers(indexes []int) error {
	for _, index := range indexes {
		if message, err := nlmsg.Link(index); err == nil && b.setMember(message) {
			_ = b.readVLANs(index) // it has gone since, and an event will say so
		}
	}
	return b.readVLANs(b.Index)
}

// setMember takes the message of a link, and reports whether that is a member.
func (b Bridge) setMember(message []byte) bool {
	link := nlmsg.Parse(message[unix.SizeofIfInfomsg:])
	if int(link.Number(unix.IFLA_MASTER)) != b.Index {
		return false
	}

	m := memberOf(link)
	if b.usesMST && m.State != Disabled {
		m.State = Forwarding // each VLAN has a state of its own
	}
	b.Members[nlmsg.IndexIn(message)] = m
	return true
}

func memberOf(link nlmsg.Attributes) Member {
	info := link.Nested(unix.IFLA_LINKINFO)
	port := info.Nested(unix.IFLA_INFO_SLAVE_DATA)
	return Member{
		State:       PortState(port.Number(unix.IFLA_BRPORT_STATE)),
		Router:      RouterSetting(port.Number(unix.IFLA_BRPORT_MULTICAST_ROUTER)),
		FastLeave:   port.Flag(unix.IFLA_BRPORT_FAST_LEAVE),
		Isolated:    port.Flag(unix.IFLA_BRPORT_ISOLATED),
		Hairpin:     port.Flag(unix.IFLA_BRPORT_MODE),
		Locked:      port.Flag(unix.IFLA_BRPORT_LOCKED),
		NoFlood:     !port.Flag(unix.IFLA_BRPORT_MCAST_FLOOD),
		ToUnicast:   port.Flag(unix.IFLA_BRPORT_MCAST_TO_UCAST),
		Tunnels:     port.Flag(unix.IFLA_BRPORT_VLAN_TUNNEL),
		ProxyARP:    port.Flag(unix.IFLA_BRPORT_PROXYARP),
		MaxGroups:   int(port.Number(unix.IFLA_BRPORT_MCAST_MAX_GROUPS)),
		InHardware:  info.Text(unix.IFLA_INFO_KIND) == kindDSA,
		hasSwitchID: link.Has(unix.IFLA_PHYS_SWITCH_ID),
	}
}
