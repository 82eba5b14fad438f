package lab

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"
)

// Tap records the frames that reach a host's wire, whether or not its kernel wants them.
type Tap struct {
	arrivals
	framesMu sync.Mutex
	frames   [][]byte // all but the lab's streams, with their tags
}

// PacketSocket opens a raw socket on the host's interface. With protocol 0 it only sends.
func (h *Host) PacketSocket(protocol int) syscall.RawConn {
	var conn *packet.Conn
	device := h.Interface()
	h.Do(func() (err error) {
		conn, err = packet.Listen(device, packet.Raw, protocol, nil)
		return err
	})
	h.Defer(func() { go conn.Close() }) // each takes an RCU grace period
	raw, err := conn.SyscallConn()
	h.Check(err)
	h.Check(raw.Control(func(fd uintptr) {
		err = errors.Join(unix.SetsockoptInt(int(fd), unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
			unix.SetsockoptInt(int(fd), unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20))
	}))
	h.Check(err)
	return raw
}

// Tap returns the host's tap, which starts at the first call.
func (h *Host) Tap() *Tap {
	h.tapOnce.Do(func() {
		h.tap = &Tap{}
		go h.tap.record(h.PacketSocket(unix.ETH_P_ALL))
	})
	return h.tap
}

func (t *Tap) record(raw syscall.RawConn) {
	buf, oob := make([]byte, 1<<17), make([]byte, 64)
	for {
		var n int
		var err error
		if raw.Read(func(fd uintptr) bool {
			n, _, _, _, err = unix.Recvmsg(int(fd), buf, oob, 0)
			return !errors.Is(err, unix.EAGAIN)
		}) != nil {
			return
		}
		if err != nil {
			continue // the link went down
		}
		if i := bytes.Index(buf[:n], []byte(magic)); i >= 0 {
			t.add(buf[i:n])
			continue
		}
		frame := bytes.Clone(buf[:n])
		if aux := (*unix.TpacketAuxdata)(unsafe.Pointer(&oob[unix.CmsgLen(0)])); aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
			frame = Tagged(frame, aux.Vlan_tpid, aux.Vlan_tci)
		}
		t.framesMu.Lock()
		t.frames = append(t.frames, frame)
		t.framesMu.Unlock()
	}
}

// Frames returns the recorded frames that match.
func (t *Tap) Frames(match func([]byte) bool) [][]byte {
	t.framesMu.Lock()
	defer t.framesMu.Unlock()
	return slices.DeleteFunc(slices.Clone(t.frames), func(f []byte) bool { return !match(f) })
}

// Copies returns how often exactly this frame has arrived.
func (t *Tap) Copies(frame []byte) int {
	return len(t.Frames(func(f []byte) bool { return bytes.Equal(f, frame) }))
}

// Send puts frames on the host's wire.
func (h *Host) Send(frames ...[]byte) {
	h.senderOnce.Do(func() { h.sender = h.PacketSocket(0) })
	for _, frame := range frames {
		var err error
		h.Check(h.sender.Write(func(fd uintptr) bool {
			_, err = unix.Write(int(fd), frame)
			if errors.Is(err, unix.ENETDOWN) { // left over from a flap
				_, err = unix.Write(int(fd), frame)
			}
			return !errors.Is(err, unix.EAGAIN)
		}))
		h.Check(err)
	}
}

// grace is the wait for a frame that should not come, after those that should have.
const grace = 60 * time.Millisecond

// observe runs send, and returns an error unless count then rises by n at
// exactly the hosts in want, and not at all at the rest of among.
func observe(among, want []*Host, n int, send func(), count func(*Tap) int) error {
	before := make([]int, len(among))
	for i, h := range among {
		before[i] = count(h.Tap())
	}
	send()
	excess := false
	compare := func() (err error) {
		for i, h := range among {
			expected := 0
			if slices.Contains(want, h) {
				expected = n
			}
			if got := count(h.Tap()) - before[i]; got != expected {
				err = errors.Join(err, fmt.Errorf("%s got %d frames, want %d", h.Name, got, expected))
				excess = excess || got > expected
			}
		}
		return err
	}
	// Once a host has too many, no wait can put that right.
	for i := 0; i < 100 && compare() != nil && !excess; i++ {
		time.Sleep(5 * time.Millisecond)
	}
	time.Sleep(grace)
	return compare()
}

// Probe sends a few datagrams, and returns an error unless they reach the wires
// of exactly the hosts in want, of those in among.
func (h *Host) Probe(to netip.Addr, among []*Host, want ...*Host) error {
	const n = 3
	s, conn := &Stream{id: lastID.Add(1)}, h.Socket(to, 0)
	defer conn.Close()
	err := observe(among, want, n, func() {
		for seq := range uint32(n) {
			_, err := conn.WriteToUDPAddrPort(payload(s.id, seq), netip.AddrPortFrom(to, UDPPort+1))
			h.Check(err)
		}
	}, func(t *Tap) int { return t.Count(s) })
	if err != nil {
		return fmt.Errorf("%v from %s: %w", to, h.Name, err)
	}
	return nil
}

// ProbeFrame is Probe for a raw frame, which must arrive as the frame expected.
func (h *Host) ProbeFrame(frame, expected []byte, among []*Host, want ...*Host) error {
	err := observe(among, want, 1, func() { h.Send(frame) }, func(t *Tap) int { return t.Copies(expected) })
	if err != nil {
		return fmt.Errorf("frame %x… from %s: %w", frame[:min(len(frame), 40)], h.Name, err)
	}
	return nil
}

// Tagged returns the frame with another outer tag.
func Tagged(frame []byte, tpid, tci uint16) []byte {
	return slices.Concat(frame[:12], binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, tpid), tci), frame[12:])
}

// InVLAN returns the frame with an 802.1Q tag.
func InVLAN(frame []byte, vlan uint16) []byte { return Tagged(frame, unix.ETH_P_8021Q, vlan) }
