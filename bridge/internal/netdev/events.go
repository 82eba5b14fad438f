package netdev

import (
	"fmt"
	"sync"
	"time"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// news is what the kernel has told since it was last taken.
type news struct {
	links    []Link // one with only an Index is gone
	features []int  // the links whose XDP features changed
	tc       []int  // and those whose qdiscs or filters did
	bridges  bool   // some bridge has changed a port or a VLAN
	lost     bool   // there was more
}

// inbox passes news from the goroutines that listen to the kernel.
type inbox struct {
	mu      sync.Mutex
	news    news
	arrived chan struct{}
}

func (in *inbox) add(change func(*news)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	change(&in.news)
	select {
	case in.arrived <- struct{}{}:
	default:
	}
}

func (in *inbox) take() news {
	in.mu.Lock()
	defer in.mu.Unlock()
	taken := in.news
	in.news = news{}
	return taken
}

// subscription is the changes of links. Its channel closes if some were lost.
type subscription struct {
	updates chan netlink.LinkUpdate
	end     chan struct{}
}

func subscribe() (subscription, error) {
	sub := subscription{updates: make(chan netlink.LinkUpdate, 1024), end: make(chan struct{})}
	options := netlink.LinkSubscribeOptions{ReceiveBufferSize: 4 << 20}
	if err := netlink.LinkSubscribeWithOptions(sub.updates, sub.end, options); err != nil {
		return sub, fmt.Errorf("subscribe to link events: %w", err)
	}
	return sub, nil
}

func (w *Watcher) followLinks(sub subscription) {
	for w.drain(sub) {
		var err error
		for sub, err = subscribe(); err != nil; sub, err = subscribe() {
			select {
			case <-w.quit:
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
		w.inbox.add(func(n *news) { n.lost = true })
	}
}

// drain follows a subscription to its end, and reports whether another is needed.
func (w *Watcher) drain(sub subscription) bool {
	defer close(sub.end)
	for {
		select {
		case <-w.quit:
			return false
		case u, ok := <-sub.updates:
			if !ok {
				return true
			}
			if u.Family != unix.AF_UNSPEC { // a Linux bridge's news of its own ports
				w.inbox.add(func(n *news) { n.bridges = true })
				continue
			}
			l := Link{Index: int(u.Index)}
			if u.Header.Type != unix.RTM_DELLINK {
				l = LinkOf(u.Link)
			}
			if l.Name != "" && l.MTU == 0 { // Wi-Fi tells of a scan by a record with only the name
				continue
			}
			w.inbox.add(func(n *news) { n.links = append(n.links, l) })
		}
	}
}

// followTCAndAddresses listens for what changes on a link without a link event, a bridge's VLANs too.
func (w *Watcher) followTCAndAddresses() error {
	const groups = unix.RTMGRP_TC | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR
	conn, err := rawnetlink.Dial(unix.NETLINK_ROUTE, &rawnetlink.Config{Groups: groups})
	if err != nil {
		return fmt.Errorf("subscribe to tc and address events: %w", err)
	}
	_ = conn.JoinGroup(unix.RTNLGRP_BRVLAN) // without it, the next review sees them
	w.listen(conn, func(messages []rawnetlink.Message, lost bool) {
		w.inbox.add(func(n *news) { // addresses are read at every look, so they need only wake the reader
			n.lost = n.lost || lost
			for _, m := range messages {
				kind := m.Header.Type
				if kind >= unix.RTM_NEWQDISC && kind <= unix.RTM_DELTFILTER && len(m.Data) >= 8 {
					n.tc = append(n.tc, nlmsg.IndexIn(m.Data))
				}
				n.bridges = n.bridges || kind == unix.RTM_NEWVLAN || kind == unix.RTM_DELVLAN
			}
		})
	})
	return nil
}

// listen gives use what arrives on a connection, until Close.
func (w *Watcher) listen(conn *rawnetlink.Conn, use func(messages []rawnetlink.Message, lost bool)) {
	w.workers.Go(func() {
		<-w.quit
		_ = conn.Close() // ends Receive
	})
	w.workers.Go(func() { nlmsg.Listen(conn, use) })
}
