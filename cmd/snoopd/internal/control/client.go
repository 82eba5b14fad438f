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

// ErrNoDaemon means that nothing listens on the socket.
var ErrNoDaemon = errors.New("no snoopd is running")

func patience(c Command) time.Duration {
	if c == Reload || c == Detach || c == AddPorts || c == RemovePorts {
		return 2 * time.Minute // each port waits for the kernel
	}
	return 10 * time.Second
}

// Call sends a request and gives each reply to use. It returns nil when ctx ends.
func Call(ctx context.Context, socket string, req Request, use func(Reply) error) error {
	conn, err := net.Dial("unix", socket)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return fmt.Errorf("%w on the socket %s; start one with `snoopd run`, or name another with --socket", ErrNoDaemon, socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("permission denied for the socket %s; run this as root or, only to look, "+
			"as a member of the daemon's socket_group", socket)
	case err != nil:
		return fmt.Errorf("connect to the socket %s: %w", socket, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	wait := patience(req.Command) + req.Look
	err = errors.Join(conn.SetDeadline(time.Now().Add(wait)), json.NewEncoder(conn).Encode(req))
	for decoder := json.NewDecoder(conn); err == nil; {
		var reply Reply
		err = decoder.Decode(&reply)
		if err != nil {
			break
		}
		if reply.Error != "" {
			return errors.New(reply.Error)
		}
		if err := use(reply); err != nil || reply.Last {
			return err
		}
		deadline := time.Now().Add(wait + req.Interval)
		if req.Command == Monitor || req.Command == Capture {
			deadline = time.Time{}
		}
		err = conn.SetDeadline(deadline)
	}
	switch {
	case ctx.Err() != nil:
		return nil
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("the daemon on the socket %s did not answer within %v; is it paused?", socket, wait)
	}
	return fmt.Errorf("the daemon on the socket %s went away: %w", socket, err)
}

// Listens reports whether a daemon has the socket, or may have for all that this user can tell.
func Listens(socket string) bool {
	conn, err := net.Dial("unix", socket)
	if err == nil {
		_ = conn.Close() // it was only a knock
	}
	return err == nil || errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EAGAIN)
}

// Ask is Call for a command with one reply.
func Ask(ctx context.Context, socket string, req Request) (last Reply, err error) {
	err = Call(ctx, socket, req, func(r Reply) error { last = r; return nil })
	if err == nil && !last.Last {
		err = ctx.Err()
	}
	return last, err
}
