package e2e

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"snoopd/bridge"
	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/test/lab"
)

const experimental = 0x88b5

func TestTCP(t *testing.T) {
	inShort(t)
	onOwn(t, func(r *rig) {
		h := r.add(2)
		r.start(quick).Settle()
		h[0].Transfer(h[1], h[1].IP, 32<<20)
		h[1].Transfer(h[0], h[0].IP6, 8<<20)
	})
}

func TestFragmentedAndSegmentedUDP(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		r.start(quick).Settle()
		in, out := h[1].Socket(group, 7000), h[0].Socket(group, 0)
		r.Check(ipv4.NewPacketConn(in).JoinGroup(h[1].Interface(), &net.UDPAddr{IP: group.AsSlice()}))
		r.reaches(h[0], group, h[1])
		data := bytes.Repeat([]byte("0123456789abcde"), 2000)
		expect := func(want []byte) {
			buf := make([]byte, 1<<16)
			r.Check(in.SetReadDeadline(time.Now().Add(lab.Patience)))
			n, err := in.Read(buf)
			r.expect(err == nil && bytes.Equal(buf[:n], want), "got %d bytes, want %d: %v", n, len(want), err)
		}
		for _, to := range []netip.Addr{group, h[1].IP} {
			_, err := out.WriteToUDPAddrPort(data, netip.AddrPortFrom(to, 7000))
			r.Check(err)
			expect(data)
		}
		raw, err := out.SyscallConn()
		r.Check(err)
		r.Check(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, 1000) }))
		r.Check(err)
		for _, to := range []netip.Addr{group, h[1].IP} {
			_, err := out.WriteToUDPAddrPort(data, netip.AddrPortFrom(to, 7000))
			r.Check(err)
			for segment := range slices.Chunk(data, 1000) {
				expect(segment)
			}
		}
	})
}

func TestLearning(t *testing.T) {
	inShort(t)
	onOwn(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quiet).Settle()
		station := net.HardwareAddr{2, 9, 9, 9, 9, 9}
		to, from := lab.Ethernet(station, h[0].MAC, experimental, nil), lab.Ethernet(lab.Broadcast, station, experimental, nil)
		r.passes(h[0], to, h[1], h[2])
		r.passes(h[1], from, h[0], h[2])
		r.Check(h[0].ProbeFrame(to, to, h, h[1]))
		r.passes(h[0], lab.InVLAN(to, 7), h[1], h[2])
		r.passes(h[2], from, h[0], h[1])
		r.Check(h[0].ProbeFrame(to, to, h, h[2]))
		moved := func(m bridge.MAC) bool { return m.MAC == station.String() && m.Port == "p2" }
		r.expect(slices.ContainsFunc(d.MACs(), moved), "fdb: %v", d.MACs())
		r.passes(h[2], lab.Ethernet(station, h[2].MAC, experimental, nil))
		r.expect(d.Port("p2").Drops["same_port"] > 0, "drops: %v", d.Port("p2").Drops)

		r.SetUp("p2", false)
		r.until("p2 is down", func() bool { return !d.Port("p2").Up })
		r.passes(h[0], to, h[1])
		r.passes(h[1], from, h[0])
		r.contains(d.Ctl("flush", "macs", "--port", "p1"), "forgot 0 memberships")
		r.expect(!slices.ContainsFunc(d.MACs(), func(m bridge.MAC) bool { return m.MAC == station.String() }), "fdb: %v", d.MACs())
	})
}

func TestMACLimit(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quiet).Settle()
		mac := func(i int) net.HardwareAddr { return binary.BigEndian.AppendUint32([]byte{2, 7}, uint32(i)) }
		r.passes(h[0], lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, nil), h[1], h[2])
		for i := range 80000 { // to their own port, so that they go no further
			h[0].Send(lab.Ethernet(h[0].MAC, mac(i), experimental, nil))
			if i%100 == 0 {
				time.Sleep(time.Millisecond)
			}
		}
		r.warns(d, "limit of 65536 MAC addresses")
		r.passes(h[1], lab.Ethernet(mac(0), h[1].MAC, experimental, nil), h[0])
		r.passes(h[1], lab.Ethernet(mac(79999), h[1].MAC, experimental, nil), h[0], h[2])
	})
}

func TestLinkLocalAddresses(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(2)
		d := r.configured(quiet, "").Settle()
		frame := func(last byte) []byte {
			return lab.Ethernet(net.HardwareAddr{1, 0x80, 0xc2, 0, 0, last}, h[0].MAC, experimental, nil)
		}
		for last, want := range map[byte][]*lab.Host{0: {h[1]}, 1: nil, 2: nil, 3: nil, 0xe: nil, 0xf: nil, 0x10: {h[1]}} {
			r.passes(h[0], frame(last), want...)
		}
		r.reload(d, "forward_lldp = true\nforward_eapol = true")
		for last, want := range map[byte][]*lab.Host{1: nil, 2: nil, 3: {h[1]}, 0xe: {h[1]}} {
			r.passes(h[0], frame(last), want...)
		}
	})
}

func TestTagsAreUnchanged(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		r.start(quiet).Settle()
		small := lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, []byte("small"))
		full := lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, bytes.Repeat([]byte{7}, 1500))
		for _, frame := range [][]byte{
			full, lab.InVLAN(full, 10), lab.InVLAN(small, 0), lab.InVLAN(small, 0xb000), lab.InVLAN(small, 0xe000|4095),
			lab.Tagged(small, fdb.TPIDService, 20), lab.Tagged(lab.InVLAN(small, 10), fdb.TPIDService, 0x2014),
			lab.InVLAN(lab.InVLAN(h[0].Data(group, 100), 10), 0),
		} {
			r.passes(h[0], frame, h[1], h[2])
		}
	})
}

func TestFullSizeServiceTag(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(2)
		h[0].SetMTU("eth0", 1504) // AF_PACKET allows the 4 bytes only to 802.1Q
		d := r.start(quiet).Settle()
		frame := lab.Tagged(lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, make([]byte, 1500)), fdb.TPIDService, 20)
		if r.Datapath == "packet" {
			r.passes(h[0], frame)
			r.expect(d.Port("p1").Drops["too_big"] > 0, "drops: %v", d.Port("p1").Drops)
			r.SetMTU("p1", 1504)
		}
		r.passes(h[0], frame, h[1])
	})
}

func TestMembershipIsPerVLAN(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(4)
		d := r.start(quiet, "--router-port", "p3").Settle()
		data := h[0].Data(group, 100)
		r.passes(h[0], lab.InVLAN(data, 10), h[1], h[2], h[3])
		r.because(d, "p2", true, "no IGMP has been heard on VLAN 10", group.String(), "--vlan", "10")

		r.passes(h[1], lab.InVLAN(h[1].Report(igmp.ToExclude, group), 0x6000|10), h[3])
		r.passes(h[2], lab.Tagged(h[2].Report(igmp.ToExclude, group), fdb.TPIDService, 20), h[3])
		r.passes(h[0], lab.InVLAN(data, 10), h[1], h[3])
		r.passes(h[0], lab.Tagged(data, fdb.TPIDService, 20), h[2], h[3])
		r.passes(h[0], data, h[3])
		r.passes(h[0], lab.InVLAN(data, 30), h[1], h[2], h[3])
		for vlan, tpid := range map[uint16]uint16{10: fdb.TPIDCustomer, 20: fdb.TPIDService} {
			asked := h[0].Tap().Controls(func(c lab.Control) bool {
				return generalQuery(c) && c.VLAN == vlan && binary.BigEndian.Uint16(c.Frame[12:]) == tpid
			})
			r.expect(len(asked) >= 2, "VLAN %d was asked %d times", vlan, len(asked))
		}
		h[2].Send(lab.InVLAN(h[2].Report(igmp.ToExclude, group), 0x2000)) // a priority tag is VLAN 0
		r.passes(h[0], data, h[2], h[3])
	})
}

func TestFrameTooBigForOnePort(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		mtu := 9000
		if r.Datapath == "xdp" {
			mtu = 3000 // within a page
		}
		for _, host := range h[:2] {
			host.SetMTU("eth0", mtu)
			r.SetMTU(host.Name, mtu)
		}
		d := r.start(quiet).Settle()
		r.Check(h[0].Probe(addr("224.0.0.99"), h, h[1], h[2]))
		frame := h[0].Data(addr("224.0.0.99"), mtu)
		r.Check(h[0].ProbeFrame(frame, frame, h, h[1]))
		r.expect(d.Port("p2").Drops["too_big"] == 1 && d.Port("p1").Drops["too_big"] == 0, "drops: %+v", d.Status().Ports)
	})
}

func TestCounters(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(3)
		d := r.start(quiet).Settle()
		h[1].Send(h[1].Report(igmp.ToExclude, group))
		r.reaches(h[0], group, h[1])
		before := d.Status().Ports
		const n = 100
		for range n {
			h[0].Send(h[0].Data(group, 1000), h[0].Data(group2, 1000))
		}
		r.Eventually(lab.Patience, func() error {
			after := d.Status().Ports
			rx, tx := after[0].RxBytes-before[0].RxBytes, after[1].TxBytes-before[1].TxBytes
			dropped, idle := after[0].Drops["no_listener"]-before[0].Drops["no_listener"], after[2].TxBytes-before[2].TxBytes
			const control = 1000 // room for the odd query
			if rx-2*n*1014 > control || tx-n*1014 > control || dropped != n || idle > control {
				return fmt.Errorf("rx %d, tx %d, dropped %d, idle %d", rx, tx, dropped, idle)
			}
			return nil
		})
		r.contains(d.Ctl("ports"), "p0", "no_listener=")
	})
}

func TestBurstKeepsItsOrder(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(5)
		r.start(quiet).Settle()
		numbered := func(i int) []byte {
			return lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, binary.BigEndian.AppendUint32([]byte("burst"), uint32(i)))
		}
		r.passes(h[0], lab.Ethernet(lab.Broadcast, h[0].MAC, experimental, nil), h[1:]...) // XDP has its devmap after this
		const n = 5000
		for i := range n {
			h[0].Send(numbered(i))
		}
		for _, host := range h[1:] {
			var got [][]byte
			r.until("the burst has reached "+host.Name, func() bool {
				got = host.Tap().Frames(func(f []byte) bool { return bytes.HasPrefix(f[14:], []byte("burst")) })
				return len(got) == n
			})
			r.expect(slices.IsSortedFunc(got, bytes.Compare), "%s got it out of order", host.Name)
		}
	})
}

func TestManyPorts(t *testing.T) {
	onOwn(t, func(r *rig) {
		h := r.add(70) // past one word of a port set
		r.start(quiet).Settle()
		members := []*lab.Host{h[1], h[63], h[64], h[69]}
		for _, m := range members {
			m.Join(group)
		}
		r.reaches(h[0], group, members...)
		r.reaches(h[65], group, members...)
		r.passes(h[69], lab.Ethernet(lab.Broadcast, h[69].MAC, experimental, nil), h[:69]...)
	})
}

// Without tracefs XDP counts a frame once for its devmap, and not for each port.
func TestXDPCountsEachMembersCopies(t *testing.T) {
	on(t, []string{"xdp"}, func(r *rig) {
		h := r.add(5)
		d := r.startWithout("/sys/kernel").Settle()
		for _, m := range h[1:3] {
			m.Join(group)
		}
		for _, m := range h[2:4] {
			m.Join(group2)
		}
		r.reaches(h[0], group, h[1:3]...)
		r.reaches(h[0], group2, h[2:4]...)
		const frames, size = 100, 1414
		before := d.Status().Ports
		for range frames {
			h[0].Send(h[0].Data(group, size-14), h[0].Data(group2, size-14))
			time.Sleep(time.Millisecond)
		}
		r.until("each port has counted its streams", func() bool {
			var got []uint64
			for i, p := range d.Status().Ports {
				got = append(got, (p.TxBytes-before[i].TxBytes)/(frames*size)) // the hosts' own frames are a remainder
			}
			return slices.Equal(got, []uint64{0, 1, 2, 1, 0})
		})
	})
}
