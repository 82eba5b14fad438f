package datapath

import (
	"sync"
	"time"

	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/record"
	"snoopd/fdb"
)

const (
	controlBuffer = 32 << 20 // 65,536 one-record reports at once
	dataBuffer    = 8 << 20
)

// Wire is the sockets of one interface, and their readers.
type Wire struct {
	ifindex int
	control *afpacket.Receiver
	data    *afpacket.Receiver // on the packet datapath alone
	sender  *afpacket.Sender
	readers sync.WaitGroup
}

// openWire opens the sockets of an interface whose control frames arrive on another, or on itself.
func openWire(ifindex, arrival int, control afpacket.Options) (*Wire, error) {
	sender, err := afpacket.Dial(ifindex)
	if err != nil {
		return nil, err
	}
	control.Buffer = controlBuffer
	receiver, err := afpacket.Listen(arrival, control)
	if err != nil {
		sender.Close()
		return nil, err
	}
	return &Wire{ifindex: ifindex, control: receiver, sender: sender}, nil
}

// Close takes an RCU grace period for each socket, so they go together.
func (w *Wire) Close() {
	w.readers.Go(w.control.Close)
	w.readers.Go(w.data.Close)
	w.sender.Close()
	w.readers.Wait()
}

// CollectOverruns adds the frames that its sockets had no room for.
func (w *Wire) CollectOverruns(stats *afpacket.Stats) {
	stats.ControlOverruns.Add(w.control.Overruns())
	stats.Overruns.Add(w.data.Overruns())
}

// controlPath is what every datapath does with control frames.
type controlPath struct {
	Shared
	table   *fdb.Table
	wrapped bool // the kernel's programs deliver each frame inside an extra VLAN tag
	// relay, if not nil, is offered each judged frame, and reports whether it saw to the sending.
	relay func(*Binding, *fdb.Frame, *fdb.Verdict) bool
}

func (c *controlPath) plug(b Binding) {
	c.Outlets[b.Port].Store(&afpacket.Outlet{Sender: b.Wire.sender, Stats: b.Stats})
	b.Wire.readers.Go(func() {
		b.Wire.control.Serve(&b.Stats.Unreadable, func(batch *afpacket.Batch) bool {
			c.serve(&b, batch)
			return false
		})
	})
}

func (c *controlPath) unplug(port int) { c.Outlets[port].Store(nil) }

// docket is a batch on its way to the judge. They are pooled, so that idle ports hold none.
type docket struct {
	frames   [afpacket.BatchSize]fdb.Frame
	verdicts [afpacket.BatchSize]fdb.Verdict
	floods   [afpacket.BatchSize]fdb.PortSet // where a notice has gone already

	readdressed [afpacket.BatchSize]fdb.PortSet
}

var dockets = sync.Pool{New: func() any { return new(docket) }}

func (c *controlPath) serve(b *Binding, batch *afpacket.Batch) {
	d, slots := dockets.Get().(*docket), batch.Slots()
	defer dockets.Put(d)
	for i := range slots {
		f := &slots[i].Frame
		f.Port = b.Port
		if c.wrapped {
			unwrap(f)
		}
		c.table.Classify(f, &d.verdicts[i])
		d.frames[i], d.floods[i] = *f, d.verdicts[i].Ports
	}
	arrival := time.Now()
	b.Judge(d.frames[:len(slots)], d.verdicts[:len(slots)], d.readdressed[:len(slots)])
	settings := c.table.Settings()
	for i := range slots {
		f, v := &slots[i].Frame, &d.verdicts[i]
		if v.Class == fdb.Notice && isWorthKeeping(f) {
			c.Recorder.Control(recordOf(f, d.floods[i], arrival))
		}
		if v.Class != fdb.Control {
			continue
		}
		settings.Fit(f, v)
		kept := recordOf(f, v.Ports, arrival)
		kept.Readdressed = d.readdressed[i].And(v.Ports)
		c.Recorder.Control(kept)
		c.Outlets.CountTooBig(v.TooBig)
		c.passOn(b, batch, i, v, kept.Readdressed)
	}
	batch.Flush(c.Outlets)
}

// passOn sends or queues a batch's frame i for the ports of its verdict, of which some may get it readdressed.
func (c *controlPath) passOn(b *Binding, batch *afpacket.Batch, i int, v *fdb.Verdict, readdressed fdb.PortSet) {
	f := &batch.Slots()[i].Frame
	sendTo := func(ports fdb.PortSet) {
		v.Ports = ports
		if c.relay == nil || !c.relay(b, f, v) {
			batch.Queue(i, v)
		}
	}
	unchanged := v.Ports.AndNot(readdressed)
	sendTo(unchanged)
	if readdressed.Empty() {
		return
	}
	if !unchanged.Empty() {
		batch.Flush(c.Outlets) // what is queued is the frame's own memory
	}
	Readdress(f.Data)
	sendTo(readdressed)
}

// isWorthKeeping leaves out the BPDUs that announce no change, which come every two seconds.
func isWorthKeeping(f *fdb.Frame) bool {
	isBPDU := [3]byte(f.Data) == [3]byte{0x01, 0x80, 0xc2}
	return !isBPDU || f.IsTopologyChange()
}

func recordOf(f *fdb.Frame, out fdb.PortSet, at time.Time) record.Frame {
	head := record.Head{Time: at.UnixNano(), Out: out, Port: int32(f.Port), Length: int32(len(f.Data)), Tag: f.Tag}
	return record.Frame{Head: head, Data: f.Data}
}
