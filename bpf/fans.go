package bpf

import (
	"errors"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"

	"snoopd/fdb"
)

const (
	// As in fan.h.
	fanMaxPorts = 32
	fanBusy     = 500
	fanSlots    = len(kernelConfig{}.Fans)

	// The filters are tried one after another, so many more would cost what they save.
	maxFans = 32
	// fanRetry is the wait after the kernel has refused a device or a filter.
	fanRetry = 10 * time.Second
)

// fanCache makes the fans that tc asks for, and removes those that are no longer busy. See fan.h.
// Nothing waits for it, and whatever fails here costs only speed.
type fanCache struct {
	d        *Datapath
	requests *ringbuf.Reader
	done     chan struct{}

	device  *fanDevice           // nil until a fan is needed
	filters map[uint64]fanFilter // by slot
	lastID  uint32
	refused time.Time
}

type fanFilter struct {
	id        uint32
	withdrawn bool // it goes at the next sweep, when no frame can still be on its way there
}

func newFanCache(d *Datapath) (*fanCache, error) {
	requests, err := ringbuf.NewReader(d.objects.Maps[kernelMapFansWanted])
	if err != nil {
		return nil, err
	}
	c := &fanCache{d: d, requests: requests, done: make(chan struct{}), filters: map[uint64]fanFilter{}}
	go c.serve()
	return c, nil
}

func (c *fanCache) close() {
	_ = c.requests.Close() // only ends serve
	<-c.done
}

func (c *fanCache) serve() {
	defer close(c.done)
	defer c.reset()
	var record ringbuf.Record
	for due := time.Now(); ; {
		if !time.Now().Before(due) {
			c.sweep()
			due = time.Now().Add(time.Second)
			c.requests.SetDeadline(due)
		}
		switch err := c.requests.ReadInto(&record); {
		case errors.Is(err, os.ErrDeadlineExceeded):
		case err != nil:
			return
		case time.Since(c.refused) < fanRetry:
		case c.add((*kernelFanRequest)(unsafe.Pointer(unsafe.SliceData(record.RawSample)))) != nil:
			c.reset()
			c.refused = time.Now()
		}
	}
}

func (c *fanCache) add(request *kernelFanRequest) (err error) {
	if _, taken := c.filters[request.Slot]; taken || len(c.filters) >= maxFans {
		return nil
	}
	set := request.Set
	set.Ports = c.d.fannable(set.Ports)
	ifindexes := c.d.ifindexes(set)
	if len(ifindexes) == 0 {
		return nil
	}
	if c.device == nil {
		c.device, err = newFanDevice()
		if err != nil {
			return err
		}
		atomic.StoreUint32(&c.d.config.FanDevice, uint32(c.device.index))
	}
	c.lastID++
	if err := c.device.addFilter(c.lastID, ifindexes); err != nil {
		return err
	}
	c.filters[request.Slot] = fanFilter{id: c.lastID}

	if err := c.d.tally.assign(uint32(request.Slot), set.Ports); err != nil {
		return err
	}
	fan := &c.d.config.Fans[request.Slot]
	fan.Ports, fan.Generation = set.Ports, uint32(set.Generation)
	atomic.StoreUint32(&fan.Frames, fanBusy) // so that it lasts a whole second
	atomic.StoreUint32(&fan.Id, c.lastID)
	return nil
}

// fannable returns as many of the ports as one fan can serve. The box's frames go the other way, so its port is not one.
func (d *Datapath) fannable(ports fdb.PortSet) (some fdb.PortSet) {
	d.interfaces.Lock()
	defer d.interfaces.Unlock()
	for port := range ports.All {
		ifindex := d.config.Ports[port].Ifindex
		if ifindex != 0 && ifindex != atomic.LoadUint32(&d.config.Bridge) && some.Len() < fanMaxPorts {
			some = some.With(port, true)
		}
	}
	return some
}

// sweep withdraws the fans that were not busy, or failed, and starts a new second of counting.
func (c *fanCache) sweep() {
	for slot, filter := range c.filters {
		switch fan := &c.d.config.Fans[slot]; {
		case filter.withdrawn:
			delete(c.filters, slot)
			if c.device.removeFilter(filter.id) != nil { // somebody has changed the device
				c.reset()
			}
		case atomic.LoadUint32(&fan.Frames) < fanBusy/4, atomic.LoadUint32(&fan.Id) == 0:
			atomic.StoreUint32(&fan.Id, 0)
			c.filters[slot] = fanFilter{id: filter.id, withdrawn: true}
		}
	}
	for slot := range fanSlots {
		atomic.StoreUint32(&c.d.config.Fans[slot].Frames, 0)
	}
}

// reset removes the device with all its filters. The kernel first lets the frames on their way there pass.
func (c *fanCache) reset() {
	if c.device == nil {
		return
	}
	for slot := range c.filters {
		atomic.StoreUint32(&c.d.config.Fans[slot].Id, 0)
	}
	c.device.close()
	c.device = nil
	clear(c.filters)
}
