// Package afpacket moves frames between an interface and the process, in batches, over AF_PACKET
// sockets. Every datapath uses it for control frames, and the packet datapath for data frames too.
// It knows nothing of the engine, netlink or the config.
//
// One goroutine reads each Receiver. Any goroutine may send, and read Stats.
package afpacket

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// setBuffer sizes a socket's buffer by the option forced, which passes the system's limit.
// If the process may not use that, it falls back to the option plain.
func setBuffer(fd, forced, plain, size int) error {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size) == nil {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, size)
}

// enable turns on options of a packet socket.
func enable(fd int, options ...int) error {
	for _, option := range options {
		if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, option, 1); err != nil {
			return err
		}
	}
	return nil
}

func openError(err error) error  { return fmt.Errorf("open a packet socket: %w", err) }
func setUpError(err error) error { return fmt.Errorf("set up a packet socket: %w", err) }

// mmsghdr is the kernel's struct mmsghdr.
type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// mmsg calls recvmmsg or sendmmsg. It never blocks, so it skips the scheduler's bookkeeping.
func mmsg(call, fd uintptr, messages []mmsghdr) (int, unix.Errno) {
	count := uintptr(len(messages))
	n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&messages[0])), count, unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	return v
}
