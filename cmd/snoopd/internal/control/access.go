package control

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/user"
	"strconv"

	"golang.org/x/sys/unix"
)

// NoGroup is the group ID of a socket that only its owner may use.
const NoGroup = -1

// The modes of the socket's file.
const (
	ownerOnly     = 0o600
	ownerAndGroup = 0o660
)

// FindGroup returns the ID of a user group, given by its name or its number. For "" it returns NoGroup.
func FindGroup(name string) (int, error) {
	if name == "" {
		return NoGroup, nil
	}

	const idBits = 31 // fits an int on every architecture
	if id, err := strconv.ParseUint(name, 10, idBits); err == nil {
		return int(id), nil
	}

	group, err := user.LookupGroup(name)
	if err != nil {
		return 0, fmt.Errorf("there is no group %s; make it with `groupadd --system %[1]s`, or give its number", name)
	}
	return strconv.Atoi(group.Gid)
}

// Share opens the socket to a user group. For NoGroup, it closes the socket to all but its owner.
func Share(socket string, group int) error {
	err := setGroup(socket, group)
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("snoopd needs CAP_CHOWN, or to be in the group: %w", err)
	}
	return err
}

// setGroup closes the socket first, so that a failure does not leave it open to the previous group.
func setGroup(socket string, group int) error {
	if err := os.Chmod(socket, ownerOnly); err != nil {
		return err
	}
	if group == NoGroup {
		return nil
	}

	const sameOwner = -1
	if err := os.Chown(socket, sameOwner, group); err != nil {
		return err
	}
	return os.Chmod(socket, ownerAndGroup)
}

// isReadOnly reports whether the users in the socket's group may make this request.
// They may not capture data frames, which hold other people's data.
func (r Request) isReadOnly() bool {
	switch r.Command {
	case Status, Groups, MACs, Why, Monitor, Streams:
		return true
	case Capture:
		return !r.Capture.Data
	}
	return false
}

// isOwner reports whether the client is root or the daemon's own user.
func isOwner(conn net.Conn) bool {
	peer, err := peerOf(conn)
	return err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid())
}

// peerOf returns who is at the other end of a connection.
func peerOf(conn net.Conn) (peer *unix.Ucred, err error) {
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err != nil {
		return nil, err
	}

	controlErr := raw.Control(func(fd uintptr) {
		peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	})
	return peer, errors.Join(controlErr, err)
}
