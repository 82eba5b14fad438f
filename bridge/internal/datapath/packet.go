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

// tapSnapLength is how much of a frame a tap gets.
const tapSnapLength = 9216

// Packet is the Datapath in which the process itself moves every frame, over AF_PACKET.
type Packet struct {
	Deps
	table   *fdb.Table
	control controlPath
	started time.Time // the zero of the MAC table's clock

	watching atomic.Bool
	tap      atomic.Pointer[packetTap]
	readers  [fdb.MaxPorts]atomic.Pointer[dataReader] // by port number
}

// NewPacket returns the datapath, and the table that it decides from.
func NewPacket(deps Deps) (*Packet, *fdb.Table) {
	table := fdb.New(nil)
	return &Packet{
		Deps:    deps,
		table:   table,
		control: controlPath{Deps: deps, table: table},
		started: time.Now(),
	}, table
}

// Open implements Datapath. Control and data frames have a socket each, so that a flood of data cannot push reports out.
func (p *Packet) Open(iface *attach.Interface) (Endpoint, error) {
	index := iface.Link.Index
	s, err := openSockets(index, afpacket.Options{Protocol: unix.ETH_P_ALL, Filter: controlFilter})
	if err != nil {
		return nil, err
	}

	s.data, err = afpacket.Listen(index, afpacket.Options{Protocol: unix.ETH_P_ALL, Buffer: dataBuffer, Offloads: true})
	if err != nil {
		s.Close()
		return nil, err
	}
	return &packetEndpoint{sockets: s, packet: p, iface: iface}, nil
}

// packetEndpoint is the Endpoint of a Packet.
type packetEndpoint struct {
	*sockets
	packet *Packet
	iface  *attach.Interface
}

func (e *packetEndpoint) Attach() error {
	if err := e.iface.Clear(); err != nil {
		return fmt.Errorf("port %s: remove what an earlier snoopd left: %w", e.iface.Link.Name, err)
	}

	e.iface.BlockLocalStack()
	return nil
}

func (e *packetEndpoint) Repair(c attach.Condition) error {
	if !c.SysctlChanged {
		return nil
	}
	return e.iface.RepairSysctls()
}

func (e *packetEndpoint) Plug(b Binding) error {
	reader := &dataReader{Binding: b, streams: map[fdb.GroupKey]fdb.Traffic{}}
	e.packet.readers[b.Port].Store(reader)
	e.packet.control.plug(b, e.sockets)

	e.readers.Go(func() {
		e.data.Serve(&b.Stats.Unreadable, func(batch *afpacket.Batch) bool { return e.packet.forward(reader, batch) })
	})
	return nil
}

func (e *packetEndpoint) Unplug(port int) error {
	e.packet.readers[port].Store(nil)
	e.packet.control.unplug(port)
	return nil
}

// dataReader is the state of the goroutine that reads one port's data frames. It shares its locks with no other port.
type dataReader struct {
	Binding
	backlog afpacket.Backlog

	mu      sync.Mutex
	streams map[fdb.GroupKey]fdb.Traffic // counted under Watch
}

// forward switches one batch from one port. It reports whether the backlog has kept the batch.
func (p *Packet) forward(from *dataReader, batch *afpacket.Batch) (kept bool) {
	if p.readers[from.Port].Load() != from {
		return false // the port was unplugged, and its number may be another port's
	}

	now := time.Since(p.started)
	watching := p.watching.Load()
	tap := p.tap.Load()

	var counters fdb.Counters
	var v fdb.Verdict
	slots := batch.Slots()
	for i := range slots {
		f := &slots[i]
		f.Port = from.Port
		length := uint64(len(f.Data) + f.Tag.Len())
		counters.RxFrames++
		counters.RxBytes += length
		if f.Truncated {
			from.Stats.Unreadable.Add(1)
			continue
		}

		p.table.Decide(&f.Frame, now, &v)
		if v.Limited {
			p.table.Police(from.Port, now, &v)
		}

		if v.Drop != fdb.NotDropped {
			*counters.Dropped(v.Drop)++
		}
		if v.NotLearned {
			counters.NotLearned++
		}
		if v.Moved {
			p.Moves.Add(fdb.Move{Port: from.Port, VLAN: v.VLAN})
		}
		if watching && v.Class == fdb.Stream {
			from.countStream(v.Stream, f, length)
		}
		if tap != nil {
			tap.offer(&f.Frame, &v)
		}

		p.Outlets.CountTooBig(v.TooBig)
		batch.Queue(i, &v)
	}

	from.Stats.Add(&counters)
	return from.backlog.Flush(batch, p.Outlets)
}

func (r *dataReader) countStream(key fdb.GroupKey, f *afpacket.Slot, bytes uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()

	t, known := r.streams[key]
	if !known && len(r.streams) >= fdb.MaxWatched {
		return
	}

	size := f.Size()
	if !known {
		t = fdb.Traffic{Key: key, Port: r.Port, Smallest: size}
	}
	t.Packets += f.Segments()
	t.Bytes += bytes
	t.Smallest = min(t.Smallest, size)
	t.Largest = max(t.Largest, size)
	r.streams[key] = t
}

// SweepStations implements Readout.
func (p *Packet) SweepStations(remove func(fdb.Station) bool) error {
	p.table.Sweep(time.Since(p.started), remove)
	return nil
}

// StormDrops implements Readout.
func (p *Packet) StormDrops(port int) uint64 {
	if out := p.Outlets[port].Load(); out != nil {
		return out.Stats.Counters().Storm
	}
	return 0
}

// Watch implements Readout.
func (p *Packet) Watch(on bool) { p.watching.Store(on) }

// SweepTraffic implements Readout.
func (p *Packet) SweepTraffic(remove func(fdb.Traffic) bool) error {
	for port := range p.readers {
		r := p.readers[port].Load()
		if r == nil {
			continue
		}

		r.mu.Lock()
		maps.DeleteFunc(r.streams, func(_ fdb.GroupKey, row fdb.Traffic) bool { return remove(row) })
		r.mu.Unlock()
	}
	return nil
}

// Tap implements Readout.
func (p *Packet) Tap(ports fdb.PortSet, group netip.Addr) error {
	p.tap.Store(&packetTap{ports: ports, group: group, to: p.Recorder})
	return nil
}

// Untap implements Readout.
func (p *Packet) Untap() { p.tap.Store(nil) }

// packetTap selects data frames for a capture, as bpf.Tap does in the kernel.
type packetTap struct {
	ports fdb.PortSet
	group netip.Addr // not valid for all frames
	to    *record.Recorder
}

func (t *packetTap) offer(f *fdb.Frame, v *fdb.Verdict) {
	if !t.selects(f, v) {
		return
	}

	r := RecordOf(f, v.Ports, time.Now())
	r.Data = r.Data[:min(len(r.Data), tapSnapLength)]
	t.to.Data(r)
}

func (t *packetTap) selects(f *fdb.Frame, v *fdb.Verdict) bool {
	if v.Class >= fdb.Control { // the control path records these
		return false
	}

	group, _ := v.Stream.Addrs()
	isOfGroup := v.Class == fdb.Stream && group == t.group
	if t.group.IsValid() && !isOfGroup {
		return false
	}

	inAndOut := v.Ports.With(f.Port, true)
	return !t.ports.And(inAndOut).Empty()
}
