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

	device  *fanDevice // nil until a fan is first needed
	count   int
	lastID  uint32
	refused time.Time
}

func newFanCache(d *Datapath) (*fanCache, error) {
	requests, err := ringbuf.NewReader(d.objects.Maps[kernelMapFansWanted])
	if err != nil {
		return nil, err
	}
	c := &fanCache{d: d, requests: requests, done: make(chan struct{})}
	go c.serve()
	return c, nil
}

func (c *fanCache) close() {
	_ = c.requests.Close() // only ends serve
	<-c.done
	c.reset()
}

func (c *fanCache) serve() {
	defer close(c.done)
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
	fan := &c.d.config.Fans[request.Slot]
	if fan.Id != 0 && uint64(fan.Generation) == request.Set.Generation {
		return nil // two CPUs have asked
	}
	c.remove(fan)
	set := request.Set
	set.Ports = c.d.fannable(set.Ports)
	ifindexes := c.d.ifindexes(set)
	if len(ifindexes) == 0 || c.count >= maxFans {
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
	c.count++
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

// sweep starts a new second of counting.
func (c *fanCache) sweep() {
	for i := range c.d.config.Fans {
		fan := &c.d.config.Fans[i]
		if atomic.LoadUint32(&fan.Frames) < fanBusy/4 {
			c.remove(fan)
		}
		atomic.StoreUint32(&fan.Frames, 0)
	}
}

func (c *fanCache) remove(fan *kernelFan) {
	id := atomic.SwapUint32(&fan.Id, 0)
	if id == 0 {
		return
	}
	c.count--
	if c.device.removeFilter(id) != nil { // somebody has changed the device
		c.reset()
	}
}

// reset removes the device with all its filters.
func (c *fanCache) reset() {
	if c.device == nil {
		return
	}
	for i := range c.d.config.Fans {
		atomic.StoreUint32(&c.d.config.Fans[i].Id, 0)
	}
	c.device.close()
	c.device, c.count = nil, 0
}
