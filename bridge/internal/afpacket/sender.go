// Package afpacket owns AF_PACKET sockets and their batches: frames in and out of
// one interface. It knows nothing of the engine, netlink or the config.
//
// One goroutine reads each Receiver. Any may send, and read Stats.
package afpacket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"snoopd/fdb"
)

const sendBuffer = 4 << 20

// setOptions turns on packet options and sizes a buffer, past the system's
// limit where the process may.
func setOptions(fd, forced, plain, buffer int, options ...int) (err error) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, buffer) != nil {
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, buffer)
	}
	for _, option := range options {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_PACKET, option, 1))
	}
	return err
}

// Sender is a socket that any goroutine writes to. It is apart from the
// receivers, and outside Go's poller, so that sending wakes nobody.
type Sender struct {
	file *os.File
	raw  syscall.RawConn
}

// Dial opens a Sender on an interface.
func Dial(ifindex int) (*Sender, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	s := &Sender{file: os.NewFile(uintptr(fd), "packet")}
	s.raw, err = s.file.SyscallConn()
	err = errors.Join(err,
		setOptions(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer, unix.PACKET_VNET_HDR),
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: ifindex}))
	if err != nil {
		s.Close()
		return nil, fmt.Errorf("set up a packet socket: %w", err)
	}
	return s, nil
}

// Close closes the socket. s may be nil.
func (s *Sender) Close() {
	if s != nil {
		_ = s.file.Close() // sends are never buffered here
	}
}

// SetMark marks all that it sends.
func (s *Sender) SetMark(mark uint32) (err error) {
	closed := s.raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK, int(mark)) })
	return errors.Join(closed, err)
}

// WriteMarked sends a frame as it was received, with a mark of its own.
func (s *Sender) WriteMarked(f *fdb.Frame, mark uint32) error {
	control := make([]byte, unix.CmsgSpace(4))
	h := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
	h.Level, h.Type = unix.SOL_SOCKET, unix.SO_MARK
	h.SetLen(unix.CmsgLen(4))
	binary.NativeEndian.PutUint32(control[unix.CmsgLen(0):], mark)
	return s.write(WithTag(f.Data, f.Tag), control)
}

// WithTag returns a frame as it is on the wire, with the tag that the kernel keeps apart.
func WithTag(data []byte, tag fdb.Tag) []byte {
	if tag.TPID == 0 || len(data) < fdb.HeaderLen {
		return data
	}
	return slices.Concat(data[:12], binary.BigEndian.AppendUint32(nil, uint32(tag.TPID)<<16|uint32(tag.TCI)), data[12:])
}

// write sends one frame, with socket control messages if there are any.
func (s *Sender) write(frame, control []byte) (err error) {
	frame = slices.Concat(noVnet[:], frame)
	closed := s.raw.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), frame, control, nil, unix.MSG_DONTWAIT) })
	return errors.Join(closed, err)
}

type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// mmsg never blocks, so it skips the scheduler's bookkeeping.
func mmsg(call, fd uintptr, messages []mmsghdr) (int, unix.Errno) {
	count := uintptr(len(messages))
	n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&messages[0])), count, unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
