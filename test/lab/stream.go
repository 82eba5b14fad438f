package lab

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// UDPPort is where streams go.
const UDPPort = 5004

// Datagrams are the magic, a stream's ID and a sequence number.
const (
	magic      = "snoopd-lab"
	payloadLen = len(magic) + 8
)

var lastID atomic.Uint32

func payload(id, seq uint32) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte(magic), id), seq)
}

func parsePayload(b []byte) (id, seq uint32, ok bool) {
	if len(b) < payloadLen || string(b[:len(magic)]) != magic {
		return 0, 0, false
	}
	return binary.BigEndian.Uint32(b[len(magic):]), binary.BigEndian.Uint32(b[len(magic)+4:]), true
}

// arrivals is the sequence numbers received, by stream.
type arrivals struct {
	mu   sync.Mutex
	seqs map[uint32][]uint32
}

func (a *arrivals) add(b []byte) {
	if id, seq, ok := parsePayload(b); ok {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.seqs == nil {
			a.seqs = map[uint32][]uint32{}
		}
		a.seqs[id] = append(a.seqs[id], seq)
	}
}

func (a *arrivals) of(id uint32) []uint32 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Sorted(slices.Values(a.seqs[id]))
}

// Count returns how many datagrams of a stream have arrived.
func (a *arrivals) Count(s *Stream) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.seqs[s.id])
}

// Whole returns an error unless each datagram from number from up to to has arrived exactly once.
func (a *arrivals) Whole(s *Stream, from, to uint32) error {
	seqs := slices.DeleteFunc(a.of(s.id), func(seq uint32) bool { return seq < from || seq >= to })
	for i, seq := range seqs {
		if want := from + uint32(i); seq > want {
			return fmt.Errorf("%v: datagrams %d to %d were lost", s.to, want, seq-1)
		} else if seq < want {
			return fmt.Errorf("%v: datagram %d came twice", s.to, seq)
		}
	}
	if len(seqs) < int(to-from) {
		return fmt.Errorf("%v: datagrams %d to %d were lost", s.to, int(from)+len(seqs), to-1)
	}
	return nil
}

// Receiver is a UDP socket on a host.
type Receiver struct {
	arrivals
	Host  *Host
	conn  *net.UDPConn
	group netip.Addr
}

// membership is what ipv4.PacketConn and ipv6.PacketConn share.
type membership interface {
	JoinGroup(*net.Interface, net.Addr) error
	JoinSourceSpecificGroup(*net.Interface, net.Addr, net.Addr) error
	LeaveSourceSpecificGroup(*net.Interface, net.Addr, net.Addr) error
	ExcludeSourceSpecificGroup(*net.Interface, net.Addr, net.Addr) error
	IncludeSourceSpecificGroup(*net.Interface, net.Addr, net.Addr) error
	SetMulticastInterface(*net.Interface) error
	SetMulticastLoopback(bool) error
}

func options(conn net.PacketConn, a netip.Addr) membership {
	if a.Is4() {
		return ipv4.NewPacketConn(conn)
	}
	return ipv6.NewPacketConn(conn)
}

func udpAddr(a netip.Addr) net.Addr { return &net.UDPAddr{IP: a.AsSlice()} }

// Socket opens a UDP socket on a port, of the family of a. It gets only the groups that it joins.
func (h *Host) Socket(a netip.Addr, port int) *net.UDPConn {
	network, level, all := "udp4", unix.IPPROTO_IP, unix.IP_MULTICAST_ALL
	if a.Is6() {
		network, level, all = "udp6", unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_ALL
	}
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		failed := c.Control(func(fd uintptr) {
			err = errors.Join(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
				unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20),
				unix.SetsockoptInt(int(fd), level, all, 0))
		})
		return errors.Join(failed, err)
	}}
	var conn net.PacketConn
	h.Do(func() (err error) {
		conn, err = config.ListenPacket(context.Background(), network, fmt.Sprint(":", port))
		return err
	})
	h.Defer(func() { _ = conn.Close() })
	h.Check(errors.Join(options(conn, a).SetMulticastInterface(h.Interface()), options(conn, a).SetMulticastLoopback(false)))
	return conn.(*net.UDPConn)
}

// Listen receives what is sent to the host's own address.
func (h *Host) Listen(a netip.Addr) *Receiver {
	r := &Receiver{Host: h, conn: h.Socket(a, UDPPort), group: a}
	go func() {
		for buf := make([]byte, 1<<16); ; {
			n, err := r.conn.Read(buf)
			if err != nil {
				return
			}
			r.add(buf[:n])
		}
	}()
	return r
}

// Join has the host's kernel join a group, for the given senders or for any.
func (h *Host) Join(group netip.Addr, senders ...*Host) *Receiver {
	r := h.Listen(group)
	if len(senders) == 0 {
		h.Check(options(r.conn, group).JoinGroup(h.Interface(), udpAddr(group)))
	}
	for _, s := range senders {
		r.Add(s)
	}
	return r
}

func (r *Receiver) filter(op func(membership, *net.Interface, net.Addr, net.Addr) error, sender *Host) {
	r.Host.Check(op(options(r.conn, r.group), r.Host.Interface(), udpAddr(r.group), udpAddr(sender.Source(r.group))))
}

// Add adds a sender to a source-specific join.
func (r *Receiver) Add(sender *Host) { r.filter(membership.JoinSourceSpecificGroup, sender) }

// Drop takes a sender from a source-specific join.
func (r *Receiver) Drop(sender *Host) { r.filter(membership.LeaveSourceSpecificGroup, sender) }

// Block blocks a sender of an any-source join.
func (r *Receiver) Block(sender *Host) { r.filter(membership.ExcludeSourceSpecificGroup, sender) }

// Unblock undoes Block.
func (r *Receiver) Unblock(sender *Host) { r.filter(membership.IncludeSourceSpecificGroup, sender) }

// Leave closes the socket.
func (r *Receiver) Leave() { r.Host.Check(r.conn.Close()) }

// Stream is numbered datagrams, sent at a steady rate.
type Stream struct {
	id   uint32
	to   netip.Addr
	sent atomic.Uint32
	stop context.CancelFunc
	done chan struct{}
}

// Stream sends 200 datagrams a second until Stop, for at most three minutes.
func (h *Host) Stream(to netip.Addr) *Stream { return h.StreamOf(to, 0, 3*time.Minute) }

// StreamOf is Stream with another limit, and datagrams of at least this size.
func (h *Host) StreamOf(to netip.Addr, size int, limit time.Duration) *Stream {
	const period = 5 * time.Millisecond
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	s := &Stream{id: lastID.Add(1), to: to, stop: cancel, done: make(chan struct{})}
	conn := h.Socket(to, 0)
	go func() {
		defer close(s.done)
		for range Ticks(ctx, period, int(limit/period)) {
			datagram := append(payload(s.id, s.sent.Load()), make([]byte, max(0, size-payloadLen))...)
			if _, err := conn.WriteToUDPAddrPort(datagram, netip.AddrPortFrom(to, UDPPort)); err == nil {
				s.sent.Add(1)
			}
		}
	}()
	h.Defer(s.Stop)
	return s
}

// Burst sends n datagrams at once. A firewall may refuse them.
func (h *Host) Burst(to netip.Addr, n uint32) *Stream {
	conn := h.Socket(to, 0)
	defer conn.Close()

	s := &Stream{id: lastID.Add(1), to: to}
	for seq := range n {
		_, _ = conn.WriteToUDPAddrPort(payload(s.id, seq), netip.AddrPortFrom(to, UDPPort))
	}
	s.sent.Store(n)
	return s
}

// Sent returns how many datagrams have gone.
func (s *Stream) Sent() uint32 { return s.sent.Load() }

// Stop ends the stream.
func (s *Stream) Stop() {
	s.stop()
	<-s.done
}

// Follow waits until the stream arrives. The function that it returns fails the
// lab if a datagram has been lost or doubled since.
func (r *Receiver) Follow(s *Stream) (check func()) {
	before := r.Count(s)
	r.Host.Eventually(Patience, func() error {
		if r.Count(s) < before+3 {
			return fmt.Errorf("%s does not get %v", r.Host.Name, s.to)
		}
		return nil
	})
	from := s.Sent()
	return func() {
		to := s.Sent() + 5 // it must still be flowing
		r.Host.Eventually(Patience/4, func() error {
			if err := r.Whole(s, from, to); err != nil {
				return fmt.Errorf("%s: %w", r.Host.Name, err)
			}
			return nil
		})
	}
}
