package main

import (
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"snoopd/fdb"
	"snoopd/test/lab"
)

const (
	// streamPeriod is the resolution of every measured time. Faster streams would load the emulated processor.
	streamPeriod = 50 * time.Millisecond
	repeatLimit  = 2 * time.Minute
)

// repeat calls f every period until the lab closes.
func repeat(l *lab.Lab, period time.Duration, f func()) {
	stop, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for range repeatLimit / period {
			f()
			select {
			case <-stop:
				return
			case <-time.After(period):
			}
		}
	}()
	l.Defer(func() {
		close(stop)
		<-done
	})
}

// send streams to a group. Unlike the lab's streams, it has the TTL to cross a router.
func send(h *lab.Host, group netip.Addr) {
	conn := h.Socket(group, 0)
	h.Check(ipv4.NewPacketConn(conn).SetMulticastTTL(8))
	repeat(h.Lab, streamPeriod, func() {
		_, _ = conn.WriteToUDPAddrPort([]byte("routed"), netip.AddrPortFrom(group, lab.UDPPort)) // the receiver judges
	})
}

// arrivals is when a socket got each of its packets.
type arrivals struct {
	mu    sync.Mutex
	times []time.Time
}

// record notes the packets that match, until the socket closes.
func record(conn net.PacketConn, match func([]byte) bool) *arrivals {
	a := &arrivals{}
	go func() {
		buf := make([]byte, 2048)
		for {
			n, _, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			if match(buf[:n]) {
				a.mu.Lock()
				a.times = append(a.times, time.Now())
				a.mu.Unlock()
			}
		}
	}()
	return a
}

// firstSince returns the first arrival that is not before t.
func (a *arrivals) firstSince(t time.Time) (at time.Time, ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, at := range a.times {
		if !at.Before(t) {
			return at, true
		}
	}
	return time.Time{}, false
}

// await is firstSince that waits until t + limit.
func (a *arrivals) await(t time.Time, limit time.Duration) (at time.Time, ok bool) {
	for {
		late := time.Since(t) > limit
		at, ok = a.firstSince(t)
		if ok || late {
			return at, ok
		}
		time.Sleep(streamPeriod / 2)
	}
}

func anything([]byte) bool { return true }

// join has the host's kernel join a group for any source.
func join(h *lab.Host, group netip.Addr) *arrivals {
	conn := h.Socket(group, lab.UDPPort)
	h.Check(ipv4.NewPacketConn(conn).JoinGroup(h.Interface(), &net.UDPAddr{IP: group.AsSlice()}))
	return record(conn, anything)
}

// joinSource has the host's kernel join a group for one source.
func joinSource(h *lab.Host, group, source netip.Addr) *arrivals {
	conn := h.Socket(group, lab.UDPPort)
	groupAddr, sourceAddr := &net.UDPAddr{IP: group.AsSlice()}, &net.UDPAddr{IP: source.AsSlice()}
	h.Check(ipv4.NewPacketConn(conn).JoinSourceSpecificGroup(h.Interface(), groupAddr, sourceAddr))
	return record(conn, anything)
}

// watch records the packets that match on the host's wire, in and out. It joins nothing, so snoopd cannot know of it.
func watch(h *lab.Host, match func(ip []byte) bool) *arrivals {
	var conn *packet.Conn
	device := h.Interface()
	h.Do(func() (err error) {
		conn, err = packet.Listen(device, packet.Raw, unix.ETH_P_ALL, nil)
		return err
	})
	h.Defer(func() { _ = conn.Close() })
	return record(conn, func(frame []byte) bool { return len(frame) > fdb.HeaderLen && match(frame[fdb.HeaderLen:]) })
}

// streamsTo matches UDP to the groups of a prefix.
func streamsTo(groups netip.Prefix) func(ip []byte) bool {
	return func(ip []byte) bool {
		header, err := ipv4.ParseHeader(ip)
		if err != nil || header.Version != ipv4.Version || header.Protocol != unix.IPPROTO_UDP {
			return false
		}
		destination, _ := netip.AddrFromSlice(header.Dst.To4())
		return groups.Contains(destination)
	}
}
