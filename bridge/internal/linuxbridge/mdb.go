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
	Port   int // the index of a member, or of the bridge device
	VLAN   uint16
	Group  netip.Addr // not valid in the entry of a MAC address
	Source netip.Addr // not valid in an entry for any source
}

// The messages and attributes, from linux/if_bridge.h.
const (
	mdbMessageSize = 8 // struct br_port_msg

	mdbGroups     = 1 // MDBA_MDB
	mdbGroup      = 1 // MDBA_MDB_ENTRY
	mdbRow        = 1 // MDBA_MDB_ENTRY_INFO
	mdbFilterMode = 3 // MDBA_MDB_EATTR_GROUP_MODE
	mdbSource     = 4 // MDBA_MDB_EATTR_SOURCE
	mdbRouters    = 2 // MDBA_ROUTER
	mdbRouter     = 1 // MDBA_ROUTER_PORT
	mdbSetEntry   = 1 // MDBA_SET_ENTRY
)

// The layout of struct br_mdb_entry, which starts with the port's index.
const (
	rowState    = 4
	rowFlags    = 5
	rowVLAN     = 6
	rowAddress  = 8
	rowProtocol = 24
	rowSize     = 28

	statePermanent = 1 // MDB_PERMANENT

	// The bridge derives rows with these flags from an entry for any source.
	flagStarExclude = 1 << 2 // MDB_FLAGS_STAR_EXCL
	flagBlocked     = 1 << 3 // MDB_FLAGS_BLOCKED
)

// mdb is a bridge's multicast table, without the memberships that the bridge learned.
type mdb struct {
	permanent []GroupEntry
	routers   map[int]bool // by index
}

// readMDB returns what it could read, even with an error.
func (b Bridge) readMDB() (mdb, error) {
	header := nlmsg.NewHeader(unix.AF_BRIDGE, 0, mdbMessageSize)
	messages, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETMDB, unix.NLM_F_DUMP, header)

	table := mdb{routers: map[int]bool{}}
	for _, message := range messages {
		if nlmsg.IndexIn(message) == b.Index {
			table.add(nlmsg.Parse(message[mdbMessageSize:]))
		}
	}
	return table, err
}

func (t *mdb) add(message nlmsg.Attributes) {
	for _, group := range message.Nested(mdbGroups)[mdbGroup] {
		for _, row := range nlmsg.Parse(group)[mdbRow] {
			if entry, ok := permanentEntry(row); ok {
				t.permanent = append(t.permanent, entry)
			}
		}
	}

	for _, router := range message.Nested(mdbRouters)[mdbRouter] {
		t.routers[int(binary.NativeEndian.Uint32(router))] = true
	}
}

// permanentEntry decodes a row, if it is one that the operator added.
func permanentEntry(row []byte) (e GroupEntry, ok bool) {
	if len(row) < rowSize || row[rowState] != statePermanent || row[rowFlags]&(flagStarExclude|flagBlocked) != 0 {
		return GroupEntry{}, false
	}

	e.Port = int(binary.NativeEndian.Uint32(row))
	e.VLAN = binary.NativeEndian.Uint16(row[rowVLAN:])
	switch binary.BigEndian.Uint16(row[rowProtocol:]) {
	case unix.ETH_P_IP:
		e.Group = netip.AddrFrom4([4]byte(row[rowAddress:]))
	case unix.ETH_P_IPV6:
		e.Group = netip.AddrFrom16([16]byte(row[rowAddress:]))
	}

	attrs := nlmsg.Parse(row[rowSize:])
	e.Source, _ = netip.AddrFromSlice(attrs.Bytes(mdbSource))

	// A row in INCLUDE mode only lists sources, and each of those has a row of its own.
	listsSources := e.Group.IsValid() && !e.Source.IsValid() && attrs.Number(mdbFilterMode) == unix.MCAST_INCLUDE
	return e, !listsSources
}

// addToMDB adds a membership for any source, which times out as a learned one does.
func (b Bridge) addToMDB(e GroupEntry) error {
	protocol := uint16(unix.ETH_P_IPV6)
	if e.Group.Is4() {
		protocol = unix.ETH_P_IP
	}

	row := make([]byte, rowSize)
	binary.NativeEndian.PutUint32(row, uint32(e.Port))
	binary.NativeEndian.PutUint16(row[rowVLAN:], e.VLAN)
	copy(row[rowAddress:], e.Group.AsSlice())
	binary.BigEndian.PutUint16(row[rowProtocol:], protocol)

	header := nlmsg.NewHeader(unix.AF_BRIDGE, b.Index, mdbMessageSize)
	return nlmsg.Command(unix.RTM_NEWMDB, unix.NLM_F_CREATE|unix.NLM_F_EXCL, header, nl.NewRtAttr(mdbSetEntry, row))
}
