package afpacket

import (
	"errors"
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

const (
	// spinTime is how long a reader of data frames polls its empty socket before
	// it sleeps. Waking the reader would cost the next frame's sender more than this.
	spinTime = 30 * time.Microsecond
	// spinAfter is how many frames in a row make a reader poll like that.
	spinAfter = 3
	// spinPause is the time between two polls. Polling without a pause would contend with the sender for the queue's lock.
	spinPause = spinTime * 5 / 6

	// noMemoryPause is how long a reader waits after it got no memory for a batch.
	noMemoryPause = time.Millisecond
)

// A socket filter returns how many bytes of a frame to keep.
const (
	keepNothing = 0
	keepAll     = 1 << 20
)

// Receiver is a socket that one goroutine reads.
//
// Go's poller would have the kernel wake a thread for every frame, even while the reader is busy.
// So the socket stays outside the poller. The reader sleeps on an epoll set instead, which holds
// the socket as a one-shot: it wakes the reader once each time that it is armed.
type Receiver struct {
	socket    *os.File
	epoll     *os.File
	rawSocket syscall.RawConn
	rawEpoll  syscall.RawConn
	hasVnet   bool // each frame comes behind a virtio header
	closed    atomic.Bool
}

// Options says what a Receiver gets.
type Options struct {
	Protocol int                // an ethertype, or ETH_P_ALL
	Filter   []cbpf.Instruction // nil passes all frames
	// Buffer is the size of the socket's queue. The kernel doubles it, and takes the memory only while frames wait.
	Buffer int
	// Offloads keeps frames as they are if they have yet to be segmented or checksummed.
	Offloads bool
}

// Listen opens a Receiver on an interface. Promiscuous mode belongs to
// the socket, so the kernel ends it however the process ends.
func Listen(ifindex int, o Options) (*Receiver, error) {
	// No frame may be queued before the options are set.
	dropAll, _ := cbpf.RetConstant{Val: keepNothing}.Assemble() // a return always assembles
	config := &packet.Config{Filter: []cbpf.RawInstruction{dropAll}}

	conn, err := packet.Listen(&net.Interface{Index: ifindex}, packet.Raw, o.Protocol, config)
	if err != nil {
		return nil, openError(err)
	}
	defer conn.Close() // the Receiver has its own descriptor for the socket

	r := &Receiver{hasVnet: o.Offloads}
	if err := r.setUp(conn, o); err != nil {
		r.Close()
		return nil, setUpError(err)
	}
	return r, nil
}

// setUp takes over conn's socket, applies the options and lets frames in.
func (r *Receiver) setUp(conn *packet.Conn, o Options) error {
	if o.Filter == nil {
		o.Filter = []cbpf.Instruction{cbpf.RetConstant{Val: keepAll}}
	}
	filter, err := cbpf.Assemble(o.Filter)
	if err != nil {
		return err
	}

	socket, err := r.adopt(conn)
	if err != nil {
		return err
	}
	if err := r.openEpoll(socket); err != nil {
		return err
	}

	options := []int{unix.PACKET_AUXDATA, unix.PACKET_IGNORE_OUTGOING}
	if r.hasVnet {
		options = append(options, unix.PACKET_VNET_HDR)
	}
	if err := enable(socket, options...); err != nil {
		return err
	}
	if err := setBuffer(socket, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, o.Buffer); err != nil {
		return err
	}

	if err := conn.SetBPF(filter); err != nil {
		return err
	}
	return conn.SetPromiscuous(true)
}

// adopt makes r.socket a copy of conn's descriptor, outside Go's poller, and returns that copy.
func (r *Receiver) adopt(conn *packet.Conn) (socket int, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}

	errClosed := raw.Control(func(fd uintptr) { socket, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(errClosed, err); err != nil {
		return 0, err
	}

	// os.NewFile gives the poller exactly the descriptors that do not block.
	err = unix.SetNonblock(socket, false)
	r.socket = os.NewFile(uintptr(socket), "packet")
	r.rawSocket, _ = r.socket.SyscallConn() // fails only for a nil file
	return socket, err
}

// openEpoll makes r.epoll, inside Go's poller. It holds the socket, and is not armed.
func (r *Receiver) openEpoll(socket int) error {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return err
	}

	unarmed := &unix.EpollEvent{Events: unix.EPOLLONESHOT}
	err = errors.Join(unix.SetNonblock(epoll, true), unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, socket, unarmed))
	r.epoll = os.NewFile(uintptr(epoll), "epoll")
	r.rawEpoll, _ = r.epoll.SyscallConn() // fails only for a nil file
	return err
}

// Close ends Serve. r may be nil.
func (r *Receiver) Close() {
	if r == nil {
		return
	}

	// Nothing was written to either file, so an error loses nothing.
	r.closed.Store(true)
	_ = r.epoll.Close()
	_ = r.socket.Close()
}

// Overruns returns how many frames were lost to a full queue since the last call. r may be nil.
func (r *Receiver) Overruns() (n uint64) {
	if r == nil {
		return 0
	}

	_ = r.rawSocket.Control(func(fd uintptr) { // a closed socket has lost none
		stats, err := unix.GetsockoptTpacketStats(int(fd), unix.SOL_PACKET, unix.PACKET_STATISTICS)
		if err != nil {
			return
		}
		n = uint64(stats.Drops)
	})
	return n
}

// Handler takes a batch. It may keep the batch only by giving it to a Backlog.
type Handler func(*Batch) (kept bool)

// Serve hands each batch to handle until the socket is closed. It adds to
// unreadable the frames that the kernel could not hand over.
func (r *Receiver) Serve(unreadable *atomic.Uint64, handle Handler) {
	_ = r.rawSocket.Control(func(socket uintptr) { // fails only if the socket is closed already
		armed := false
		events := make([]unix.EpollEvent, 1)

		// Read calls this at once, and again at each wake-up until it returns true.
		hasFrames := func(epoll uintptr) bool {
			if !armed {
				armed = true
				events[0] = unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}
				err := unix.EpollCtl(int(epoll), unix.EPOLL_CTL_MOD, int(socket), &events[0])
				return err != nil // no wake-up would come, so do not sleep
			}

			n, _ := unix.EpollWait(int(epoll), events, 0) // taking the event disarms the set
			armed = n == 0
			return !armed
		}

		for !r.closed.Load() {
			r.drain(socket, unreadable, handle)
			_ = r.rawEpoll.Read(hasFrames) // fails only when closed
		}
	})
}

// drain reads until the socket is empty. It holds a batch only meanwhile, so an idle port costs no memory.
func (r *Receiver) drain(socket uintptr, unreadable *atomic.Uint64, handle Handler) {
	var b *Batch
	defer func() {
		if b != nil {
			batches.Put(b)
		}
	}()

	start := time.Now()
	lastBatch := start
	frames := 0
	yielded := false

	for !r.closed.Load() {
		if b == nil {
			b = getBatch()
		}
		if b == nil {
			time.Sleep(noMemoryPause)
			return
		}

		errno := b.receive(socket, r.hasVnet)
		if errno == unix.EINVAL { // an offload that the virtio header cannot describe
			unreadable.Add(1)
			continue
		}
		if errno != 0 { // the socket is empty
			expectsMore := r.hasVnet && frames >= spinAfter && time.Since(lastBatch) <= spinTime
			if !expectsMore {
				return
			}
			spin(spinPause)
			continue
		}

		// This thread may be the one that was polling for all readers, and while it stays busy Go
		// would poll for the others only every 10 ms. Yielding wakes another thread to do that.
		if !yielded && frames > 0 && time.Since(start) > spinTime {
			runtime.Gosched()
			yielded = true
		}

		frames += b.frames
		if kept := handle(b); kept {
			b = nil
		}
		lastBatch = time.Now()
	}
}

// spin waits without sleeping, and lets other threads have the core meanwhile.
func spin(d time.Duration) {
	for start := time.Now(); time.Since(start) < d; {
		_, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	}
}
