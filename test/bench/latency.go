package main

import (
	"errors"
	"net/netip"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"snoopd/test/lab"
)

// spinner is a UDP socket that is polled, so that no wake-up is measured with the switch.
type spinner struct {
	fd           int
	buf, control [64]byte
}

const probePort = 7000

func newSpinner(h *lab.Host) *spinner {
	s := &spinner{}
	h.Do(func() (err error) {
		s.fd, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return unix.Bind(s.fd, &unix.SockaddrInet4{Port: probePort})
	})
	h.Defer(func() { _ = unix.Close(s.fd) })
	return s
}

func (s *spinner) send(to netip.Addr) error {
	return unix.Sendto(s.fd, s.buf[:18], 0, &unix.SockaddrInet4{Port: probePort, Addr: to.As4()})
}

// join also has the kernel note when each frame arrives.
func (s *spinner) join(group netip.Addr) error {
	return errors.Join(
		unix.SetsockoptIPMreq(s.fd, unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreq{Multiaddr: group.As4()}),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1))
}

var errTimeout = errors.New("no frame arrived within a second")

// arrival waits for a frame, and returns how long after the start it reached the interface.
func (s *spinner) arrival(start time.Time) (time.Duration, error) {
	for ; time.Since(start) < time.Second; yield() {
		if _, _, _, _, err := unix.Recvmsg(s.fd, s.buf[:], s.control[:], 0); err == nil {
			return s.timestamp().Sub(start), nil
		}
	}
	return 0, errTimeout
}

func (s *spinner) timestamp() time.Time {
	return time.Unix((*unix.Timespec)(unsafe.Pointer(&s.control[unix.CmsgLen(0)])).Unix())
}

// newWire returns a packet socket in a UDP socket's place, which needs no membership.
func newWire(h *lab.Host) *spinner {
	const ipv4BigEndian = 0x0008
	s, index := &spinner{}, h.Interface().Index
	h.Do(func() (err error) {
		s.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		return err
	})
	h.Defer(func() { _ = unix.Close(s.fd) })
	h.Check(unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1))
	h.Check(unix.Bind(s.fd, &unix.SockaddrLinklayer{Ifindex: index, Protocol: ipv4BigEndian}))
	return s
}

// arrivals empties a wire, and returns when a group's frames came.
func (s *spinner) arrivals(group netip.Addr) (times []time.Time) {
	for {
		if _, _, _, _, err := unix.Recvmsg(s.fd, s.buf[:], s.control[:], 0); err != nil {
			return times
		}
		if [4]byte(s.buf[16:]) == group.As4() && s.buf[9] == unix.IPPROTO_UDP {
			times = append(times, s.timestamp())
		}
	}
}

// latency times lone frames, from before the send call until they reach each of eight members (RFC 3918 5.1 and 5.2).
func (b *bench) latency() {
	for _, kind := range []string{"xdp", "tc", "packet", linuxBridge, openVSwitch} {
		name := "multicast latency, " + kind
		if !b.selected(name) {
			continue
		}
		n, group := b.newNetwork(kind, benchPorts), netip.MustParseAddr("239.1.1.1")
		if kind == openVSwitch {
			n.hosts[0].Offloads("eth0", false, "tx-checksum-ip-generic")
		}
		sender := newSpinner(n.hosts[0])
		var members []*spinner
		for i, h := range n.hosts[1:] {
			members = append(members, newSpinner(h))
			n.Check(members[i].join(group))
		}
		time.Sleep(time.Second)
		var toLast, spreads []float64
		for range 10000 {
			nap(500 * time.Microsecond)
			var times []float64
			start := time.Now()
			n.Check(sender.send(group))
			for _, m := range members {
				took, err := m.arrival(start)
				n.Check(err)
				times = append(times, micros(took))
			}
			toLast, spreads = append(toLast, slices.Max(times)), append(spreads, slices.Max(times)-slices.Min(times))
		}
		b.figure(name+": to the last of 8, median", median(toLast), "µs", 0)
		b.figure(name+": to the last of 8, 99.9th percentile", percentile(toLast, 99.9), "µs", 0)
		b.figure("min/max "+name+": from the first to the last, median", median(spreads), "µs", 0)
		b.closeLabs()
	}
}

// yield lets a daemon that the kernel woke on this core run, as it would if the poller were another box.
func yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

// nap sleeps without Go's timers, which are too coarse.
func nap(d time.Duration) {
	length := unix.NsecToTimespec(int64(max(d, 0)))
	_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&length)), 0, 0)
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
