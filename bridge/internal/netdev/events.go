package netdev

import (
	"fmt"
	"io"
	"sync"
	"time"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

const (
	linkEventsQueued = 1024
	linkEventsBuffer = 4 << 20 // bytes, in the socket
	resubscribeEvery = 100 * time.Millisecond
)

// events is the netlink events that the Watcher has not applied yet.
type events struct {
	links       []Link // a link with only an Index is gone
	xdpFeatures []int  // the links whose XDP features changed
	tc          []int  // the links whose qdiscs or filters changed
	bridges     bool   // some Linux bridge has changed a member or a VLAN
	lost        bool   // a socket overflowed, so anything may have changed
}

// eventQueue passes events from the goroutines that read netlink to the Watcher's caller.
type eventQueue struct {
	mu      sync.Mutex
	pending events
	arrived chan struct{}
}

func (q *eventQueue) add(change func(*events)) {
	q.mu.Lock()
	defer q.mu.Unlock()

	change(&q.pending)
	select {
	case q.arrived <- struct{}{}:
	default:
	}
}

func (q *eventQueue) take() events {
	q.mu.Lock()
	defer q.mu.Unlock()

	taken := q.pending
	q.pending = events{}
	return taken
}

// subscription delivers link events. Its channel closes if some were lost.
type subscription struct {
	updates chan netlink.LinkUpdate
	end     chan struct{}
}

func subscribe() (subscription, error) {
	sub := subscription{
		updates: make(chan netlink.LinkUpdate, linkEventsQueued),
		end:     make(chan struct{}),
	}

	options := netlink.LinkSubscribeOptions{ReceiveBufferSize: linkEventsBuffer}
	if err := netlink.LinkSubscribeWithOptions(sub.updates, sub.end, options); err != nil {
		return subscription{}, fmt.Errorf("subscribe to link events: %w", err)
	}
	return sub, nil
}

// followLinks queues link events until Close, and subscribes again whenever some were lost.
func (w *Watcher) followLinks(sub subscription) {
	for w.drain(sub) {
		var ok bool
		sub, ok = w.resubscribe()
		if !ok {
			return
		}
		w.queue.add(func(e *events) { e.lost = true })
	}
}

// resubscribe tries until it succeeds, or until Close.
func (w *Watcher) resubscribe() (_ subscription, ok bool) {
	for {
		if sub, err := subscribe(); err == nil {
			return sub, true
		}

		select {
		case <-w.quit:
			return subscription{}, false
		case <-time.After(resubscribeEvery):
		}
	}
}

// drain follows a subscription to its end, and reports whether another is needed.
func (w *Watcher) drain(sub subscription) bool {
	defer close(sub.end)
	for {
		select {
		case <-w.quit:
			return false
		case update, ok := <-sub.updates:
			if !ok {
				return true
			}
			w.queue.addLinkUpdate(update)
		}
	}
}

func (q *eventQueue) addLinkUpdate(update netlink.LinkUpdate) {
	if update.Family != unix.AF_UNSPEC { // a Linux bridge tells of one of its members
		q.add(func(e *events) { e.bridges = true })
		return
	}

	l := Link{Index: int(update.Index)}
	if update.Header.Type != unix.RTM_DELLINK {
		l = LinkOf(update.Link)
	}
	if l.Name != "" && l.MTU == 0 { // Wi-Fi tells of a scan with a record that has only the name
		return
	}

	q.add(func(e *events) { e.links = append(e.links, l) })
}

// followTCAndAddresses listens for the changes that make no link event: those of tc, of addresses, and of a bridge's VLANs.
func (w *Watcher) followTCAndAddresses() error {
	const groups = unix.RTMGRP_TC | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR
	conn, err := rawnetlink.Dial(unix.NETLINK_ROUTE, &rawnetlink.Config{Groups: groups})
	if err != nil {
		return fmt.Errorf("subscribe to tc and address events: %w", err)
	}
	_ = conn.JoinGroup(unix.RTNLGRP_BRVLAN) // without this group, a change of VLANs is seen after the next Recheck

	w.closeOnQuit(conn)
	w.workers.Go(func() {
		nlmsg.Listen(conn, func(messages []rawnetlink.Message, lost bool) {
			w.queue.add(func(e *events) { e.addRouting(messages, lost) })
		})
	})
	return nil
}

// addRouting records no address event. Observe always reads the addresses, so such an event need only wake its caller.
func (e *events) addRouting(messages []rawnetlink.Message, lost bool) {
	e.lost = e.lost || lost

	for _, m := range messages {
		switch kind := m.Header.Type; {
		case kind >= unix.RTM_NEWQDISC && kind <= unix.RTM_DELTFILTER && len(m.Data) >= nlmsg.MinHeaderSize:
			e.tc = append(e.tc, nlmsg.IndexIn(m.Data))
		case kind == unix.RTM_NEWVLAN, kind == unix.RTM_DELVLAN:
			e.bridges = true
		}
	}
}

// closeOnQuit has Close close a connection, which ends the goroutine that reads it.
func (w *Watcher) closeOnQuit(conn io.Closer) {
	w.workers.Go(func() {
		<-w.quit
		_ = conn.Close() // it was only read
	})
}
