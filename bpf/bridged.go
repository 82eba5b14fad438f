package bpf

import (
	"net/netip"
	"sync/atomic"
	"time"

	"snoopd/fdb"
)

// MarkToBox on a frame that is sent through the bridge device has it arrive there instead. See bridged.h.
const MarkToBox = 0xd59d2000

const markReplay = 0xd59d3000

// LoadBridged loads the programs for a Linux bridge and its members. They end with the process.
func LoadBridged() (*Datapath, error) {
	spec, err := loadKernel()
	if err != nil {
		return nil, err
	}
	leaveOut(spec, kernelProgSnoopdTc)
	d, err := load(spec, "")
	if err == nil {
		d.config.Bridged, d.config.Deadline = 1, 1 // long past, until FloodAfter
	}
	return d, err
}

// Bridge is how the programs work with a Linux bridge.
type Bridge struct {
	Index int
	// Prunes has the bridge flood the streams, and the egress programs drop those that are not wanted.
	// Otherwise the ingress program carries them.
	Prunes bool
	// HasStrangers says that some members are no ports, so that a stream which no port wants may still be.
	// It needs Prunes.
	HasStrangers bool
	TPID         uint16 // of the tags that it filters by
}

// SetBridge changes that for each frame at one moment, so none is lost or doubled.
func (d *Datapath) SetBridge(b Bridge) {
	c := d.config
	atomic.StoreUint32(&c.Bridge, uint32(b.Index))
	c.BridgeTpid, c.HasStrangers, c.Prunes = b.TPID, flag(b.HasStrangers), flag(b.Prunes)
	d.changed()
}

// UpMark returns the mark with which an interface's control frames arrive on the bridge device.
func UpMark(ifindex int) uint32 { return ^uint32(ifindex) }

// Ticket returns the mark for a control frame that is sent through the bridge device. The bridge
// then gets it as from that interface, and it leaves only by those ports. Any goroutine may call it.
func (d *Datapath) Ticket(ifindex int, to fdb.PortSet) uint32 {
	number := d.tickets.Add(1) % uint32(len(d.config.Tickets))
	ticket := &d.config.Tickets[number]
	storeSet(&ticket.Ports, to)
	atomic.StoreUint32(&ticket.Ifindex, uint32(ifindex))
	return markReplay | number
}

// Trace names a stream to follow through the bridge.
type Trace struct {
	Group, Source netip.Addr // the source is optional
	VLAN          uint16
	AnyVLAN       bool
	From          fdb.PortSet
}

// Trace returns the ports that a pruned stream was meant for in this time, and those of them that
// the bridge passed it to. It is for one goroutine at a time.
func (d *Datapath) Trace(stream Trace, wait time.Duration) (offered, passed fdb.PortSet) {
	const inFlight = 20 * time.Millisecond
	t, key := &d.config.Trace, fdb.KeyOf(stream.VLAN, stream.Group, stream.Source)
	t.Stream = kernelStreamKey{
		Family: uint16(key.Family),
		Key:    kernelKey6{Vlan: key.VLAN, HasSource: uint16(flag(key.HasSource)), Group: words(key.Group), Source: words(key.Source)},
	}
	t.HasVlan, t.From = uint32(flag(!stream.AnyVLAN)), stream.From
	t.Offered, t.Passed = fdb.PortSet{}, fdb.PortSet{}
	atomic.StoreUint32(&t.On, 1)
	time.Sleep(wait)
	atomic.StoreUint32(&t.On, 0)
	time.Sleep(inFlight)
	return t.Offered, fdb.PortSet(t.Passed).And(t.Offered)
}
