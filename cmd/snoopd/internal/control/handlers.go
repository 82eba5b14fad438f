package control

import (
	"errors"
	"fmt"
	"time"

	"snoopd/bridge"
	"snoopd/snoop"
)

// handle carries out a request. It sends the client any earlier replies, and returns the last one.
func (s *Server) handle(client *clientConn, req Request) (Reply, error) {
	switch req.Command {
	case Status:
		status, err := s.Switch.Status()
		return Reply{Status: &status}, err
	case MACs:
		macs, err := s.Switch.MACs()
		return Reply{MACs: macs}, err
	case Why:
		return s.why(req)

	case Groups:
		return Reply{}, s.sendGroups(client, req.Hosts)
	case Capture:
		return Reply{}, s.sendFrames(client, req.Capture)
	case Monitor:
		return Reply{}, s.sendEvents(client)
	case Streams:
		return Reply{}, s.sendSamples(client, max(req.Interval, MinInterval))

	case Reload:
		return Reply{}, s.Reload()
	case Flush:
		return s.flush(req)
	case AddStatic:
		return Reply{}, s.Switch.AddStatic(req.Static)
	case RemoveStatic:
		return Reply{}, s.Switch.RemoveStatic(req.Static)
	case AddPorts:
		return Reply{}, s.Switch.AddPorts(req.Ports...)
	case RemovePorts:
		return Reply{}, s.removePorts(req.Ports)
	case Detach:
		return s.detach(client, req.StateDir)
	}
	return Reply{}, fmt.Errorf("the daemon does not know the command %.40q; is it an older version?", req.Command)
}

func (s *Server) why(req Request) (Reply, error) {
	explanation, err := s.Switch.Explain(req.Question, min(req.Look, MaxLook))
	if err != nil {
		return Reply{}, err
	}

	reply := Reply{Explanation: &explanation}
	for _, fate := range explanation.Ports { // an older client reads only Answers
		reply.Answers = append(reply.Answers, fate.Answer)
	}
	return reply, nil
}

func (s *Server) sendGroups(client *clientConn, withHosts bool) error {
	return s.Switch.Groups(withHosts, func(page []snoop.Membership) error {
		return client.send(Reply{Groups: page})
	})
}

func (s *Server) sendFrames(client *clientConn, capture bridge.Capture) error {
	client.mayStall = !capture.Past
	return s.Switch.Capture(client.untilDisconnect(), capture, func(frames []bridge.Frame, missed uint64) error {
		return client.send(Reply{Frames: frames, Missed: missed})
	})
}

func (s *Server) sendEvents(client *clientConn) error {
	sub := s.Switch.Subscribe()
	defer sub.Close()
	client.mayStall = true
	ctx := client.untilDisconnect()

	// The empty reply tells the client that each later event is either sent or counted as missed.
	if err := client.send(Reply{}); err != nil {
		return err
	}

	for sent := 0; ; sent++ {
		// A full queue drops the newest events, so a gap is reported after the events that were queued.
		if len(sub.C) == 0 || sent >= cap(sub.C) {
			sent = 0
			if missed := sub.Missed(); missed > 0 {
				if err := client.send(Reply{Missed: missed}); err != nil {
					return err
				}
				continue
			}
		}

		select {
		case <-ctx.Done():
			return nil
		case event, ok := <-sub.C:
			if !ok {
				return bridge.ErrClosed
			}
			if err := client.send(Reply{Event: &event}); err != nil {
				return err
			}
		}
	}
}

func (s *Server) sendSamples(client *clientConn, interval time.Duration) error {
	stopWatching := s.Switch.Watch()
	defer stopWatching()

	start := time.Now()
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	ctx := client.untilDisconnect()

	for {
		ports, streams, err := s.Switch.Streams()
		if err != nil {
			return err
		}
		sample := Sample{Elapsed: time.Since(start), Ports: ports, Streams: streams}
		if err := client.send(Reply{Sample: &sample}); err != nil {
			return err
		}

		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

func (s *Server) flush(req Request) (Reply, error) {
	var flushed Flushed
	var err error

	if req.FlushGroups {
		flushed.Groups, err = s.Switch.FlushGroups(req.Scope)
		if err != nil {
			return Reply{}, err
		}
	}
	if req.FlushMACs {
		flushed.MACs, err = s.Switch.FlushMACs(req.Scope)
		if err != nil {
			return Reply{}, err
		}
	}
	return Reply{Flushed: &flushed}, nil
}

func (s *Server) removePorts(ports []bridge.PortEdit) error {
	var names []string
	for _, port := range ports {
		names = append(names, port.Name)
	}
	return s.Switch.RemovePorts(names...)
}

func (s *Server) detach(client *clientConn, stateDir string) (Reply, error) {
	err := s.Detach(stateDir, client.answered)
	if errors.Is(err, ErrOtherSwitch) {
		return Reply{OtherSwitch: true}, nil
	}
	return Reply{}, err
}
