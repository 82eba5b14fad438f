package linuxbridge

import (
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"time"

	rawnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// GroupKey names a group in a bridge's multicast table.
type GroupKey struct {
	VLAN  uint16
	Group netip.Addr
}

// Entry is a row of a bridge's multicast table: one port in a group, for one source or for any.
type Entry struct {
	Port   int        // the index of a member, or of the bridge device
	Source netip.Addr // not valid in a row for any source

	Permanent bool
	Expires   time.Duration // the longest of its timers

	Include bool // the row only lists sources, and each of those has a row of its own
	Derived bool // the bridge has made it from the port's row for any source
	Blocked bool // the port does not get this source
}

// The messages and attributes, from linux/if_bridge.h.
const (
	mdbMessageSize = 8 // struct br_port_msg

	mdbGroups = 1 // MDBA_MDB
	mdbGroup  = 1 // MDBA_MDB_ENTRY
	mdbRow    = 1 // MDBA_MDB_ENTRY_INFO

	mdbTimer       = 1 // MDBA_MDB_EATTR_TIMER
	mdbSources     = 2 // MDBA_MDB_EATTR_SRC_LIST
	mdbFilterMode  = 3 // MDBA_MDB_EATTR_GROUP_MODE
	mdbSource      = 4 // MDBA_MDB_EATTR_SOURCE
	mdbListed      = 1 // MDBA_MDB_SRCLIST_ENTRY
	mdbListedTimer = 2 // MDBA_MDB_SRCATTR_TIMER

	usualRowBytes = 56 // with its attributes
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

	flagStarExclude = 1 << 2 // MDB_FLAGS_STAR_EXCL
	flagBlocked     = 1 << 3 // MDB_FLAGS_BLOCKED
)

// readTable reads the groups and the router ports. The kernel lists those of all bridges.
func (m *Multicast) readTable() error {
	header := nlmsg.NewHeader(unix.AF_BRIDGE, 0, mdbMessageSize)
	messages, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETMDB, unix.NLM_F_DUMP, header)
	if err != nil {
		return err
	}

	for _, message := range messages {
		m.Rows += len(message) / usualRowBytes
		if nlmsg.IndexIn(message) == m.Index {
			m.addTable(nlmsg.Parse(message[mdbMessageSize:]))
		}
	}
	return nil
}

func (m *Multicast) addTable(message nlmsg.Attributes) {
	for _, group := range message.Nested(mdbGroups)[mdbGroup] {
		for _, row := range nlmsg.Parse(group)[mdbRow] {
			if key, entry, ok := parseRow(row); ok {
				m.Groups[key] = append(m.Groups[key], entry)
			}
		}
	}

	m.Global.addRouters(message.Nested(routerList))
}

// parseRow reports false for the row of a MAC address, whose frames snoopd leaves alone.
func parseRow(row []byte) (key GroupKey, e Entry, ok bool) {
	if len(row) < rowSize {
		return key, e, false
	}

	key.VLAN = binary.NativeEndian.Uint16(row[rowVLAN:])
	switch binary.BigEndian.Uint16(row[rowProtocol:]) {
	case unix.ETH_P_IP:
		key.Group = netip.AddrFrom4([4]byte(row[rowAddress:]))
	case unix.ETH_P_IPV6:
		key.Group = netip.AddrFrom16([16]byte(row[rowAddress:]))
	default:
		return key, e, false
	}

	attrs := nlmsg.Parse(row[rowSize:])
	e = Entry{
		Port:      int(binary.NativeEndian.Uint32(row)),
		Permanent: row[rowState] == statePermanent,
		Expires:   attrs.Ticks(mdbTimer),
		Derived:   row[rowFlags]&flagStarExclude != 0,
		Blocked:   row[rowFlags]&flagBlocked != 0,
	}
	e.Source, _ = netip.AddrFromSlice(attrs.Bytes(mdbSource))
	e.Include = !e.Source.IsValid() && attrs.Has(mdbFilterMode) && attrs.Number(mdbFilterMode) == unix.MCAST_INCLUDE

	for _, listed := range attrs.Nested(mdbSources)[mdbListed] {
		e.Expires = max(e.Expires, nlmsg.Parse(listed).Ticks(mdbListedTimer))
	}
	return key, e, true
}

// FollowMulticast calls changed when some bridge gains or loses an entry or a router port, until it is closed.
// The kernel does not announce that an entry was renewed, or that a querier came or went.
func FollowMulticast(changed func()) (io.Closer, error) {
	conn, err := rawnetlink.Dial(unix.NETLINK_ROUTE, &rawnetlink.Config{Groups: 1 << (unix.RTNLGRP_MDB - 1)})
	if err != nil {
		return nil, fmt.Errorf("subscribe to the bridge's multicast table: %w", err)
	}

	go nlmsg.Listen(conn, func([]rawnetlink.Message, bool) { changed() })
	return conn, nil
}
