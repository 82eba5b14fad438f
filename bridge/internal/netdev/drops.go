package netdev

import (
	"github.com/vishvananda/netlink"

	"snoopd/bridge/internal/nlmsg"
)

// TransmitDrops returns how many frames each interface and its queue have dropped on the way out, by index.
func TransmitDrops() (map[int]uint64, error) {
	drops := map[int]uint64{}
	links, err := nlmsg.Dump(netlink.LinkList)
	if err != nil {
		return nil, err
	}
	for _, l := range links {
		if a := l.Attrs(); a.Statistics != nil {
			drops[a.Index] = a.Statistics.TxDropped + a.Statistics.TxErrors
		}
	}
	qdiscs, err := nlmsg.Dump(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(nil) })
	for _, q := range qdiscs {
		if a := q.Attrs(); a.Parent == netlink.HANDLE_ROOT && a.Statistics != nil && a.Statistics.Queue != nil {
			drops[a.LinkIndex] += uint64(a.Statistics.Queue.Drops)
		}
	}
	return drops, err
}
