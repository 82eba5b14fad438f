package bridge

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/record"
	"snoopd/fdb"
)

// captureBatch is the most frames that a capture hands over at once, before their copies.
const captureBatch = 64

// Capture says which frames are wanted. Without Data they are the control messages.
type Capture struct {
	Ports []string `json:"ports"` // names or patterns; empty for all
	// Past takes the latest control messages that the switch remembers, in place of those to come.
	Past bool `json:"past"`
	// Data adds the data frames: all, or those of Group. They are cut at 9,216 bytes.
	Data  bool       `json:"data"`
	Group netip.Addr `json:"group"`
}

// Frame is a frame as it came in on a port, or left by it.
type Frame struct {
	Time   time.Time `json:"time"`
	Port   string    `json:"port"`
	Out    bool      `json:"out"`
	Copy   bool      `json:"copy"` // it is the last one that came in, on its way out
	Length int       `json:"length"`
	Data   []byte    `json:"data"`
}

// tap is the one capture of data frames that a datapath can have.
type tap struct {
	mu   sync.Mutex
	stop func() // nil while there is none
}

func (t *tap) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stop != nil {
		t.stop()
		t.stop = nil
	}
}

// Capture gives use the frames in batches, with how many were missed before each, until ctx
// ends or use fails. The first batch is empty, and says that the capture has begun.
func (s *Switch) Capture(ctx context.Context, c Capture, use func(frames []Frame, missed uint64) error) error {
	ports, err := s.capturedPorts(c)
	if err != nil {
		return err
	}
	if c.Past {
		return s.capturePast(c, use)
	}
	listener, stop := s.recorder.Listen()
	defer stop()
	if c.Data {
		if err := s.openTap(ports, c.Group, listener); err != nil {
			return err
		}
		defer s.tap.close()
	}
	for err = use(nil, 0); err == nil; {
		select {
		case <-ctx.Done():
			return nil
		case <-s.quit:
			return ErrClosed
		case f := <-listener.C:
			frames := s.expand(nil, f, c.Ports)
			for range min(len(listener.C), captureBatch) {
				frames = s.expand(frames, <-listener.C, c.Ports)
			}
			err = use(frames, listener.Missed.Swap(0))
		}
	}
	return err
}

func (s *Switch) capturedPorts(c Capture) (fdb.PortSet, error) {
	ports, err := s.loop.Ports()
	switch {
	case err != nil:
	case c.Past && c.Data:
		err = errors.New("only control messages are remembered; use --past or --data")
	case c.Group.IsValid():
		err = CheckStream(0, c.Group)
	}
	for _, name := range c.Ports {
		if err == nil && !c.Past && !IsPattern(name) && portsNamed(ports, name).Empty() {
			err = fmt.Errorf("%s is not a port of this switch; `snoopd ports` lists them", name)
		}
	}
	if len(c.Ports) == 0 {
		return fdb.AllPorts(), err
	}
	return portsNamed(ports, c.Ports...), err
}

func (s *Switch) capturePast(c Capture, use func([]Frame, uint64) error) error {
	err := use(nil, 0)
	for some := range slices.Chunk(s.recorder.Past(), captureBatch) {
		var frames []Frame
		for _, f := range some {
			frames = s.expand(frames, f, c.Ports)
		}
		if err == nil {
			err = use(frames, 0)
		}
	}
	return err
}

func (s *Switch) openTap(ports fdb.PortSet, group netip.Addr, to *record.Listener) error {
	return s.life.during(func() (err error) {
		s.tap.mu.Lock()
		defer s.tap.mu.Unlock()
		if s.tap.stop != nil {
			return errors.New("another capture has --data, and only one can at a time")
		}
		s.tap.stop, err = s.datapath.Tap(ports, group, to)
		return err
	})
}

// expand appends a frame as it came in and as it left, on the ports that the patterns select.
func (s *Switch) expand(frames []Frame, f record.Frame, patterns []string) []Frame {
	add := func(id int, tag fdb.Tag, data []byte, frame Frame) {
		frame.Port = s.recorder.NameAt(id, f.Time)
		selects := func(pattern string) bool { return Matches(pattern, frame.Port) }
		if frame.Port != "" && (len(patterns) == 0 || slices.ContainsFunc(patterns, selects)) {
			frame.Time, frame.Length, frame.Data = time.Unix(0, f.Time), int(f.Length)+tag.Len(), afpacket.WithTag(data, tag)
			frames = append(frames, frame)
		}
	}
	if f.Tag.TPID == 0 { // XDP leaves it in the frame
		f.Data, f.Tag = fdb.Untag(f.Data)
		f.Length -= int32(f.Tag.Len())
	}
	before := len(frames)
	add(int(f.Port), f.Tag, f.Data, Frame{Out: f.Own})
	isCopy := len(frames) > before
	var v fdb.Verdict
	s.table.Classify(&fdb.Frame{Port: int(f.Port), Data: f.Data, Tag: f.Tag}, &v)
	for id := range f.Out.All {
		tag, data := v.Tag, f.Data
		if v.Untagged.Has(id) {
			tag = fdb.Tag{}
		}
		if f.Readdressed.Has(id) {
			data = slices.Clone(data)
			datapath.Readdress(data)
		}
		add(id, tag, data, Frame{Out: true, Copy: isCopy})
	}
	return frames
}
