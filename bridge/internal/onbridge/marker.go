package onbridge

// The kernel's lists of source filters begin at the first interface whose newest group has a source, and leave out all
// before that. So while this machine has groups on the bridge, snoopd holds such a group on the loopback interface.

import (
	"errors"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/netdev"
	"snoopd/fdb"
)

const loopbackIndex = 1

// markerGroups are for experiments (RFC 4727), and no router forwards them.
var markerGroups = [...]netdev.Joined{
	fdb.IPv4: {Index: loopbackIndex, Group: netip.MustParseAddr("224.0.0.254")},
	fdb.IPv6: {Index: loopbackIndex, Group: netip.MustParseAddr("ff01::114")},
}

// markers holds a socket for each family's marker group, or nil.
type markers [len(families)]net.PacketConn

// read is netdev.ReadJoined with every source filter.
func (m *markers) read(keep func(netdev.Joined) bool) (map[netdev.Joined]netdev.SourceFilter, error) {
	procNet := os.DirFS("/proc/self/net")
	joined, err := netdev.ReadJoined(procNet, func(j netdev.Joined) bool { return isMarker(j) || keep(j) })
	if err != nil {
		return nil, err
	}

	if joinedAny := m.adjust(joined); joinedAny { // so that reading may have lacked source filters
		return netdev.ReadJoined(procNet, keep)
	}

	maps.DeleteFunc(joined, func(j netdev.Joined, _ netdev.SourceFilter) bool { return isMarker(j) })
	return joined, nil
}

func isMarker(j netdev.Joined) bool { return slices.Contains(markerGroups[:], j) }

// adjust holds the marker of each family that has other groups, and only those.
func (m *markers) adjust(joined map[netdev.Joined]netdev.SourceFilter) (joinedAny bool) {
	var isNeeded [len(families)]bool
	for j := range joined {
		if !isMarker(j) {
			isNeeded[linuxbridge.FamilyOf(j.Group)] = true
		}
	}

	for _, family := range families {
		works := len(joined[markerGroups[family]].Sources) > 0
		if isNeeded[family] && works {
			continue
		}

		m.leave(family)
		if isNeeded[family] && m.join(family) == nil { // without the marker, a group counts as joined for any source
			joinedAny = true
		}
	}
	return joinedAny
}

// join uses a socket that is bound to no port, and so receives nothing.
func (m *markers) join(family fdb.Family) error {
	domain := [...]int{fdb.IPv4: unix.AF_INET, fdb.IPv6: unix.AF_INET6}[family]
	fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}

	file := os.NewFile(uintptr(fd), "marker")
	m[family], err = net.FilePacketConn(file)
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}

	loopback := &net.Interface{Index: loopbackIndex}
	group := &net.UDPAddr{IP: markerGroups[family].Group.AsSlice()}
	if family == fdb.IPv6 {
		return ipv6.NewPacketConn(m[family]).JoinSourceSpecificGroup(loopback, group, &net.UDPAddr{IP: net.IPv6loopback})
	}
	return ipv4.NewPacketConn(m[family]).JoinSourceSpecificGroup(loopback, group, &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
}

func (m *markers) leave(family fdb.Family) {
	if m[family] != nil {
		_ = m[family].Close() // it holds no data
		m[family] = nil
	}
}

func (m *markers) close() {
	for _, family := range families {
		m.leave(family)
	}
}
