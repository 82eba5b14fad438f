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

// FindGroup returns the ID of a group, given by its name or its number. For "" that is -1.
func FindGroup(name string) (int, error) {
	if name == "" {
		return -1, nil
	}
	if id, err := strconv.ParseUint(name, 10, 31); err == nil {
		return int(id), nil
	}
	group, err := user.LookupGroup(name)
	if err != nil {
		return 0, fmt.Errorf("there is no group %s; make it with `groupadd --system %[1]s`, or give its number", name)
	}
	return strconv.Atoi(group.Gid)
}

// Share opens the socket to a group or, for -1, closes it to all but its owner.
func Share(socket string, group int) error {
	err := os.Chmod(socket, 0o600)
	if group >= 0 && err == nil {
		err = os.Chown(socket, -1, group)
	}
	if group >= 0 && err == nil {
		err = os.Chmod(socket, 0o660)
	}
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("snoopd needs CAP_CHOWN, or to be in the group: %w", err)
	}
	return err
}

// isOwner reports whether the client is root or the daemon's own user.
func isOwner(conn net.Conn) (owner bool) {
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) { // a closed socket has no owner
		peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		owner = err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid())
	})
	return owner
}
