package linuxbridge

import (
	"encoding/binary"
	"errors"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/nlmsg"
)

const mdbSetEntry = 1 // MDBA_SET_ENTRY

// The values of a boolean bridge option.
const (
	off = 0
	on  = 1
)

// AddEntry gives a port an entry for any source, which times out as a learned one does.
func AddEntry(bridge, port int, key GroupKey) error {
	return changeEntry(unix.RTM_NEWMDB, unix.NLM_F_CREATE|unix.NLM_F_EXCL, bridge, port, key)
}

// RenewEntry is AddEntry for a port that has a temporary entry already.
func RenewEntry(bridge, port int, key GroupKey) error {
	err := changeEntry(unix.RTM_NEWMDB, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, bridge, port, key)
	if !errors.Is(err, unix.EEXIST) {
		return err
	}

	// Linux 6.1 cannot replace an entry, so the stream has a gap of some microseconds.
	if err := changeEntry(unix.RTM_DELMDB, 0, bridge, port, key); err != nil {
		return err
	}
	return AddEntry(bridge, port, key)
}

func changeEntry(command, flags, bridge, port int, key GroupKey) error {
	protocol := uint16(unix.ETH_P_IPV6)
	if key.Group.Is4() {
		protocol = unix.ETH_P_IP
	}

	row := make([]byte, rowSize)
	binary.NativeEndian.PutUint32(row, uint32(port))
	binary.NativeEndian.PutUint16(row[rowVLAN:], key.VLAN)
	copy(row[rowAddress:], key.Group.AsSlice())
	binary.BigEndian.PutUint16(row[rowProtocol:], protocol)

	header := nlmsg.NewHeader(unix.AF_BRIDGE, bridge, mdbMessageSize)
	return nlmsg.Command(command, flags, header, nl.NewRtAttr(mdbSetEntry, row))
}

// MarkRouter makes a member a router port for one querier interval, in one VLAN or, with 0, in all.
// The bridge then sets it to RouterAuto, so that is what it must have been.
func MarkRouter(member int, vlan uint16) error {
	if vlan == 0 {
		return setRouter(member, RouterTemporary)
	}

	info := make([]byte, vlanInfoSize)
	binary.NativeEndian.PutUint16(info, vlanOnlyOptions)
	binary.NativeEndian.PutUint16(info[vlanInfoID:], vlan)

	entry := nl.NewRtAttr(vlanEntry|unix.NLA_F_NESTED, nil)
	entry.AddRtAttr(vlanInfo, info)
	entry.AddRtAttr(vlanRouter, []byte{uint8(RouterTemporary)})
	return nlmsg.Command(unix.RTM_NEWVLAN, 0, nlmsg.NewHeader(unix.AF_BRIDGE, member, vlanMessageSize), entry)
}

func setRouter(member int, value RouterSetting) error {
	info := nl.NewRtAttr(unix.IFLA_PROTINFO|unix.NLA_F_NESTED, nil)
	info.AddRtAttr(unix.IFLA_BRPORT_MULTICAST_ROUTER, []byte{uint8(value)})
	return nlmsg.Command(unix.RTM_SETLINK, 0, linkHeader(unix.AF_BRIDGE, member), info)
}

// setOption sets a bridge option of one byte.
func setOption(bridge, option int, value uint8) error {
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_KIND, []byte(netdev.KindBridge))
	info.AddRtAttr(unix.IFLA_INFO_DATA, nil).AddRtAttr(option, []byte{value})

	return nlmsg.Command(unix.RTM_NEWLINK, 0, linkHeader(unix.AF_UNSPEC, bridge), info)
}
