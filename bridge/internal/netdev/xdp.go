package netdev

import (
	"errors"
	"slices"

	"github.com/mdlayher/genetlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// From linux/netdev.h.
const (
	netdevFamily     = "netdev"
	netdevEventGroup = "mgmt"

	netdevCmdDevGet       = 1
	netdevAttrIfindex     = 1
	netdevAttrXDPFeatures = 3

	xdpReceive  = 1 << 0 // NETDEV_XDP_ACT_BASIC
	xdpRedirect = 1 << 1 // NETDEV_XDP_ACT_REDIRECT
	xdpTransmit = 1 << 2 // NETDEV_XDP_ACT_NDO_XMIT
)

// XDPFeatures is what a driver says that it can do with XDP frames.
type XDPFeatures struct {
	Known    bool // the kernel tells from Linux 6.3
	Receive  bool
	Redirect bool
	Transmit bool
}

func readXDPFeatures(index int) XDPFeatures {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return XDPFeatures{}
	}
	defer conn.Close()

	family, err := conn.GetFamily(netdevFamily)
	if err != nil {
		return XDPFeatures{}
	}

	reply := requestByIndex(conn, family, netdevCmdDevGet, netdevAttrIfindex, index)
	bits := reply.Number(netdevAttrXDPFeatures)
	return XDPFeatures{
		Known:    reply.Has(netdevAttrXDPFeatures),
		Receive:  bits&xdpReceive != 0,
		Redirect: bits&xdpRedirect != 0,
		Transmit: bits&xdpTransmit != 0,
	}
}

// followXDPFeatures notices when a link gains or loses the means to transmit
// XDP frames, as a veth does with the settings of its far end.
func (w *Watcher) followXDPFeatures() {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return
	}
	if !joinNetdevEvents(conn) {
		_ = conn.Close() // before Linux 6.3
		return
	}

	w.closeOnQuit(conn)
	w.workers.Go(func() {
		for {
			messages, _, err := conn.Receive()
			lost := errors.Is(err, unix.ENOBUFS)
			if err != nil && !lost {
				return
			}

			w.queue.add(xdpFeatureEvents(messages, lost))
		}
	})
}

func joinNetdevEvents(conn *genetlink.Conn) (ok bool) {
	family, err := conn.GetFamily(netdevFamily)
	if err != nil {
		return false
	}

	i := slices.IndexFunc(family.Groups, func(g genetlink.MulticastGroup) bool { return g.Name == netdevEventGroup })
	return i >= 0 && conn.JoinGroup(family.Groups[i].ID) == nil
}

func xdpFeatureEvents(messages []genetlink.Message, lost bool) backlog {
	more := backlog{lost: lost}
	for _, m := range messages {
		index := nlmsg.Parse(m.Data).Number(netdevAttrIfindex)
		more.events = append(more.events, event{kind: xdpFeaturesChanged, index: int(index)})
	}
	return more
}
