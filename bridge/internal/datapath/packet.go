package datapath

import (
	"fmt"
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/record"
	"snoopd/fdb"
)

// Packet is the Datapath in which the process itself moves every frame, over AF_PACKET.
type Packet struct {
	Shared
	table    *fdb.Table
	control  controlPath
	started  time.Time // the MAC table's clock runs from then
	watching atomic.Bool
	tap      atomic.Pointer[packetTap]
	ports    [fdb.MaxPorts]atomic.Pointer[packetPort]
}

// packetPort is the state of one port's reader. Its locks are shared with no other port.
type packetPort struct {
	Binding
	backlog afpacket.Backlog

	mu      sync.Mutex
	streams map[fdb.GroupKey]fdb.Traffic
}

// NewPacket returns the datapath, and the table that it decides from.
func NewPacket(shared Shared) (*Packet, *fdb.Table) {
	table := fdb.New(nil)
	control := controlPath{Shared: shared, table: table}
	return &Packet{Shared: shared, table: table, control: control, started: time.Now()}, table
}

// Open implements Ports. There are two queues, so that a surfeit of data cannot push reports out.
func (p *Packet) Open(h *attach.Held) (*Wire, error) {
	w, err := openWire(h.Link.Index, h.Link.Index, afpacket.Options{Protocol: unix.ETH_P_ALL, Filter: controlFilter})
	if err != nil {
		return nil, err
	}
	w.data, err = afpacket.Listen(h.Link.Index, afpacket.Options{Protocol: unix.ETH_P_ALL, Buffer: dataBuffer, Offloads: true})
	if err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

// Attach implements Ports.
func (p *Packet) Attach(h *attach.Held, layer Layer) error {
	if layer != Base {
		return fmt.Errorf("port %s: the packet datapath has no XDP", h.Link.Name)
	}
	if err := h.Clear(); err != nil {
		return fmt.Errorf("port %s: remove what an earlier snoopd left: %w", h.Link.Name, err)
	}
	if err := h.Mute(); err != nil {
		h.Troubles = append(h.Troubles, "the box's own stack may still answer on this port: "+err.Error())
	}
	return nil
}

// Mend implements Ports.
func (p *Packet) Mend(h *attach.Held, c attach.Condition) error {
	if !c.Unmuted {
		return nil
	}
	return h.MuteAgain()
}

// Plug implements Ports.
func (p *Packet) Plug(b Binding) error {
	port := &packetPort{Binding: b, streams: map[fdb.GroupKey]fdb.Traffic{}}
	p.ports[b.Port].Store(port)
	p.control.plug(b)
	b.Wire.readers.Go(func() {
		b.Wire.data.Serve(&b.Stats.Unreadable, func(batch *afpacket.Batch) bool { return p.forward(port, batch) })
	})
	return nil
}

// Unplug implements Ports.
func (p *Packet) Unplug(port int) error {
	p.ports[port].Store(nil)
	p.control.unplug(port)
	return nil
}

// forward switches one batch from one port.
func (p *Packet) forward(from *packetPort, batch *afpacket.Batch) (kept bool) {
	if p.ports[from.Port].Load() != from {
		return false // its number may be another port's by now
	}
	var c fdb.Counters
	var v fdb.Verdict
	now, watching, tap, slots := time.Since(p.started), p.watching.Load(), p.tap.Load(), batch.Slots()
	for i := range slots {
		f := &slots[i]
		f.Port = from.Port
		length := uint64(len(f.Data) + f.Tag.Len())
		c.RxFrames++
		c.RxBytes += length
		if f.Truncated {
			from.Stats.Unreadable.Add(1)
			continue
		}
		p.table.Decide(&f.Frame, now, &v)
		if v.Limited {
			p.table.Police(from.Port, now, &v)
		}
		if v.Drop != fdb.NotDropped {
			*c.Dropped(v.Drop)++
		}
		if v.NotLearned {
			c.NotLearned++
		}
		if v.Moved {
			p.Moves.add(fdb.Move{Port: from.Port, VLAN: v.VLAN})
		}
		if watching && v.Class == fdb.Stream {
			from.count(v.Stream, f, length)
		}
		if tap != nil {
			tap.offer(&f.Frame, &v)
		}
		p.Outlets.CountTooBig(v.TooBig)
		batch.Queue(i, &v)
	}
	from.Stats.Add(&c)
	return from.backlog.Flush(batch, p.Outlets)
}

func (p *packetPort) count(key fdb.GroupKey, f *afpacket.Slot, bytes uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	t, known := p.streams[key]
	if !known && len(p.streams) >= fdb.MaxWatched {
		return
	}
	size := f.Size()
	if !known {
		t = fdb.Traffic{Key: key, Port: p.Port, Smallest: size}
	}
	t.Packets, t.Bytes, t.Smallest, t.Largest = t.Packets+f.Segments(), t.Bytes+bytes, min(t.Smallest, size), max(t.Largest, size)
	p.streams[key] = t
}

// Steer implements Ports. There is only one way here.
func (*Packet) Steer(Steering) {}

// Counters implements Ports. All is in the Bindings' Stats.
func (*Packet) Counters() (*[fdb.MaxPorts]fdb.Counters, error) {
	return new([fdb.MaxPorts]fdb.Counters), nil
}

// XDPFailures implements Ports.
func (*Packet) XDPFailures() (*[fdb.MaxPorts]uint64, error) { return new([fdb.MaxPorts]uint64), nil }

// SweepStations implements Readout.
func (p *Packet) SweepStations(remove func(fdb.Station) bool) error {
	p.table.Sweep(time.Since(p.started), remove)
	return nil
}

// Watch implements Readout.
func (p *Packet) Watch(on bool) { p.watching.Store(on) }

// SweepTraffic implements Readout.
func (p *Packet) SweepTraffic(remove func(fdb.Traffic) bool) error {
	for i := range p.ports {
		if port := p.ports[i].Load(); port != nil {
			port.mu.Lock()
			maps.DeleteFunc(port.streams, func(_ fdb.GroupKey, row fdb.Traffic) bool { return remove(row) })
			port.mu.Unlock()
		}
	}
	return nil
}

// KernelMemory implements Readout.
func (*Packet) KernelMemory() uint64 { return 0 }

// packetTap is bpf.Tap in Go.
type packetTap struct {
	ports fdb.PortSet
	group netip.Addr
	to    *record.Listener
}

// Tap implements Readout.
func (p *Packet) Tap(ports fdb.PortSet, group netip.Addr, to *record.Listener) (stop func(), _ error) {
	p.tap.Store(&packetTap{ports: ports, group: group, to: to})
	return func() { p.tap.Store(nil) }, nil
}

func (t *packetTap) offer(f *fdb.Frame, v *fdb.Verdict) {
	const snapLength = 9216
	group, _ := v.Stream.Addrs()
	if v.Class >= fdb.Control || t.group.IsValid() && (v.Class != fdb.Stream || group != t.group) {
		return
	}
	if !t.ports.And(v.Ports.With(f.Port, true)).Empty() {
		r := recordOf(f, v.Ports, time.Now())
		r.Data = r.Data[:min(len(r.Data), snapLength)]
		t.to.Offer(r)
	}
}

// Close has nothing to do once the wires are closed.
func (*Packet) Close() {}
