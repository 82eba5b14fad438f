package control

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"time"

	"snoopd/bridge"
)

const (
	readTimeout      = 3 * time.Second  // for a client to send its request
	writeTimeout     = 30 * time.Second // for a client to take a reply
	acceptRetryDelay = 100 * time.Millisecond
)

// ErrOtherSwitch is what Server.Detach returns for another switch's state directory.
var ErrOtherSwitch = errors.New("this daemon has another state directory")

// Server answers requests about a switch.
type Server struct {
	Switch *bridge.Switch
	// Reload applies the config file.
	Reload func() error
	// Detach stops the switch. The daemon should not exit until answered is closed.
	Detach func(stateDir string, answered <-chan struct{}) error
}

// Serve answers each client on its own goroutine, until the listener is closed.
func (s *Server) Serve(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // out of file descriptors, until idle clients time out
			time.Sleep(acceptRetryDelay)
		default:
			go s.serveClient(conn)
		}
	}
}

func (s *Server) serveClient(conn net.Conn) {
	client := &clientConn{
		conn:     conn,
		encoder:  json.NewEncoder(conn),
		answered: make(chan struct{}),
	}
	defer close(client.answered)
	defer conn.Close()

	last, err := s.answer(client)
	if err != nil {
		last = Reply{Error: err.Error()}
	}

	last.Last = true
	client.mayStall = false
	_ = client.send(last) // the failure could only be reported to this client
}

// answer reads and carries out the client's request, and returns the last reply.
func (s *Server) answer(client *clientConn) (Reply, error) {
	_ = client.conn.SetReadDeadline(time.Now().Add(readTimeout)) // on a closed socket the read fails too
	req, err := readRequest(client.conn)
	if err != nil {
		return Reply{}, err
	}

	if !req.isReadOnly() && !isOwner(client.conn) {
		return Reply{}, errors.New("permission denied: the socket's group may only look, and not at data frames; run this as root")
	}
	return s.handle(client, req)
}

// clientConn is the daemon's end of one client's connection.
type clientConn struct {
	conn     net.Conn
	encoder  *json.Encoder
	mayStall bool          // replies have no write timeout, as the client may be writing to a pager
	answered chan struct{} // closed after the last reply
}

func (c *clientConn) send(reply Reply) error {
	if !c.mayStall {
		_ = c.conn.SetWriteDeadline(time.Now().Add(writeTimeout)) // on a closed socket the write fails too
	}
	return c.encoder.Encode(&reply)
}

// untilDisconnect returns a context that ends when the client disconnects.
func (c *clientConn) untilDisconnect() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	_ = c.conn.SetReadDeadline(time.Time{}) // on a closed socket the read fails too

	go func() {
		defer cancel()
		_, _ = io.CopyN(io.Discard, c.conn, maxRequestLen) // however the read ends, the client is done
	}()
	return ctx
}
