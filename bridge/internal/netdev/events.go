package netdev

import (
	"fmt"
	"io"
	"slices"
	"sync"

	rawnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

const eventsBuffer = 4 << 20 // bytes, in the socket

// eventKind is what has happened to an interface.
type eventKind uint8

const (
	linkChanged    eventKind = iota
	linkFailedOver           // it has changed, and its frames now take another way, as a bond's do
	linkGone
	addressAdded
	addressRemoved
	xdpFeaturesChanged
	filtersChanged
	shaperChanged
	memberChanged // a Linux bridge tells of its port, or of the port's VLANs
)

// sharedBlock stands in place of the index in an event about a tc block, which any interface may share.
const sharedBlock = 1<<32 - 1

// event is a netlink event about one interface.
type event struct {
	kind    eventKind
	index   int
	link    Link    // of linkChanged and linkFailedOver
	address Address // of addressAdded and addressRemoved
}

// backlog is what the Watcher has not applied yet.
type backlog struct {
	events []event
	lost   bool // a socket overflowed, so anything may have changed
	woken  bool
}

// eventQueue passes events from the goroutines that read netlink to the Watcher's caller.
type eventQueue struct {
	mu      sync.Mutex
	pending backlog
	arrived chan struct{}
}

func (q *eventQueue) add(more backlog) {
	q.mu.Lock()
	defer q.mu.Unlock()

	q.pending.events = append(q.pending.events, more.events...)
	q.pending.lost = q.pending.lost || more.lost
	q.pending.woken = q.pending.woken || more.woken

	select {
	case q.arrived <- struct{}{}:
	default:
	}
}

func (q *eventQueue) take() backlog {
	q.mu.Lock()
	defer q.mu.Unlock()

	taken := q.pending
	q.pending = backlog{}
	return taken
}

// followRouting takes the events of links, addresses, tc and bridges from one socket, so that they keep their order.
func (w *Watcher) followRouting() error {
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_TC | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR
	conn, err := rawnetlink.Dial(unix.NETLINK_ROUTE, &rawnetlink.Config{Groups: groups})
	if err != nil {
		return fmt.Errorf("subscribe to the interfaces' events: %w", err)
	}
	_ = conn.SetReadBuffer(eventsBuffer)    // a smaller buffer only overflows sooner
	_ = conn.JoinGroup(unix.RTNLGRP_BRVLAN) // without this group, a change of VLANs is seen after the next Refresh

	w.closeOnQuit(conn)
	w.workers.Go(func() {
		nlmsg.Listen(conn, func(messages []rawnetlink.Message, lost bool) {
			more := backlog{lost: lost}
			for _, m := range messages {
				if e, ok := parseEvent(m); ok {
					more.events = append(more.events, e)
				}
			}
			w.queue.add(more)
		})
	})
	return nil
}

func parseEvent(m rawnetlink.Message) (e event, ok bool) {
	if len(m.Data) < nlmsg.MinHeaderSize {
		return e, false
	}
	e.index = nlmsg.IndexIn(m.Data)
	isOfBridge := m.Data[0] == unix.AF_BRIDGE

	switch kind := m.Header.Type; {
	case isOfBridge, kind == unix.RTM_NEWVLAN, kind == unix.RTM_DELVLAN:
		e.kind = memberChanged
	case kind == unix.RTM_NEWLINK:
		return parseLinkEvent(m.Data)
	case kind == unix.RTM_DELLINK:
		e.kind = linkGone
	case kind == unix.RTM_NEWADDR:
		e.kind = addressAdded
		e.address, ok = parseAddress(m.Data)
		return e, ok
	case kind == unix.RTM_DELADDR:
		e.kind = addressRemoved
		e.address, ok = parseAddress(m.Data)
		return e, ok
	case isShaper(m.Data):
		e.kind = shaperChanged
	default:
		e.kind = filtersChanged
	}
	return e, true
}

// failoverEvents are those after which the kernel has its own sockets report their groups again, or tells its neighbours.
var failoverEvents = []uint32{unix.IFLA_EVENT_BONDING_FAILOVER, unix.IFLA_EVENT_IGMP_RESEND, unix.IFLA_EVENT_NOTIFY_PEERS}

func parseLinkEvent(message []byte) (event, bool) {
	record, err := netlink.LinkDeserialize(nil, message)
	if err != nil || record.Attrs().MTU == 0 { // Wi-Fi tells of a scan with a record that has only the name
		return event{}, false
	}

	e := event{kind: linkChanged, index: record.Attrs().Index, link: LinkOf(record)}
	if slices.Contains(failoverEvents, nlmsg.Parse(message[unix.SizeofIfInfomsg:]).Number(unix.IFLA_EVENT)) {
		e.kind = linkFailedOver
	}
	return e, true
}

// closeOnQuit has Close close a connection, which ends the goroutine that reads it.
func (w *Watcher) closeOnQuit(conn io.Closer) {
	w.workers.Go(func() {
		<-w.quit
		_ = conn.Close() // it was only read
	})
}
