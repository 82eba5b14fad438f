package netdev

import (
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/nlmsg"
)

// FarMTU returns the MTU of a veth's other end, in whichever namespace that is. It returns 0 if there is none to be read.
func FarMTU(name string) int {
	link, err := netlink.LinkByName(names.Unescape(name))
	if err != nil || link.Type() != KindVeth {
		return 0
	}

	request := []nl.NetlinkRequestData{nlmsg.NewHeader(unix.AF_UNSPEC, link.Attrs().ParentIndex, unix.SizeofIfInfomsg)}
	if id := link.Attrs().NetNsID; id >= 0 {
		request = append(request, nl.NewRtAttr(unix.IFLA_TARGET_NETNSID, nl.Uint32Attr(uint32(id))))
	}

	replies, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETLINK, 0, request...)
	if err != nil || len(replies) == 0 {
		return 0
	}
	return int(nlmsg.Parse(replies[0][unix.SizeofIfInfomsg:]).Number(unix.IFLA_MTU))
}
