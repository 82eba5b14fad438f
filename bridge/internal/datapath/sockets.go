package datapath

import (
	"sync"

	"snoopd/bridge/internal/afpacket"
)

// The sizes of the sockets' receive buffers, in bytes.
const (
	controlBuffer = 32 << 20 // 65,536 one-record reports at once
	dataBuffer    = 8 << 20
)

// sockets is the AF_PACKET sockets of one interface, and their readers. Every Endpoint has them.
type sockets struct {
	ifindex int
	control *afpacket.Receiver
	data    *afpacket.Receiver // nil but on the packet datapath
	sender  *afpacket.Sender
	readers sync.WaitGroup
}

// openSockets opens an interface's sender, and the receiver of its control frames.
func openSockets(ifindex int, control afpacket.Options) (*sockets, error) {
	sender, err := afpacket.Dial(ifindex)
	if err != nil {
		return nil, err
	}

	control.Buffer = controlBuffer
	receiver, err := afpacket.Listen(ifindex, control)
	if err != nil {
		sender.Close()
		return nil, err
	}

	return &sockets{ifindex: ifindex, control: receiver, sender: sender}, nil
}

// IsGone implements Endpoint.
func (s *sockets) IsGone() bool { return s.sender.IsUnbound() }

// CollectOverruns implements Endpoint.
func (s *sockets) CollectOverruns(stats *afpacket.Stats) {
	stats.ControlOverruns.Add(s.control.Overruns())
	stats.Overruns.Add(s.data.Overruns())
}

// Close implements Endpoint. Closing a socket waits for an RCU grace period, so all are closed at once.
func (s *sockets) Close() {
	s.readers.Go(s.control.Close)
	s.readers.Go(s.data.Close)
	s.sender.Close()
	s.readers.Wait()
}
