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
	// loadMark is in byte 3 of the MAC address of every group that carries load.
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

// blast sends from an ordinary UDP socket with sendmmsg, going round the groups,
// at most so many frames a second unless that is 0. It returns how long it really took.
func blast(h *lab.Host, groups []netip.Addr, l load, limit time.Duration, offered float64) (sent uint64, elapsed time.Duration) {
	family, size, segments, perCall := unix.AF_INET, l.bytes-14-20-8, l.segments(), 64
	if groups[0].Is6() {
		family, size = unix.AF_INET6, size-20
	}
	// Not a net.Conn: Go's poller would be woken for every frame that is freed.
	var fd int
	h.Do(func() (err error) {
		fd, err = unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		return err
	})
	defer unix.Close(fd)
	if l.burst || offered > 0 {
		perCall = 8
	}
	data := make([]byte, size*segments)
	iov := unix.Iovec{Base: &data[0]}
	iov.SetLen(len(data))
	messages := make([]mmsghdr, max(len(groups), perCall))
	for i := range messages {
		m, g := &messages[i], groups[i%len(groups)]
		m.Iov = &iov
		m.SetIovlen(1)
		if g.Is6() {
			to := &unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: 0x0909, Addr: g.As16()}
			m.Name, m.Namelen = (*byte)(unsafe.Pointer(to)), unix.SizeofSockaddrInet6
		} else {
			to := &unix.RawSockaddrInet4{Family: unix.AF_INET, Port: 0x0909, Addr: g.As4()}
			m.Name, m.Namelen = (*byte)(unsafe.Pointer(to)), unix.SizeofSockaddrInet4
		}
	}
	h.Check(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 32<<20))
	if l.burst {
		h.Check(unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT, size))
	}
	pinned(h.Lab, senderCore, func() {
		start := time.Now()
		for at := 0; elapsed < limit; at, elapsed = (at+perCall)%len(messages), time.Since(start) {
			for offered > 0 && float64(sent) > offered*time.Since(start).Seconds() {
				yield()
			}
			n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&messages[at])), uintptr(perCall), 0, 0, 0)
			if errno == 0 {
				sent += uint64(n) * uint64(segments)
			} else if errno != unix.ENOBUFS && errno != unix.EINTR {
				h.Check(errno)
			}
		}
	})
	return sent, elapsed
}
