package afpacket

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"snoopd/fdb"
)

const sendBuffer = 4 << 20

// Sender is a socket that any goroutine writes to. It is separate from the
// receivers' sockets, and outside Go's poller, so that sending wakes no thread.
type Sender struct {
	file *os.File
	raw  syscall.RawConn
}

// Dial opens a Sender on an interface.
func Dial(ifindex int) (*Sender, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, openError(err)
	}

	s := &Sender{file: os.NewFile(uintptr(fd), "packet")}
	s.raw, err = s.file.SyscallConn()
	err = errors.Join(
		err,
		setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer),
		enable(fd, unix.PACKET_VNET_HDR),
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: ifindex}),
	)
	if err != nil {
		s.Close()
		return nil, setUpError(err)
	}
	return s, nil
}

// Close closes the socket. s may be nil.
func (s *Sender) Close() {
	if s != nil {
		_ = s.file.Close() // the process buffers nothing that could be lost
	}
}

// Cookie returns the number by which BPF programs know the socket (SO_COOKIE).
func (s *Sender) Cookie() (cookie uint64, err error) {
	errClosed := s.raw.Control(func(fd uintptr) {
		cookie, err = unix.GetsockoptUint64(int(fd), unix.SOL_SOCKET, unix.SO_COOKIE)
	})
	return cookie, errors.Join(errClosed, err)
}

// IsUnbound reports whether the socket's interface has left the namespace at some time.
// The kernel binds the socket to no other, even if that has the same name and index.
func (s *Sender) IsUnbound() (unbound bool) {
	_ = s.raw.Control(func(fd uintptr) { // fails only once the socket is closed
		name, _ := unix.Getsockname(int(fd))
		address, ok := name.(*unix.SockaddrLinklayer)
		unbound = ok && address.Ifindex <= 0
	})
	return unbound
}

// write sends one frame.
func (s *Sender) write(frame []byte) error {
	frame = slices.Concat(noVnet[:], frame)

	var err error
	errClosed := s.raw.Control(func(fd uintptr) {
		err = unix.Sendmsg(int(fd), frame, nil, nil, unix.MSG_DONTWAIT)
	})
	return errors.Join(errClosed, err)
}

// WithTag returns a frame as it is on the wire, with the VLAN tag that the kernel keeps apart from its data.
func WithTag(data []byte, tag fdb.Tag) []byte {
	if tag.TPID == 0 || len(data) < fdb.HeaderLen {
		return data
	}

	wire := tagBytes(tag)
	return slices.Concat(data[:addressesLen], wire[:], data[addressesLen:])
}

// tagBytes returns a VLAN tag as it is on the wire.
func tagBytes(tag fdb.Tag) (wire [fdb.TagLen]byte) {
	binary.BigEndian.PutUint32(wire[:], uint32(tag.TPID)<<16|uint32(tag.TCI))
	return wire
}
