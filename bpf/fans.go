package bpf

import (
	"errors"
	"os"
	"slices"
	"sync"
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

	// maxFans is as many devices as `ip link` should have to show.
	maxFans = 32
	// spareTime is how long a device waits for another fan. Others on the box hear of each that comes and goes.
	spareTime = 10 * time.Second
	// fanRetry is the wait after the kernel has refused a device or a filter.
	fanRetry = 10 * time.Second
)

// fanCache makes the fans that tc asks for, and removes those that are no longer busy. See fan.h.
// Nothing waits for it, and whatever fails here costs only speed.
type fanCache struct {
	d        *Datapath
	requests *ringbuf.Reader
	done     chan struct{}

	fans    map[uint64]madeFan // by slot
	spares  []spareDevice      // the oldest first
	closing sync.WaitGroup     // each device takes the kernel some grace periods
	refused time.Time
}

type madeFan struct {
	device    *fanDevice
	withdrawn bool // it goes at the next sweep, when no frame can still be on its way there
}

type spareDevice struct {
	device *fanDevice
	since  time.Time
}

func newFanCache(d *Datapath) (*fanCache, error) {
	requests, err := ringbuf.NewReader(d.objects.Maps[kernelMapFansWanted])
	if err != nil {
		return nil, err
	}
	c := &fanCache{d: d, requests: requests, done: make(chan struct{}), fans: map[uint64]madeFan{}}
	go c.serve()
	return c, nil
}

// close must follow the daemon's signing off, which takes the programs off the fans.
func (c *fanCache) close() {
	_ = c.requests.Close() // only ends serve
	<-c.done
	for _, fan := range c.fans {
		c.closing.Go(fan.device.close)
	}
	for _, spare := range c.spares {
		c.closing.Go(spare.device.close)
	}
	c.closing.Wait()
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
			c.refused = time.Now()
		}
	}
}

func (c *fanCache) add(request *kernelFanRequest) error {
	if _, taken := c.fans[request.Slot]; taken || len(c.fans) >= maxFans {
		return nil
	}
	set := request.Set
	set.Ports = c.d.fannable(set.Ports)
	ifindexes := c.d.ifindexes(set)
	if len(ifindexes) == 0 {
		return nil
	}
	if err := c.d.tally.assign(uint32(request.Slot), set.Ports); err != nil {
		return err
	}
	device, err := c.deviceFor(ifindexes)
	if err != nil {
		return err
	}
	c.fans[request.Slot] = madeFan{device: device}
	fan := &c.d.config.Fans[request.Slot]
	fan.Ports, fan.Generation = set.Ports, uint32(set.Generation)
	atomic.StoreUint32(&fan.Frames, fanBusy) // so that it lasts a whole second
	atomic.StoreUint32(&fan.Device, uint32(device.index))
	return nil
}

// deviceFor returns a device that copies to the interfaces.
func (c *fanCache) deviceFor(ifindexes []uint32) (*fanDevice, error) {
	if last := len(c.spares) - 1; last >= 0 {
		device := c.spares[last].device
		c.spares = c.spares[:last]
		if device.copyTo(ifindexes) == nil {
			return device, nil
		}
		c.closing.Go(device.close) // somebody may have changed it
	}
	device, err := newFanDevice()
	if err != nil {
		return nil, err
	}
	if err := device.copyTo(ifindexes); err != nil {
		c.closing.Go(device.close)
		return nil, err
	}
	return device, nil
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
	for slot, made := range c.fans {
		switch fan := &c.d.config.Fans[slot]; {
		case made.withdrawn:
			delete(c.fans, slot)
			c.retire(made.device)
		case atomic.LoadUint32(&fan.Frames) < fanBusy/4, atomic.LoadUint32(&fan.Device) == 0:
			atomic.StoreUint32(&fan.Device, 0)
			c.fans[slot] = madeFan{device: made.device, withdrawn: true}
		}
	}
	for len(c.spares) > 0 && time.Since(c.spares[0].since) > spareTime {
		c.closing.Go(c.spares[0].device.close)
		c.spares = slices.Delete(c.spares, 0, 1)
	}
	for slot := range c.d.config.Fans {
		atomic.StoreUint32(&c.d.config.Fans[slot].Frames, 0)
	}
}

func (c *fanCache) retire(device *fanDevice) {
	if device.removeFilter() != nil { // somebody has changed it
		c.closing.Go(device.close)
		return
	}
	c.spares = append(c.spares, spareDevice{device: device, since: time.Now()})
}
