package e2e

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/test/lab"
)

// waiting returns how many messages a socket has, and takes them.
func (r *rig) waiting(socket syscall.RawConn, flags int) (n int) {
	r.Check(socket.Control(func(fd uintptr) {
		for buf := make([]byte, 2048); n < 1<<16; n++ {
			if _, _, _, _, err := unix.Recvmsg(int(fd), buf, nil, flags|unix.MSG_DONTWAIT); err != nil {
				return
			}
		}
	}))
	return n
}

func (r *rig) setOption(conn *net.UDPConn, level, option, value int) syscall.RawConn {
	raw, err := conn.SyscallConn()
	r.Check(err)
	failed := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) })
	r.Check(errors.Join(failed, err))
	return raw
}

func (r *rig) sendTo(conn *net.UDPConn, to netip.Addr, size int) {
	_, err := conn.WriteToUDPAddrPort(make([]byte, size), netip.AddrPortFrom(to, lab.UDPPort))
	r.Check(err)
}

func TestLinkLocalFramesReachTheBox(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		r.configured(quiet, port("p1", "tagged = [10]")).Settle()
		const lldp, eapol, ptp = 0x88cc, 0x888e, 0x88f7
		for _, from := range h[:2] {
			box := &lab.Host{Net: r.Net, Device: from.Name}
			frame := func(last byte, etherType uint16) []byte {
				return lab.Ethernet(net.HardwareAddr{1, 0x80, 0xc2, 0, 0, last}, from.MAC, etherType, nil)
			}
			arp := box.PacketSocket(unix.ETH_P_ARP)
			from.Send(frame(0xe, unix.ETH_P_ARP))
			for etherType, last := range map[uint16]byte{lldp: 0xe, eapol: 3, ptp: 0xe} {
				daemon := box.PacketSocket(int(etherType))
				r.passes(from, frame(last, etherType))
				r.until("the box's daemon hears it", func() bool { return r.waiting(daemon, 0) > 0 })
			}
			r.expect(r.waiting(arp, 0) == 0, "a link-local address is a way into the box's IP stack")
		}
	})
}

func TestOneTransmitTimestamp(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		r.start(quiet).Settle()
		h[1].Join(group)
		h[1].Join(group2)
		h[2].Join(group2)
		r.reaches(h[0], group2, h[1], h[2])
		h[0].Exec("ping", "-c1", h[1].IP.String())
		for _, to := range []netip.Addr{group, group2, h[1].IP} {
			conn := h[0].Socket(to, 0)
			raw := r.setOption(conn, unix.SOL_SOCKET, unix.SO_TIMESTAMPING,
				unix.SOF_TIMESTAMPING_TX_SOFTWARE|unix.SOF_TIMESTAMPING_SOFTWARE)
			for range 10 {
				r.sendTo(conn, to, 44)
			}
			time.Sleep(200 * time.Millisecond)
			n := r.waiting(raw, unix.MSG_ERRQUEUE)
			r.expect(n == 10, "10 datagrams to %v got %d timestamps", to, n)
		}
	})
}

// Both clocks run free, so the machine's own is never set.
func TestPTPAcrossTheSwitch(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(2)
		r.start(quiet).Settle()
		var logs []string
		for i, role := range []string{"--priority1=1", "-s"} {
			logs = append(logs, r.WriteFile(h[i].Name+".ptp", ""))
			log, err := os.OpenFile(logs[i], os.O_WRONLY, 0)
			r.Check(err)
			defer log.Close()
			cmd := exec.Command("setpriv", "--bounding-set", "-sys_time",
				"ptp4l", "-i", "eth0", "-S", "-m", "-q", role, "--free_running=1",
				"--uds_address="+logs[i]+".sock", "--logAnnounceInterval=-1", "--logSyncInterval=-2", "--logMinDelayReqInterval=-2",
				"--summary_interval=-2", "--freq_est_interval=0", "--tx_timestamp_timeout=1000")
			cmd.Stdout, cmd.Stderr = log, log
			h[i].Start(cmd)
		}
		text := func() (all string) {
			for _, name := range logs {
				b, err := os.ReadFile(name)
				r.Check(err)
				all += string(b)
			}
			return all
		}
		r.Eventually(lab.Patience, func() error {
			if strings.Count(text(), "master offset") < 3 {
				return errors.New("the client does not follow the server:\n" + text())
			}
			return nil
		})
		r.expect(!strings.Contains(text(), "FAULT"), "%s", text())
	})
}

func TestSlowPortDoesNotHoldUpTheSender(t *testing.T) {
	onOwn(t, func(r *rig) {
		const datagrams = 2000
		h := r.add(3)
		r.sh("tc qdisc add dev p1 root tbf rate 1mbit burst 10k limit 10m")
		r.start(quiet).Settle()
		h[1].Join(group)
		h[2].Join(group)
		r.reaches(h[0], group, h[1], h[2])
		fast, err := h[2].Socket(group, lab.UDPPort).SyscallConn()
		r.Check(err)
		r.Check(fast.Control(func(fd uintptr) {
			err = unix.SetsockoptIPMreq(int(fd), unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreq{Multiaddr: group.As4()})
		}))
		r.Check(err)

		conn := h[0].Socket(group, 0)
		r.Check(conn.SetWriteDeadline(time.Now().Add(12 * time.Second))) // the slow port needs 20
		got := 0
		for sent := 50; sent <= datagrams; sent += 50 {
			for range 50 {
				r.sendTo(conn, group, 1200)
			}
			r.until("the fast member has them all", func() bool { got += r.waiting(fast, 0); return got == sent })
		}
		queue, _, _ := strings.Cut(r.sh("tc -s qdisc show dev p1 root"), "clsact")
		r.expect(!strings.Contains(queue, "backlog 0b"), "the shaper was bypassed: %s", queue)
	})
}

func TestOffloadedSegmentsThatAreTooBig(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		r.SetMTU("p1", 1300)
		d := r.start(quiet).Settle()
		for _, g := range []netip.Addr{group, group6} {
			h[1].Join(g)
			h[2].Join(g)
			r.reaches(h[0], g, h[1], h[2])
			headers := map[bool]int{true: 28, false: 48}[g.Is4()]
			for size, want := range map[int][]*lab.Host{1300 - headers: h[1:], 1301 - headers: h[2:]} {
				before, conn := d.Port("p1").Drops["too_big"], h[0].Socket(g, 0)
				r.setOption(conn, unix.IPPROTO_UDP, unix.UDP_SEGMENT, size)
				frames := func(host *lab.Host) int { return len(host.Tap().Frames(func(f []byte) bool { return len(f) > 1200 })) }
				counts := []int{frames(h[1]), frames(h[2])}
				r.sendTo(conn, g, 4*size)
				r.until("they arrive", func() bool { return frames(h[2]) > counts[1] })
				time.Sleep(200 * time.Millisecond)
				fits, dropped := slices.Contains(want, h[1]), d.Port("p1").Drops["too_big"] > before
				r.expect((frames(h[1]) > counts[0]) == fits && dropped != fits, "%v in pieces of %d: %+v", g, size, d.Port("p1"))
			}
		}
	})
}
