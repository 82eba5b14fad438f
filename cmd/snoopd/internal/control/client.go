package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// How long a client waits for a reply.
const (
	callTimeout       = 10 * time.Second
	portChangeTimeout = 2 * time.Minute // the daemon waits for the kernel at each port
)

// ErrNoDaemon means that nothing listens on the socket.
var ErrNoDaemon = errors.New("no snoopd is running")

// Call sends a request and gives each reply to handle. It returns nil when ctx ends.
func Call(ctx context.Context, socket string, req Request, handle func(Reply) error) error {
	conn, err := dial(socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() }) // interrupts a read
	defer stop()

	connectionError := func(err error) error {
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, os.ErrDeadlineExceeded):
			return fmt.Errorf("the daemon on the socket %s did not answer within %v; is it paused?", socket, req.timeout())
		}
		return fmt.Errorf("the daemon on the socket %s went away: %w", socket, err)
	}

	if err := conn.SetDeadline(time.Now().Add(req.timeout())); err != nil {
		return connectionError(err)
	}
	if err := json.NewEncoder(conn).Encode(req); err != nil {
		return connectionError(err)
	}

	decoder := json.NewDecoder(conn)
	for {
		var reply Reply
		if err := decoder.Decode(&reply); err != nil {
			return connectionError(err)
		}
		if reply.Error != "" {
			return errors.New(reply.Error)
		}

		if err := handle(reply); err != nil {
			return err
		}
		if reply.Last {
			return nil
		}

		if err := conn.SetDeadline(req.nextDeadline()); err != nil {
			return connectionError(err)
		}
	}
}

// CallOnce is Call for a command with one reply. It returns ctx's error if ctx ends first.
func CallOnce(ctx context.Context, socket string, req Request) (Reply, error) {
	var last Reply
	err := Call(ctx, socket, req, func(reply Reply) error {
		last = reply
		return nil
	})
	if err != nil {
		return Reply{}, err
	}
	if !last.Last {
		return Reply{}, ctx.Err()
	}
	return last, nil
}

// timeout is how long the first reply may take.
func (r Request) timeout() time.Duration {
	switch r.Command {
	case Reload, Detach, AddPorts, RemovePorts:
		return portChangeTimeout + r.Look
	}
	return callTimeout + r.Look
}

// nextDeadline is when a further reply is due. Events and frames have no deadline, since a network can be idle.
func (r Request) nextDeadline() time.Time {
	if r.Command == Monitor || r.Command == Capture {
		return time.Time{}
	}
	return time.Now().Add(r.timeout() + r.Interval)
}

// dial connects to the daemon, or says what to do about the failure.
func dial(socket string) (net.Conn, error) {
	conn, err := net.Dial("unix", socket)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return nil, fmt.Errorf("%w on the socket %s; start one with `snoopd run`, or name another with --socket", ErrNoDaemon, socket)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("permission denied for the socket %s; run this as root or, only to look, "+
			"as a member of the daemon's socket_group", socket)
	case err != nil:
		return nil, fmt.Errorf("connect to the socket %s: %w", socket, err)
	}
	return conn, nil
}

// Listens reports whether a daemon listens on the socket.
// A socket that is closed to this user, or whose backlog is full, counts as having one.
func Listens(socket string) bool {
	err := probe(socket)
	return err == nil || errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EAGAIN)
}

// probe connects to the socket and disconnects at once.
func probe(socket string) error {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return err
	}
	_ = conn.Close() // nothing was written
	return nil
}

// DaemonPID returns the ID of the process that listens on the socket, or 0 if that cannot be had.
func DaemonPID(socket string) int {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return 0
	}
	defer conn.Close()

	peer, err := peerOf(conn)
	if err != nil {
		return 0
	}
	return int(peer.Pid)
}
