package main

import (
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/test/lab"
)

func (b *bench) tcp() {
	for _, c := range []struct {
		datapath, peer string
		target         float64
	}{{"tc", linuxBridge, 1}, {"forward", linuxBridge, 0.95}, {"prune", linuxBridge, 0.95}, {"packet", openVSwitch, 2}} {
		name := c.datapath + ": TCP"
		if !b.selected(name) {
			continue
		}
		ours, peer := b.newNetwork(c.datapath, 2, false), b.newNetwork(c.peer, 2, false)
		if c.peer == openVSwitch { // it fails with offloads on
			for _, h := range append(ours.hosts, peer.hosts...) {
				h.Offloads("eth0", false, "tx-checksum-ip-generic")
			}
		}
		b.add(b.compare(name, "bit/s", c.peer, c.target,
			func() float64 { return ours.tcpRate(b.duration) }, func() float64 { return peer.tcpRate(b.duration) }))
		b.closeLabs()
	}
}

func (n *network) tcpRate(limit time.Duration) float64 {
	client, server := n.hosts[0].DialTCP(n.hosts[1], n.hosts[1].IP)
	defer server.Close()
	start := time.Now()
	go pinned(n.Lab, senderCore, func() {
		defer client.Close()
		for buf := make([]byte, 256<<10); time.Since(start) < limit; {
			if _, err := client.Write(buf); err != nil {
				return
			}
		}
	})
	total := 0
	pinned(n.Lab, senderCore+1, func() {
		for buf := make([]byte, 256<<10); ; {
			count, err := server.Read(buf)
			total += count
			if err != nil {
				return
			}
		}
	})
	return 8 * float64(total) / time.Since(start).Seconds()
}

// spinner is a UDP socket that is polled, so that no wake-up is measured with the switch.
type spinner struct {
	fd  int
	buf [64]byte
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

func (s *spinner) poll() bool {
	_, err := unix.Read(s.fd, s.buf[:])
	return err == nil
}

var errTimeout = errors.New("no frame arrived within a second")

// latency measures lone frames, from before the send call until the receiving socket has them.
func (b *bench) latency() {
	for _, kind := range []string{"xdp", "tc", "packet", linuxBridge, openVSwitch} {
		name := kind + ": one-way latency"
		if !b.selected(name) {
			continue
		}
		n := b.newNetwork(kind, 2, false)
		if kind == openVSwitch {
			n.hosts[0].Offloads("eth0", false, "tx-checksum-ip-generic")
		}
		from, to := newSpinner(n.hosts[0]), newSpinner(n.hosts[1])
		var samples []float64
		for range 500 {
			time.Sleep(time.Millisecond)
			start := time.Now()
			n.Check(from.send(n.hosts[1].IP))
			for !to.poll() {
				yield()
				if time.Since(start) > time.Second {
					n.Check(errTimeout)
				}
			}
			samples = append(samples, micros(time.Since(start)))
		}
		b.figure(name, median(samples), "µs", 0)
		b.closeLabs()
	}
}

// yield lets a daemon that the kernel woke on this core run, as it would if the poller were another box.
func yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
