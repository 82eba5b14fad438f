package datapath

import (
	"bytes"
	"sync"
	"time"

	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/record"
	"snoopd/fdb"
)

// controlPath is what a switch of its own does with control frames: it reads them, has them handled, and sends them on.
type controlPath struct {
	Deps
	table   *fdb.Table
	wrapped bool // the kernel's programs punt each frame inside an extra VLAN tag

}

// plug lets frames be sent out of the port, and starts the reader of its control frames.
func (c *controlPath) plug(b Binding, s *sockets) {
	c.Outlets[b.Port].Store(&afpacket.Outlet{Sender: s.sender, Stats: b.Stats})

	s.readers.Go(func() {
		s.control.Serve(&b.Stats.Unreadable, func(batch *afpacket.Batch) (kept bool) {
			c.serve(b, batch)
			return false
		})
	})
}

func (c *controlPath) unplug(port int) { c.Outlets[port].Store(nil) }

// controlBatch is the working memory for one batch of control frames.
type controlBatch struct {
	frames      [afpacket.BatchSize]fdb.Frame
	verdicts    [afpacket.BatchSize]fdb.Verdict
	flooded     [afpacket.BatchSize]fdb.PortSet // where the data path has already sent a frame of class fdb.Notice
	readdressed [afpacket.BatchSize]fdb.PortSet
}

// controlBatches is a pool, so that an idle port holds none.
var controlBatches = sync.Pool{New: func() any { return new(controlBatch) }}

// serve takes one batch from classification to sending.
func (c *controlPath) serve(from Binding, batch *afpacket.Batch) {
	work := controlBatches.Get().(*controlBatch)
	defer controlBatches.Put(work)

	slots := batch.Slots()
	for i := range slots {
		f := &slots[i].Frame
		f.Port = from.Port
		if c.wrapped {
			unwrap(f)
		}

		c.table.Classify(f, &work.verdicts[i])
		work.frames[i] = *f
		work.flooded[i] = work.verdicts[i].Ports
	}

	arrival := time.Now()
	n := len(slots)
	from.Handle(work.frames[:n], work.verdicts[:n], work.readdressed[:n])

	settings := c.table.Settings()
	for i := range slots {
		f := &slots[i].Frame
		v := &work.verdicts[i]
		if v.Class == fdb.Notice && IsWorthRecording(f) {
			c.Recorder.Control(RecordOf(f, work.flooded[i], arrival))
		}
		if v.Class != fdb.Control {
			continue
		}

		settings.Fit(f, v)
		recorded := RecordOf(f, v.Ports, arrival)
		recorded.Readdressed = work.readdressed[i].And(v.Ports)
		c.Recorder.Control(recorded)

		c.Outlets.CountTooBig(v.TooBig)
		c.sendOn(batch, i, v, recorded.Readdressed)
	}
	batch.Flush(c.Outlets)
}

// unwrap removes the extra VLAN tag in which the tc program punts a frame.
func unwrap(f *fdb.Frame) {
	data, _ := fdb.Untag(f.Data)
	f.Data, f.Tag = fdb.Untag(data)
}

// sendOn queues a batch's frame i for the ports of its verdict, of which some may get it readdressed.
func (c *controlPath) sendOn(batch *afpacket.Batch, i int, v *fdb.Verdict, readdressed fdb.PortSet) {
	f := &batch.Slots()[i].Frame
	sendTo := func(ports fdb.PortSet) {
		v.Ports = ports
		batch.Queue(i, v)
	}

	unchanged := v.Ports.AndNot(readdressed)
	sendTo(unchanged)
	if readdressed.Empty() {
		return
	}

	if !unchanged.Empty() {
		batch.Flush(c.Outlets) // the queue points into the frame, which Readdress changes
	}
	Readdress(f.Data)
	sendTo(readdressed)
}

// bpduPrefix starts the destination address of a spanning tree's BPDU.
var bpduPrefix = []byte{0x01, 0x80, 0xc2}

// IsWorthRecording leaves out the BPDUs that announce no topology change, which come every two seconds.
func IsWorthRecording(f *fdb.Frame) bool {
	return !bytes.HasPrefix(f.Data, bpduPrefix) || f.IsTopologyChange()
}

// RecordOf returns the record of a frame that came in, and went out of some ports.
func RecordOf(f *fdb.Frame, out fdb.PortSet, at time.Time) record.Frame {
	head := record.Head{
		Time:   at.UnixNano(),
		Out:    out,
		Port:   int32(f.Port),
		Length: int32(len(f.Data)),
		Tag:    f.Tag,
	}
	return record.Frame{Head: head, Data: f.Data}
}
