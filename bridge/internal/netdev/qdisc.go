package netdev

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// shapers are the qdiscs that hold frames back.
var shapers = []string{"cake", "cbs", "etf", "hfsc", "htb", "netem", "taprio", "tbf"}

// isShaper takes a tc message.
func isShaper(message []byte) bool {
	return len(message) >= nl.SizeofTcMsg && slices.Contains(shapers, nlmsg.Parse(message[nl.SizeofTcMsg:]).Text(nl.TCA_KIND))
}

// listQdiscs takes time in proportion to all interfaces, since the kernel lists no fewer.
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

// TransmitDrops returns how many frames some interfaces and their root qdiscs have dropped on the way out, by index.
func TransmitDrops(indexes []int) (map[int]uint64, error) {
	drops := map[int]uint64{}
	anyQueues := false
	for _, index := range indexes {
		dropped, queues := readTransmitDrops(index)
		drops[index] = dropped
		anyQueues = anyQueues || queues
	}
	if !anyQueues {
		return drops, nil
	}

	qdiscs, err := listQdiscs()
	for _, q := range qdiscs {
		a := q.Attrs()
		_, isWanted := drops[a.LinkIndex]
		if isWanted && a.Parent == netlink.HANDLE_ROOT && a.Statistics != nil && a.Statistics.Queue != nil {
			drops[a.LinkIndex] += uint64(a.Statistics.Queue.Drops)
		}
	}
	return drops, err
}

// readTransmitDrops returns an interface's own count, and reports whether it has a qdisc that queues.
func readTransmitDrops(index int) (dropped uint64, queues bool) {
	message, err := nlmsg.Link(index)
	if err != nil { // it has gone
		return 0, false
	}

	if l, err := netlink.LinkDeserialize(nil, message); err == nil && l.Attrs().Statistics != nil {
		dropped = l.Attrs().Statistics.TxDropped + l.Attrs().Statistics.TxErrors
	}

	qdisc := nlmsg.Parse(message[unix.SizeofIfInfomsg:]).Text(unix.IFLA_QDISC)
	return dropped, qdisc != "noqueue" && qdisc != "noop"
}
