package afpacket

import (
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/mdlayher/packet"
	cbpf "golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Waking a reader costs the frame's sender more than this. So after a run of
// data frames, the reader looks again for this long before it sleeps.
const spinTime = 30 * time.Microsecond

// Receiver is a socket that one goroutine reads.
//
// Go's poller would have the kernel wake a thread for every frame, even while
// the reader is busy. So the socket stays outside it, and the reader sleeps on a
// bell: an epoll set that rings once each time that it is armed.
type Receiver struct {
	socket, bell       *os.File
	rawSocket, rawBell syscall.RawConn
	vnet               bool // frames come behind a virtio header
	closed             atomic.Bool
}

// Options says what a Receiver gets.
type Options struct {
	Protocol int                // an ethertype, or ETH_P_ALL
	Filter   []cbpf.Instruction // nil passes all
	// Buffer is doubled by the kernel, which takes the memory only while frames wait.
	Buffer int
	// Offloads keeps frames that are yet to be cut to size or checksummed as they are.
	Offloads bool
	// Discreet leaves the interface out of promiscuous mode.
	Discreet bool
}

// Listen opens a promiscuous socket. The kernel ends the promiscuity with the
// socket, however the process ends.
func Listen(ifindex int, o Options) (*Receiver, error) {
	nothing, _ := cbpf.RetConstant{Val: 0}.Assemble() // until the options are set
	config := &packet.Config{Filter: []cbpf.RawInstruction{nothing}}
	conn, err := packet.Listen(&net.Interface{Index: ifindex}, packet.Raw, o.Protocol, config)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	defer conn.Close()
	if o.Filter == nil {
		o.Filter = []cbpf.Instruction{cbpf.RetConstant{Val: 1 << 20}}
	}
	r := &Receiver{vnet: o.Offloads}
	program, err := cbpf.Assemble(o.Filter)
	if err == nil {
		err = errors.Join(r.adopt(conn, o.Buffer), conn.SetBPF(program))
	}
	if err == nil && !o.Discreet {
		err = conn.SetPromiscuous(true)
	}
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("set up a packet socket: %w", err)
	}
	return r, nil
}

func (r *Receiver) adopt(conn *packet.Conn, buffer int) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var socket int
	failed := raw.Control(func(fd uintptr) { socket, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if failed != nil || err != nil {
		return errors.Join(failed, err)
	}
	// os.NewFile polls exactly the descriptors that do not block.
	err = unix.SetNonblock(socket, false)
	r.socket = os.NewFile(uintptr(socket), "packet")
	bell, failed := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if failed != nil {
		return failed
	}
	unarmed := &unix.EpollEvent{Events: unix.EPOLLONESHOT}
	err = errors.Join(err, unix.SetNonblock(bell, true), unix.EpollCtl(bell, unix.EPOLL_CTL_ADD, socket, unarmed))
	r.bell = os.NewFile(uintptr(bell), "epoll")
	r.rawSocket, _ = r.socket.SyscallConn() // fails only for a nil file
	r.rawBell, _ = r.bell.SyscallConn()
	options := []int{unix.PACKET_AUXDATA, unix.PACKET_IGNORE_OUTGOING}
	if r.vnet {
		options = append(options, unix.PACKET_VNET_HDR)
	}
	return errors.Join(err, setOptions(socket, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, buffer, options...))
}

// Close ends Serve. r may be nil.
func (r *Receiver) Close() {
	if r != nil {
		r.closed.Store(true)
		_, _ = r.bell.Close(), r.socket.Close() // nothing was written to them
	}
}

// Overruns returns the frames lost to a full queue since the last call.
func (r *Receiver) Overruns() (n uint64) {
	if r != nil {
		_ = r.rawSocket.Control(func(fd uintptr) { // a closed socket has lost none
			if stats, err := unix.GetsockoptTpacketStats(int(fd), unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
				n = uint64(stats.Drops)
			}
		})
	}
	return n
}

// Handler takes a batch. It keeps it only by giving it to a Backlog.
type Handler func(*Batch) (kept bool)

// Serve hands each batch to handle until the socket is closed. lost counts the
// frames that the kernel could not hand over.
func (r *Receiver) Serve(lost *atomic.Uint64, handle Handler) {
	_ = r.rawSocket.Control(func(socket uintptr) { // fails only if it is closed already
		armed, events := false, make([]unix.EpollEvent, 1)
		ring := func(bell uintptr) bool {
			if !armed {
				events[0] = unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}
				armed = true
				return unix.EpollCtl(int(bell), unix.EPOLL_CTL_MOD, int(socket), &events[0]) != nil
			}
			n, _ := unix.EpollWait(int(bell), events, 0) // this is what disarms it
			armed = n == 0
			return !armed
		}
		for !r.closed.Load() {
			r.drain(socket, lost, handle)
			_ = r.rawBell.Read(ring) // fails only when closed
		}
	})
}

// drain holds buffers only while frames keep coming, so idle ports cost no memory.
func (r *Receiver) drain(socket uintptr, lost *atomic.Uint64, handle Handler) {
	var b *Batch
	defer func() {
		if b != nil {
			batches.Put(b)
		}
	}()
	first, relieved := time.Now(), false
	for frames, last := 0, first; !r.closed.Load(); {
		if b == nil {
			b = getBatch()
		}
		if b == nil {
			time.Sleep(time.Millisecond)
			return
		}
		switch errno := b.receive(socket, r.vnet); {
		case errno == 0:
			if !relieved && frames > 0 && time.Since(first) > spinTime {
				relievePoller()
				relieved = true
			}
			frames += b.n
			if handle(b) {
				b = nil
			}
			last = time.Now()
		case errno == unix.EINVAL: // an offload that the virtio header cannot describe
			lost.Add(1)
		case !r.vnet || frames < 3 || time.Since(last) > spinTime:
			return
		default: // looking all the time would fight the sender for the queue's lock
			for start := time.Now(); time.Since(start) < spinTime*5/6; {
				_, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
			}
		}
	}
}

// relievePoller is for a reader that stays busy. Its thread may be the one that was waiting for all the
// bells, and Go would look at the others only every 10 ms. Yielding wakes another thread, which takes that on.
func relievePoller() { runtime.Gosched() }
