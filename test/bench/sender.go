package main

import (
	"errors"
	"net/netip"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"snoopd/test/lab"
)

const (
	// loadMark is in byte 3 of the MAC address of every destination of load.
	loadMark = 42

	senderCore = 0
)

// loadGroup returns the i-th group of a block that is used for load.
func loadGroup(v6 bool, i int) netip.Addr {
	if v6 {
		return netip.AddrFrom16([16]byte{0xff, 0x15, 13: loadMark, 14: byte(i >> 8), 15: byte(i)})
	}
	return netip.AddrFrom4([4]byte{239, loadMark, byte(i >> 8), byte(i)})
}

type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// pinned runs f on a thread that is bound to one core.
func pinned(l *lab.Lab, core int, f func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, set unix.CPUSet
	set.Set(core % runtime.NumCPU())
	l.Check(errors.Join(unix.SchedGetaffinity(0, &before), unix.SchedSetaffinity(0, &set)))
	f()
	l.Check(unix.SchedSetaffinity(0, &before))
}

// sender is an ordinary UDP socket that goes round a load's destinations with sendmmsg.
type sender struct {
	host     *lab.Host
	fd       int
	messages []mmsghdr // a whole number of calls
	next     int
	load     load
}

// The most messages of one call. A sender that holds back must do so evenly.
const (
	maxMessages      = 64
	maxPacedMessages = 8
)

// messagesPerCall returns a power of two, small enough for a call to be a fraction of a short turn.
func (l load) messagesPerCall() int {
	const maxCopies = 256
	copies := max(l.members, l.ports) * l.segments() // a switch that prunes makes one for every port
	messages := maxMessages
	for messages > 1 && messages*copies > maxCopies {
		messages /= 2
	}
	return messages
}

func newSender(h *lab.Host, destinations []netip.Addr, l load) *sender {
	const ethernetHeader, ipv4Header, ipv6Header, udpHeader = 14, 20, 40, 8
	family, ipHeader := unix.AF_INET, ipv4Header
	if l.v6 {
		family, ipHeader = unix.AF_INET6, ipv6Header
	}
	size := l.bytes - ethernetHeader - ipHeader - udpHeader

	// Not a net.Conn: Go's poller would be woken for every frame that is freed.
	s := &sender{host: h, load: l}
	h.Do(func() (err error) {
		s.fd, err = unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		return err
	})
	h.Defer(func() { _ = unix.Close(s.fd) })
	h.Check(unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 32<<20))
	if l.burst {
		h.Check(unix.SetsockoptInt(s.fd, unix.SOL_UDP, unix.UDP_SEGMENT, size))
	}

	data := make([]byte, size*l.segments())
	iov := unix.Iovec{Base: &data[0]}
	iov.SetLen(len(data))
	s.messages = make([]mmsghdr, max(len(destinations), maxMessages))
	for i := range s.messages {
		m := &s.messages[i]
		m.Iov = &iov
		m.SetIovlen(1)
		m.address(destinations[i%len(destinations)])
	}
	return s
}

func (m *mmsghdr) address(to netip.Addr) {
	const port = 0x0909 // the same in either byte order
	if to.Is6() {
		m.Name = (*byte)(unsafe.Pointer(&unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: port, Addr: to.As16()}))
		m.Namelen = unix.SizeofSockaddrInet6
	} else {
		m.Name = (*byte)(unsafe.Pointer(&unix.RawSockaddrInet4{Family: unix.AF_INET, Port: port, Addr: to.As4()}))
		m.Namelen = unix.SizeofSockaddrInet4
	}
}

// unlimited is the offered rate of a sender that does not hold back.
const unlimited = 0

// send offers so many frames a second until the limit, and returns how long it really took.
func (s *sender) send(limit time.Duration, offered float64) (sent uint64, elapsed time.Duration) {
	perCall := s.load.messagesPerCall()
	if offered != unlimited {
		perCall = min(perCall, maxPacedMessages)
	}
	s.next -= s.next % perCall

	for start := time.Now(); elapsed < limit; elapsed = time.Since(start) {
		for offered != unlimited && float64(sent) > offered*time.Since(start).Seconds() {
			yield()
		}

		first := &s.messages[s.next]
		n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(first)), uintptr(perCall), 0, 0, 0)
		if errno == 0 {
			sent += uint64(n) * uint64(s.load.segments())
		} else if errno != unix.ENOBUFS && errno != unix.EINTR {
			s.host.Check(errno)
		}
		s.next = (s.next + perCall) % len(s.messages)
	}
	return sent, elapsed
}
