package bridge

import (
	"io/fs"
	"net/netip"

	"snoopd/bridge/internal/netdev"
	"snoopd/snoop"
)

// ReadJoins returns the sources of a group that a network namespace's sockets want, by the index of each
// interface that they have joined it on. procNet is that namespace's /proc/net.
func ReadJoins(procNet fs.FS, group netip.Addr) (map[int]snoop.Filter, error) {
	joined, err := netdev.ReadJoined(procNet, func(j netdev.Joined) bool { return j.Group == group })

	filters := map[int]snoop.Filter{}
	for key, filter := range joined {
		filters[key.Index] = snoop.Filter(filter)
	}
	return filters, err
}
