package onbridge

// The kernel's lists of source filters begin at the first interface whose newest group has a source, and leave out all
// before that. So while this machine has groups on the bridge, snoopd holds such a group on the loopback interface.

import (
	"errors"
	"net"
	"net/netip"
	"os"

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
	isMarker := func(j netdev.Joined) bool { return j == markerGroups[linuxbridge.FamilyOf(j.Group)] }
	procNet := os.DirFS("/proc/self/net")

	joined, err := netdev.ReadJoined(procNet, func(j netdev.Joined) bool { return isMarker(j) || keep(j) })
	if err != nil {
		return nil, err
	}

	var isListed, isNeeded [len(families)]bool
	for j, filter := range joined {
		if family := linuxbridge.FamilyOf(j.Group); isMarker(j) {
			isListed[family] = len(filter.Sources) > 0
			delete(joined, j)
		} else {
			isNeeded[family] = true
		}
	}

	mustRead := false
	for _, family := range families {
		switch {
		case !isNeeded[family]:
			m.leave(family)
		case !isListed[family]:
			m.leave(family)
			mustRead = m.join(family) == nil || mustRead // without it, a group counts as joined for any source
		}
	}

	if mustRead {
		return netdev.ReadJoined(procNet, keep)
	}
	return joined, nil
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
