package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	maxSocketPath = 107 // sun_path, less its terminator
	socketDirMode = 0o755
)

// Listen creates the socket, closed to other users. It replaces a socket that a dead daemon has left.
func Listen(path string) (net.Listener, error) {
	if len(path) > maxSocketPath {
		return nil, fmt.Errorf("the socket path %s is longer than %d bytes; give --socket a shorter one", path, maxSocketPath)
	}
	if strings.HasPrefix(path, "@") {
		return nil, fmt.Errorf("the abstract socket %s could not be closed to other users; give --socket a file's path", path)
	}

	listener, err := createSocket(path)
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("permission denied for the socket %s; run snoopd as root, or give --socket another path", path)
	}
	return listener, err
}

func createSocket(path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), socketDirMode); err != nil {
		return nil, fmt.Errorf("make the socket's directory: %w", err)
	}
	if err := removeStaleSocket(path); err != nil {
		return nil, err
	}

	config := net.ListenConfig{Control: restrictToOwner}
	return config.Listen(context.Background(), "unix", path)
}

// removeStaleSocket removes a socket on which nothing listens. Anything else at the path is an error.
func removeStaleSocket(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil // the path is free, or binding to it will report why not
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket; give --socket another path", path)
	}

	err = probe(path)
	if errors.Is(err, fs.ErrPermission) {
		return err
	}
	if !errors.Is(err, unix.ECONNREFUSED) {
		return fmt.Errorf("another snoopd is already running on the socket %s; stop it, or give --socket another path", path)
	}

	if err := os.Remove(path); err != nil {
		return fmt.Errorf("remove the dead socket: %w", err)
	}
	return nil
}

// restrictToOwner sets the mode of a socket before it is bound.
// The file takes its mode from the socket, so it is never open to other users.
func restrictToOwner(_, _ string, raw syscall.RawConn) error {
	var chmodErr error
	err := raw.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), ownerOnly) })
	return errors.Join(err, chmodErr)
}
