package e2e

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/net/ipv4"

	"snoopd/bridge"
	"snoopd/test/lab"
)

// whyReply is `snoopd why --json`.
type whyReply struct {
	Streams []bridge.Arrival
	Notes   []string
	Ports   []struct {
		bridge.Fate
		Guest, Switch string
	}
}

func (r *rig) parseWhy(text string) (reply whyReply) {
	r.Check(json.Unmarshal([]byte(text), &reply))
	return reply
}

// joinedSocket opens a socket as a program does, and joins the group on an interface.
func (r *rig) joinedSocket(h *lab.Host, address, device string) (conn *net.UDPConn) {
	h.Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)))
		return err
	})
	r.Defer(func() { _ = conn.Close() })

	if device != "" {
		iface := &net.Interface{Index: h.Link(device).Attrs().Index}
		r.Check(ipv4.NewPacketConn(conn).JoinGroup(iface, &net.UDPAddr{IP: group.AsSlice()}))
	}
	return conn
}

// countReads reads a socket until it is closed, with a pause after each datagram.
func countReads(conn *net.UDPConn, pause time.Duration) *atomic.Int64 {
	var count atomic.Int64
	go func() {
		for buf := make([]byte, 2048); ; time.Sleep(pause) {
			if _, err := conn.Read(buf); err != nil {
				return
			}
			count.Add(1)
		}
	}()
	return &count
}

const anyAddress = "0.0.0.0:5004"

// receivers has a host for each way in which a stream can fare past its port.
var receivers = []struct {
	cause, says string
	gets        bool
	setUp       func(*rig, *lab.Host) *net.UDPConn
}{
	{"delivered", fmt.Sprintf("(pid %d) reads it", os.Getpid()), true, func(r *rig, h *lab.Host) *net.UDPConn {
		h.Sysctl("ipv4/conf/all/rp_filter", "1")
		return r.joinedSocket(h, anyAddress, "eth0")
	}},
	{"no_socket", fmt.Sprintf("UDP port 5004; e2e.test (pid %d) is on 5000", os.Getpid()), false,
		func(r *rig, h *lab.Host) *net.UDPConn { return r.joinedSocket(h, "0.0.0.0:5000", "eth0") }},
	{"no_socket", "is bound to the address 10.0.0.", false, func(r *rig, h *lab.Host) *net.UDPConn {
		return r.joinedSocket(h, h.IP.String()+":5004", "eth0")
	}},
	{"no_socket", "has a socket for IPv6 only", false, func(r *rig, h *lab.Host) *net.UDPConn {
		r.joinedSocket(h, "0.0.0.0:0", "eth0")
		return h.Socket(group6, lab.UDPPort)
	}},
	{"joined_elsewhere", "joined on other0, but this port leads to eth0", false, func(r *rig, h *lab.Host) *net.UDPConn {
		h.Sh("ip link add other0 up type veth")
		return r.joinedSocket(h, anyAddress, "other0")
	}},
	{"rp_filter", "no route to 10.0.0.11 leads out of eth0", false, func(r *rig, h *lab.Host) *net.UDPConn {
		h.AddAddress("eth0", "192.0.2.5/24")
		h.Sh("ip addr del " + h.IP.String() + "/16 dev eth0")
		h.Sysctl("ipv4/conf/eth0/rp_filter", "1")
		return r.joinedSocket(h, anyAddress, "eth0")
	}},
	{"delivered", "reads it", true, func(r *rig, h *lab.Host) *net.UDPConn { // loose mode takes a route by any interface
		h.Sh("ip link add other0 up type veth")
		h.Sh("ip link set veth0 up")
		h.Sh("ip route add 10.0.0.11 dev other0")
		h.Sysctl("ipv4/conf/eth0/rp_filter", "2")
		return r.joinedSocket(h, anyAddress, "eth0")
	}},
	{"socket_overflow", "does not read it fast enough", true, func(r *rig, h *lab.Host) *net.UDPConn {
		conn := r.joinedSocket(h, anyAddress, "eth0")
		r.Check(conn.SetReadBuffer(4096))
		return conn
	}},
	{"join_unheard", "its reports do not get here", false, func(r *rig, h *lab.Host) *net.UDPConn {
		h.Exec("nft", "add table ip t; add chain ip t c { type filter hook output priority 0; }; add rule ip t c ip protocol igmp drop")
		return r.joinedSocket(h, anyAddress, "eth0")
	}},
	{"dropped_inside", "probably a firewall", false, func(r *rig, h *lab.Host) *net.UDPConn {
		h.Exec("nft", "add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c udp dport 5004 drop")
		return r.joinedSocket(h, anyAddress, "eth0")
	}},
	{"not_joined", "nobody has joined", false, func(r *rig, h *lab.Host) *net.UDPConn {
		return r.joinedSocket(h, anyAddress, "")
	}},
}

func TestWhyFollowsAStreamToTheSocket(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(1 + len(receivers))
		var reads []*atomic.Int64
		for i, c := range receivers {
			pause := time.Duration(0)
			if c.cause == "socket_overflow" {
				pause = 30 * time.Millisecond
			}
			reads = append(reads, countReads(c.setUp(r, h[1+i]), pause))
		}
		d := r.start(quiet).Settle()
		h[0].Stream(group)

		r.Eventually(lab.Patience, func() error {
			for _, count := range reads {
				count.Store(0)
			}
			reply := r.parseWhy(d.Ctl("why", "udp://@239.1.1.1:5004", "--json"))

			for i, c := range receivers {
				row := reply.Ports[1+i]
				got := reads[i].Load() > 0
				if got != c.gets || row.Receives != got || row.Cause != c.cause || !strings.Contains(row.Reason, c.says) {
					return fmt.Errorf("the socket gets it: %v; want %s and %q in %+v", got, c.cause, c.says, row)
				}
			}
			return nil
		})
		r.contains(d.Ctl("why", "239.1.1.1:5000"), "239.1.1.1 port 5004 from 10.0.0.11", "nothing arrives for UDP port 5000")
	})
}

func TestWhyFollowsAStreamIntoThisMachine(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(1)
		device := "br0"
		var d *lab.Daemon
		if r.OnBridge() {
			d = r.start(quick)
		} else {
			device = "lan0"
			d = r.start(quick, "--local", device)
		}
		local := r.AsHost(device, device)
		local.Configure()

		for _, g := range []netip.Addr{group, group6} {
			stream := h[0].Stream(g)
			local.Join(g).Follow(stream)
			r.because(d, device, true, "reads it", g.String())
		}
	})
}

func TestWhySaysWhereItsSightEnds(t *testing.T) {
	on(t, []string{"tc"}, func(r *rig) {
		h := r.add(2)
		behindHub, _ := r.hub("hub")
		r.Check(os.Chmod(r.Dir, 0o755))
		d := r.start(quick, "--socket-group", "65534")
		stream := h[0].Stream(group)
		h[1].Join(group).Follow(stream)
		behindHub.Join(group).Follow(stream)

		r.because(d, "hub", true, "sees no further than br0", group.String())
		asUser := r.Exec("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups",
			r.Binary, "why", group.String(), "--port", "p1", "--socket", d.Socket)
		r.contains(asUser, "p1  yes", "only root can look past this port")
	})
}

func TestASmallMTUAtTheFarEnd(t *testing.T) {
	on(t, []string{"tc", "packet", "prune", "forward"}, func(r *rig) {
		h := r.add(2)
		h[1].SetMTU("eth0", 1280)
		d := r.start(quick).Settle()
		receiver := h[1].Join(group)
		stream := h[0].StreamOf(group, 1316, time.Minute)

		r.because(d, "p1", true, "MTU of 1280 at the veth's far end", group.String())
		r.contains(d.Ctl("why", group.String(), "--port", "p1"), "p1  no ")
		r.expect(receiver.Count(stream) == 0, "the stream arrives")
	})
}

func TestASenderWhoseRouteLeadsElsewhere(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.add(2)
		h[0].Sh("ip link add other0 up type veth")
		h[0].Sh("ip link set veth0 up")
		h[0].AddAddress("other0", "192.0.2.1/24")
		h[0].Sh("ip route add 239.0.0.0/8 dev other0")
		d := r.start(quick).Settle()
		reads := countReads(r.joinedSocket(h[1], anyAddress, "eth0"), 0)

		text := d.Ctl("why", group.String())
		r.contains(text, "none arrives", "--look 10s")
		r.expect(!strings.Contains(text, "sender,"), "nobody sends:\n%s", text)

		r.sendNumbered(r.joinedSocket(h[0], "0.0.0.0:0", ""), rtpPacket)
		r.contains(d.Ctl("why", group.String()),
			"p0 is probably the sender", "leads out of other0", "`ip route add 239.1.1.1 dev eth0`")
		r.expect(reads.Load() == 0, "the stream arrives")

		h[0].Sh("ip route add 239.1.1.1 dev eth0")
		r.until("the cure works", func() bool { return reads.Load() > 0 })
	})
}

func rtpPacket(n int) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{0x80, 96}, uint16(n)), make([]byte, 100)...)
}

func tsPacket(n int) []byte {
	return append([]byte{0x47, 1, 0, 0x10 | byte(n&15)}, make([]byte, 184)...)
}

// sendNumbered sends 200 datagrams a second for at most a minute, and leaves out every tenth.
func (r *rig) sendNumbered(conn *net.UDPConn, packet func(int) []byte) (stop func()) {
	ctx, stop := context.WithCancel(context.Background())
	r.Defer(stop)

	go func() {
		n := 0
		for range lab.Ticks(ctx, 5*time.Millisecond, 12000) {
			if n++; n%10 != 0 {
				_, _ = conn.WriteToUDPAddrPort(packet(n), netip.AddrPortFrom(group, lab.UDPPort))
			}
		}
	}()
	return stop
}

func TestLossBeforeTheSwitch(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(2)
		d := r.start(quick)
		h[1].Join(group)
		h[0].Stream(group2)
		isATenth := func(p *bridge.Payload) bool { return p.Loss != nil && *p.Loss > 0.08 && *p.Loss < 0.12 }

		// A capture of data frames runs all the while, and neither disturbs the other.
		capture := d.Command("capture", "--data", group2.String(), "-w", r.Dir+"/other")
		r.Start(capture)

		for name, packet := range map[string]func(int) []byte{"RTP": rtpPacket, "MPEG-TS": tsPacket} {
			stop := r.sendNumbered(h[0].Socket(group, 0), packet)
			r.Eventually(lab.Patience, func() error {
				s := r.parseWhy(d.Ctl("why", group.String(), "--json")).Streams
				if len(s) != 1 || s[0].Payload.Payload != name || !isATenth(s[0].Payload) || !slices.Equal(s[0].UDPPorts, []uint16{5004}) {
					return fmt.Errorf("%s: %+v", name, s)
				}
				return nil
			})

			d.Ctl("capture", "--data", group.String(), "--count", "200", "-w", r.Dir+"/file")
			replayed := r.parseWhy(r.Exec(r.Binary, "replay", "--json", r.Dir+"/file")).Streams
			r.expect(len(replayed) == 1 && isATenth(replayed[0].Payload), "%s in the capture: %+v", name, replayed)
			stop()
		}

		r.contains(d.Ctl("why", group2.String(), "--json"), `"udp_ports":[5004]`, `"loss":null`)
		r.Check(capture.Process.Signal(os.Interrupt))
		r.Check(capture.Wait())
		other := r.Exec(r.Binary, "replay", "--json", r.Dir+"/other")
		r.expect(len(r.parseWhy(other).Streams) == 1, "the other capture has %s", other)
	})
}

func TestWhatACaptureMissesIsNoLoss(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(1)
		d := r.start(quiet).Settle()
		conn := h[0].Socket(group, 0)
		why := d.Command("why", group.String(), "--json", "--look", "5s")
		var out strings.Builder
		why.Stdout = &out
		r.Start(why)

		// While the daemon is paused, far more comes than its queues have room for.
		n := 0
		send := func(count int, pause time.Duration) {
			for range count {
				n++
				_, err := conn.WriteToUDPAddrPort(append(rtpPacket(n), make([]byte, 1300)...), netip.AddrPortFrom(group, lab.UDPPort))
				r.Check(err)
				time.Sleep(pause)
			}
		}
		send(150, 5*time.Millisecond)
		d.Signal(syscall.SIGSTOP)
		send(8000, 0)
		d.Signal(syscall.SIGCONT)
		send(300, 5*time.Millisecond)

		r.Check(why.Wait())
		for _, s := range r.parseWhy(out.String()).Streams {
			r.expect(s.Loss == nil || *s.Loss == 0, "nothing was lost: %s", &out)
		}
	})
}

func TestWhySeesLinkLocalStreams(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quick)
		mdns := addr("224.0.0.251")
		h[1].Join(mdns).Follow(h[0].Stream(mdns))

		r.because(d, "p1", true, "reads it", "mdns")
		r.because(d, "p2", true, "nothing there has joined", "mdns")
	})
}

func TestWhyBlamesNoNATChain(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(3, "")
		r.Sysctl("bridge/bridge-nf-call-iptables", "1")
		r.Sh("iptables-nft -t nat -A POSTROUTING -s 10.0.0.0/16 ! -o br0 -j MASQUERADE")
		r.Sh("ip6tables-nft -A FORWARD -j DROP")
		r.Sh("iptables-nft -A FORWARD -i br0 -o br0 -j DROP") // as Docker's icc=false
		d := r.runOnBridge().Settle()
		receiver := h[1].Join(group)
		stream := h[0].Stream(group)

		r.because(d, "p1", false, "the firewall (the nftables chain `ip filter FORWARD`, through br_netfilter) drops", group.String())
		r.Sh("iptables-nft -t raw -A PREROUTING -p tcp -j DROP")
		r.because(d, "p1", false, "the candidates are the nftables chain `ip filter FORWARD`", group.String())
		r.expect(receiver.Count(stream) == 0, "the stream arrives")
	})
}

func TestARouterBehindAFirewallMayNotKnow(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(2, "")
		d := r.runOnBridge("--router-port", "p0")
		h[1].Join(group)
		r.until("the router is told", func() bool { return strings.Contains(d.Ctl("why", group.String()), "has been told") })

		r.nft("table bridge t { chain c { type filter hook forward priority 0; ip protocol igmp drop; }; }")
		r.contains(d.Ctl("why", group.String()), "snoopd cannot tell", "unless the firewall")
		r.contains(d.Ctl("why", group.String(), "--json"), `"told":false`, `"unsure":true`)
	})
}
