package bpf

import (
	"sync/atomic"

	"snoopd/fdb"
)

// MarkToBox is the mark for a frame that the daemon sends through the bridge device to this machine's own stack.
// It is MARK_TO_LOCAL in bridged.h.
const MarkToBox = 0xd59d2000

// markReinject is MARK_REINJECT in bridged.h.
const markReinject = 0xd59d3000

// LoadBridged loads the programs for a Linux bridge and its members. They end with the process.
func LoadBridged() (*Datapath, error) {
	spec, err := specWithout(kernelProgSnoopdTc)
	if err != nil {
		return nil, err
	}

	d, err := load(spec, "")
	if err != nil {
		return nil, err
	}

	const longPast = 1 // so the programs filter nothing until the first FloodAfter
	d.config.Bridged = flag(true)
	d.config.Deadline = longPast
	return d, nil
}

// Bridge is how the programs work with a Linux bridge.
type Bridge struct {
	Index int // of the bridge device
	// Prunes has the bridge flood the streams, and the egress programs drop the copies that are not wanted.
	// Otherwise the ingress program forwards the streams itself.
	Prunes bool
	// HasStrangers says that the bridge has unmanaged members, which may want a stream that none of snoopd's ports wants.
	// It needs Prunes.
	HasStrangers bool
	TPID         uint16 // of the tags that the bridge filters by
}

// SetBridge tells the programs how to work with the bridge. Each frame is handled wholly in the old mode or in the new,
// so none is lost or doubled.
func (d *Datapath) SetBridge(b Bridge) {
	c := d.config
	atomic.StoreUint32(&c.BridgeIfindex, uint32(b.Index))
	c.BridgeTpid = b.TPID
	c.HasUnmanaged = flag(b.HasStrangers)
	c.Prunes = flag(b.Prunes)
	d.invalidateVerdicts()
}

// UpMark returns the mark with which an interface's punted control frames arrive on the bridge device.
func UpMark(ifindex int) uint32 { return ^uint32(ifindex) }

// Ticket fills in a reinjection slot, and returns the mark that names it. A control frame that is sent through the bridge
// device with that mark enters the bridge as from the interface, and leaves only by the given ports. Any goroutine may call it.
func (d *Datapath) Ticket(ifindex int, to fdb.PortSet) uint32 {
	slot := d.reinjections.Add(1) % uint32(len(d.config.Reinjections))

	reinjection := &d.config.Reinjections[slot]
	storeSet(&reinjection.Ports, to)
	atomic.StoreUint32(&reinjection.Ifindex, uint32(ifindex))
	return markReinject | slot
}

// TakePassed returns, for each stream, the ports that the bridge and its firewall have let it reach since the last call.
// The programs record that only while Watch is on.
func (d *Datapath) TakePassed() (map[fdb.GroupKey]fdb.PortSet, error) {
	passed := map[fdb.GroupKey]fdb.PortSet{}
	err := sweepMap(d.objects.Maps[kernelMapPassed], func(stream kernelStreamKey, ports kernelPortSet) bool {
		passed[stream.groupKey()] = ports.Words
		return true
	})
	return passed, err
}
