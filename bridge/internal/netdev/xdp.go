package netdev

import (
	"errors"
	"slices"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// From linux/netdev.h.
const (
	netdevCmdDevGet       = 1
	netdevAttrIfindex     = 1
	netdevAttrXDPFeatures = 3

	xdpReceive  = 1 << 0
	xdpRedirect = 1 << 1
	xdpTransmit = 1 << 2
)

// XDPFeatures is what a driver says that it can do with XDP frames.
type XDPFeatures struct {
	Known                       bool // the kernel tells from Linux 6.3
	Receive, Redirect, Transmit bool
}

func askXDPFeatures(index int) XDPFeatures {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return XDPFeatures{}
	}
	defer conn.Close()
	family, err := conn.GetFamily("netdev")
	if err != nil {
		return XDPFeatures{}
	}
	reply, _ := askAbout(conn, family, netdevCmdDevGet, netdevAttrIfindex, index) // without one, nothing is known
	_, features := parseXDPFeatures(reply)
	return features
}

func parseXDPFeatures(m genetlink.Message) (index int, features XDPFeatures) {
	attrs, err := netlink.NewAttributeDecoder(m.Data)
	for err == nil && attrs.Next() {
		switch attrs.Type() {
		case netdevAttrIfindex:
			index = int(attrs.Uint32())
		case netdevAttrXDPFeatures:
			bits := attrs.Uint64()
			features = XDPFeatures{
				Known: true, Receive: bits&xdpReceive != 0, Redirect: bits&xdpRedirect != 0, Transmit: bits&xdpTransmit != 0,
			}
		}
	}
	return index, features
}

// followXDPFeatures notices when a link gains or loses the means to transmit
// XDP frames, as a veth does with its far end's settings.
func (w *Watcher) followXDPFeatures() {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return
	}
	family, err := conn.GetFamily("netdev")
	i := slices.IndexFunc(family.Groups, func(g genetlink.MulticastGroup) bool { return g.Name == "mgmt" })
	if err != nil || i < 0 || conn.JoinGroup(family.Groups[i].ID) != nil {
		_ = conn.Close() // before Linux 6.3
		return
	}
	w.workers.Go(func() {
		<-w.quit
		_ = conn.Close() // ends Receive
	})
	w.workers.Go(func() {
		for {
			messages, _, err := conn.Receive()
			if err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
			w.inbox.add(func(n *news) {
				n.lost = n.lost || err != nil
				for _, m := range messages {
					index, _ := parseXDPFeatures(m)
					n.features = append(n.features, index)
				}
			})
		}
	})
}
