package bpf

import (
	"sync/atomic"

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

// TakePassed returns the ports that the bridge has let each stream get to since the last call, under Watch.
func (d *Datapath) TakePassed() (map[fdb.GroupKey]fdb.PortSet, error) {
	passed := map[fdb.GroupKey]fdb.PortSet{}
	err := sweep(d.objects.Maps[kernelMapPassed], func(k kernelStreamKey, set kernelPortSet) bool {
		passed[k.groupKey()] = set.Words
		return true
	})
	return passed, err
}
