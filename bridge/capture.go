package bridge

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/record"
	"snoopd/fdb"
)

// captureBatch bounds the recorded frames that a capture hands over at once. Their forwarded copies come on top.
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
	Copy   bool      `json:"copy"` // it is a forwarded copy of the last Frame that came in
	Length int       `json:"length"`
	Data   []byte    `json:"data"`
}

// Capture calls use with the frames in batches, and with how many were missed before each batch,
// until ctx ends or use fails. The first batch is empty, and says that the capture has begun.
func (s *Switch) Capture(ctx context.Context, c Capture, use func(frames []Frame, missed uint64) error) error {
	ports, err := s.capturedPorts(c)
	if err != nil {
		return err
	}
	if c.Past {
		return s.capturePast(c.Ports, use)
	}

	if !c.Data {
		queue, stop := s.recorder.Listen(record.Wants{})
		defer stop()
		return s.captureLive(ctx, queue, c.Ports, use)
	}

	queue, stop, err := s.openTap(tapUser{ports: ports, group: c.Group, withControl: true})
	if err != nil {
		return err
	}
	defer stop()
	return s.captureLive(ctx, queue, c.Ports, use)
}

// capturedPorts checks a Capture, and returns the present ports that it selects.
func (s *Switch) capturedPorts(c Capture) (fdb.PortSet, error) {
	ports, err := s.loop.Ports()
	if err != nil {
		return fdb.PortSet{}, err
	}

	if c.Past && c.Data {
		return fdb.PortSet{}, errors.New("only control messages are remembered; use --past or --data")
	}
	if c.Group.IsValid() {
		if err := CheckStream(0, c.Group); err != nil {
			return fdb.PortSet{}, err
		}
	}

	// The past may be that of a port which has been removed.
	for _, name := range c.Ports {
		if !c.Past && !IsPattern(name) && portsNamed(ports, name).Empty() {
			return fdb.PortSet{}, fmt.Errorf("%s is not a port of this switch; `snoopd ports` lists them", name)
		}
	}

	if len(c.Ports) == 0 {
		return fdb.AllPorts(), nil
	}
	return portsNamed(ports, c.Ports...), nil
}

// captureFunc is the function that Switch.Capture is given.
type captureFunc func(frames []Frame, missed uint64) error

func (s *Switch) capturePast(patterns []string, use captureFunc) error {
	if err := use(nil, 0); err != nil {
		return err
	}

	for batch := range slices.Chunk(s.recorder.Past(), captureBatch) {
		var frames []Frame
		for _, f := range batch {
			frames = s.appendFrames(frames, f, patterns)
		}

		if err := use(frames, 0); err != nil {
			return err
		}
	}
	return nil
}

func (s *Switch) captureLive(ctx context.Context, queue *record.Listener, patterns []string, use captureFunc) error {
	if err := use(nil, 0); err != nil {
		return err
	}

	for {
		select {
		case <-ctx.Done():
			return nil
		case <-s.quit:
			return ErrClosed
		case f := <-queue.C:
			frames := s.appendFrames(nil, f, patterns)
			for range min(len(queue.C), captureBatch) {
				frames = s.appendFrames(frames, <-queue.C, patterns)
			}

			if err := use(frames, queue.Missed.Swap(0)); err != nil {
				return err
			}
		}
	}
}

// appendFrames appends a recorded frame as it came in and as it left each port,
// for the ports that the patterns select. No pattern selects all.
func (s *Switch) appendFrames(frames []Frame, f record.Frame, patterns []string) []Frame {
	ingress, ingressSelected := s.selectedPort(int(f.Port), f.Time, patterns)
	if ingressSelected {
		frame := frameView(f, ingress)
		frame.Out = f.Own
		frames = append(frames, frame)
	}

	// The record does not say how each copy was tagged, but the table does.
	v := s.classify(f)

	for id := range f.Out.All {
		egress, selected := s.selectedPort(id, f.Time, patterns)
		if !selected {
			continue
		}

		frame := frameView(forwardedTo(id, f, &v), egress)
		frame.Out = true
		frame.Copy = ingressSelected
		frames = append(frames, frame)
	}
	return frames
}

// selectedPort returns the name of the port that had an ID at a time, and whether the patterns select it.
func (s *Switch) selectedPort(id int, at int64, patterns []string) (name string, selected bool) {
	name = s.recorder.NameAt(id, at)
	return name, name != "" && (len(patterns) == 0 || matchesAny(patterns, name))
}

// forwardedTo returns a frame with the tag and the destination that it had on an egress port.
func forwardedTo(id int, f record.Frame, v *fdb.Verdict) record.Frame {
	f.Tag = v.Tag
	if v.Untagged.Has(id) {
		f.Tag = fdb.Tag{}
	}

	if f.Readdressed.Has(id) {
		f.Data = slices.Clone(f.Data)
		datapath.Readdress(f.Data)
	}
	return f
}

func frameView(f record.Frame, port string) Frame {
	return Frame{
		Time:   time.Unix(0, f.Time),
		Port:   port,
		Length: int(f.Length) + f.Tag.Len(),
		Data:   afpacket.WithTag(f.Data, f.Tag),
	}
}
