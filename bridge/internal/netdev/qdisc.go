package netdev

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"snoopd/bridge/internal/nlmsg"
)

// shapers are the qdiscs that hold frames back.
var shapers = []string{"cake", "cbs", "etf", "hfsc", "htb", "netem", "taprio", "tbf"}

func listQdiscs() ([]netlink.Qdisc, error) {
	return nlmsg.Dump(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(nil) })
}

// listShaped returns the indexes of the interfaces that have a shaper.
func listShaped() (map[int]bool, error) {
	qdiscs, err := listQdiscs()
	if err != nil {
		return nil, fmt.Errorf("list the qdiscs: %w", err)
	}

	shaped := map[int]bool{}
	for _, q := range qdiscs {
		if slices.Contains(shapers, q.Type()) {
			shaped[q.Attrs().LinkIndex] = true
		}
	}
	return shaped, nil
}

// TransmitDrops returns how many frames each interface and its root qdisc have dropped on the way out, by index.
// With an error it returns the counts that it could read.
func TransmitDrops() (map[int]uint64, error) {
	links, err := nlmsg.Dump(netlink.LinkList)
	if err != nil {
		return nil, err
	}

	drops := map[int]uint64{}
	for _, l := range links {
		if a := l.Attrs(); a.Statistics != nil {
			drops[a.Index] = a.Statistics.TxDropped + a.Statistics.TxErrors
		}
	}

	qdiscs, err := listQdiscs()
	for _, q := range qdiscs {
		if a := q.Attrs(); a.Parent == netlink.HANDLE_ROOT && a.Statistics != nil && a.Statistics.Queue != nil {
			drops[a.LinkIndex] += uint64(a.Statistics.Queue.Drops)
		}
	}
	return drops, err
}
