package linuxbridge

import (
	"encoding/binary"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// GroupEntry is a row of a bridge's multicast table.
type GroupEntry struct {
	Port int // the index of a member, or of the bridge itself
	VLAN uint16
	// Group is not valid in the entry of a MAC address, nor Source in one for any source.
	Group, Source netip.Addr
}

// From linux/if_bridge.h.
const (
	mdbMessageSize = 8
	mdbGroups      = 1
	mdbRouters     = 2
	mdbItem        = 1 // of either, and of a group
	mdbSetEntry    = 1

	mdbMode, mdbSource = 3, 4

	// struct br_mdb_entry
	mdbEntrySize                                        = 28
	mdbState, mdbFlags, mdbVID, mdbAddress, mdbProtocol = 4, 5, 6, 8, 24
	mdbPermanent                                        = 1
	mdbDerived                                          = 1<<2 | 1<<3 // flags of a source under an any-source entry
)

// mdb is a bridge's multicast table, without the memberships that it learned.
type mdb struct {
	permanent []GroupEntry
	routers   map[int]bool
}

func readMDB(bridge int) (mdb, error) {
	table := mdb{routers: map[int]bool{}}
	messages, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETMDB, unix.NLM_F_DUMP, nlmsg.NewHeader(unix.AF_BRIDGE, 0, mdbMessageSize))
	for _, message := range messages {
		if nlmsg.IndexIn(message) != bridge {
			continue
		}
		parts := nlmsg.Parse(message[mdbMessageSize:])
		for _, group := range parts.Nested(mdbGroups)[mdbItem] {
			for _, row := range nlmsg.Parse(group)[mdbItem] {
				if entry, ok := permanentEntry(row); ok {
					table.permanent = append(table.permanent, entry)
				}
			}
		}
		for _, router := range parts.Nested(mdbRouters)[mdbItem] {
			table.routers[int(binary.NativeEndian.Uint32(router))] = true
		}
	}
	return table, err
}

func permanentEntry(row []byte) (e GroupEntry, ok bool) {
	if len(row) < mdbEntrySize || row[mdbState] != mdbPermanent || row[mdbFlags]&mdbDerived != 0 {
		return e, false
	}
	e.Port, e.VLAN = int(binary.NativeEndian.Uint32(row)), binary.NativeEndian.Uint16(row[mdbVID:])
	switch binary.BigEndian.Uint16(row[mdbProtocol:]) {
	case unix.ETH_P_IP:
		e.Group = netip.AddrFrom4([4]byte(row[mdbAddress:]))
	case unix.ETH_P_IPV6:
		e.Group = netip.AddrFrom16([16]byte(row[mdbAddress:]))
	}
	more := nlmsg.Parse(row[mdbEntrySize:])
	e.Source, _ = netip.AddrFromSlice(more.Bytes(mdbSource))
	listsSources := e.Group.IsValid() && !e.Source.IsValid() && more.Number(mdbMode) == unix.MCAST_INCLUDE
	return e, !listsSources // each of those has a row of its own
}

// addToMDB adds a membership for any source, which ends as a learned one does.
func addToMDB(bridge int, e GroupEntry) error {
	row := make([]byte, mdbEntrySize)
	binary.NativeEndian.PutUint32(row, uint32(e.Port))
	binary.NativeEndian.PutUint16(row[mdbVID:], e.VLAN)
	copy(row[mdbAddress:], e.Group.AsSlice())
	binary.BigEndian.PutUint16(row[mdbProtocol:], unix.ETH_P_IPV6)
	if e.Group.Is4() {
		binary.BigEndian.PutUint16(row[mdbProtocol:], unix.ETH_P_IP)
	}
	return nlmsg.Command(unix.RTM_NEWMDB, unix.NLM_F_CREATE|unix.NLM_F_EXCL,
		nlmsg.NewHeader(unix.AF_BRIDGE, bridge, mdbMessageSize), nl.NewRtAttr(mdbSetEntry, row))
}
