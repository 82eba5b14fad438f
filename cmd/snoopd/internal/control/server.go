package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"snoopd/bridge"
	"snoopd/snoop"
)

const (
	requestTimeout = 3 * time.Second
	replyTimeout   = 30 * time.Second
	minInterval    = 100 * time.Millisecond

	// LongestLook is how long Why may be asked to look at the traffic.
	LongestLook = time.Minute
)

// ErrOtherSwitch is what Server.Detach returns for another switch's state directory.
var ErrOtherSwitch = errors.New("this daemon has another state directory")

// Server answers requests about a switch.
type Server struct {
	Switch *bridge.Switch
	Reload func() error
	// Detach stops the switch. The daemon should stay until answered is closed.
	Detach func(stateDir string, answered <-chan struct{}) error
}

// Serve answers each client on its own goroutine, until the listener is closed.
func (s *Server) Serve(l net.Listener) {
	for {
		conn, err := l.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // out of descriptors; idle clients time out
			time.Sleep(100 * time.Millisecond)
		default:
			go s.serve(conn)
		}
	}
}

type exchange struct {
	conn     net.Conn
	encoder  *json.Encoder
	patient  bool // a reader may take as long as it likes
	answered chan struct{}
}

func (c *exchange) send(r Reply) error {
	if !c.patient {
		_ = c.conn.SetWriteDeadline(time.Now().Add(replyTimeout)) // on a closed socket the write fails too
	}
	return c.encoder.Encode(&r)
}

// hungUp is done when the client goes.
func (c *exchange) hungUp() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	_ = c.conn.SetReadDeadline(time.Time{})
	go func() {
		defer cancel()
		_, _ = io.CopyN(io.Discard, c.conn, maxRequest) // however it ends, the client is done
	}()
	return ctx
}

func (s *Server) serve(conn net.Conn) {
	c := &exchange{conn: conn, encoder: json.NewEncoder(conn), answered: make(chan struct{})}
	defer close(c.answered)
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(requestTimeout)) // on a closed socket the read fails too
	var last Reply
	req, err := readRequest(conn)
	if err == nil && !req.onlyLooks() && !isOwner(conn) {
		err = errors.New("permission denied: the socket's group may only look, and not at data frames; run this as root")
	}
	if err == nil {
		err = s.answer(c, req, &last)
	}
	if err != nil {
		last = Reply{Error: err.Error()}
	}
	last.Last, c.patient = true, false
	_ = c.send(last) // there is nobody left to tell
}

func (s *Server) answer(c *exchange, req Request, last *Reply) (err error) {
	sw := s.Switch
	switch req.Command {
	case Status:
		last.Status = new(bridge.Status)
		*last.Status, err = sw.Status()
	case Groups:
		err = sw.Groups(req.Hosts, func(page []snoop.Membership) error { return c.send(Reply{Groups: page}) })
	case MACs:
		last.MACs, err = sw.MACs()
	case Why:
		err = s.why(req, last)
	case Capture:
		err = s.capture(c, req.Capture)
	case Monitor:
		err = s.monitor(c)
	case Streams:
		err = s.streams(c, max(req.Interval, minInterval))
	case Reload:
		err = s.Reload()
	case Flush:
		last.Flushed = &Flushed{}
		if req.FlushGroups {
			last.Flushed.Groups, err = sw.FlushGroups(req.Scope)
		}
		if req.FlushMACs && err == nil {
			last.Flushed.MACs, err = sw.FlushMACs(req.Scope)
		}
	case AddStatic:
		err = sw.AddStatic(req.Static)
	case RemoveStatic:
		err = sw.RemoveStatic(req.Static)
	case AddPorts:
		err = sw.AddPorts(req.Ports...)
	case RemovePorts:
		var names []string
		for _, p := range req.Ports {
			names = append(names, p.Name)
		}
		err = sw.RemovePorts(names...)
	case Detach:
		err = s.Detach(req.StateDir, c.answered)
		if errors.Is(err, ErrOtherSwitch) {
			last.OtherSwitch, err = true, nil
		}
	default:
		err = fmt.Errorf("the daemon does not know the command %.40q; is it an older version?", req.Command)
	}
	return err
}

func (s *Server) why(req Request, last *Reply) error {
	x, err := s.Switch.Explain(req.Question, min(req.Look, LongestLook))
	last.Explanation = &x
	for _, fate := range x.Ports { // for older commands
		last.Answers = append(last.Answers, fate.Answer)
	}
	return err
}

func (s *Server) capture(c *exchange, what bridge.Capture) error {
	c.patient = !what.Past
	return s.Switch.Capture(c.hungUp(), what, func(frames []bridge.Frame, missed uint64) error {
		return c.send(Reply{Frames: frames, Missed: missed})
	})
}

func (s *Server) monitor(c *exchange) error {
	sub := s.Switch.Subscribe()
	defer sub.Close()
	c.patient = true
	gone := c.hungUp().Done()
	err := c.send(Reply{}) // from here on, nothing is missed unsaid
	for sent := 0; err == nil; sent++ {
		// Events are dropped behind those that wait, so that is where the gap is told.
		if len(sub.C) == 0 || sent >= cap(sub.C) {
			sent = 0
			if n := sub.Missed(); n > 0 {
				err = c.send(Reply{Missed: n})
				continue
			}
		}
		select {
		case <-gone:
			return nil
		case ev, ok := <-sub.C:
			if !ok {
				return bridge.ErrClosed
			}
			err = c.send(Reply{Event: &ev})
		}
	}
	return err
}

func (s *Server) streams(c *exchange, interval time.Duration) error {
	defer s.Switch.Watch()()
	start, ticker := time.Now(), time.NewTicker(interval)
	defer ticker.Stop()
	for gone := c.hungUp().Done(); ; {
		ports, streams, err := s.Switch.Streams()
		if err == nil {
			err = c.send(Reply{Sample: &Sample{time.Since(start), ports, streams}})
		}
		if err != nil {
			return err
		}
		select {
		case <-gone:
			return nil
		case <-ticker.C:
		}
	}
}
