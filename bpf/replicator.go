package bpf

import (
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf/ringbuf"

	"snoopd/fdb"
)

// As in replicator.h.
const (
	replicatorMaxPorts   = 32
	replicatorBusyFrames = 500 // in a sweepInterval
)

const (
	// A replicator with fewer frames than this in a sweepInterval is withdrawn.
	replicatorIdleFrames = replicatorBusyFrames / 4
	sweepInterval        = time.Second
	// maxReplicators limits how many of snoopd's devices `ip link` shows.
	maxReplicators = 32
	// spareTime is how long an unused device is kept for reuse. Other programs are notified of each that comes and goes.
	spareTime = 10 * time.Second
	// replicatorRetry is the wait after the kernel has refused a device or a filter.
	replicatorRetry = 10 * time.Second
)

// replicatorCache makes the mirred replicators that the tc program requests, and removes those that fall idle.
// See replicator.h. Nothing waits for it, and whatever fails here costs only speed.
type replicatorCache struct {
	d        *Datapath
	requests *ringbuf.Reader
	done     chan struct{}

	replicators map[uint64]replicator // by slot
	spares      []spareDevice         // the oldest first
	closing     sync.WaitGroup        // the kernel takes several RCU grace periods to remove a device
	refusedAt   time.Time
}

type replicator struct {
	device *replicatorDevice
	// withdrawn says that the program sends no more frames there. The next sweep removes it, when none can be on its way.
	withdrawn bool
}

type spareDevice struct {
	device *replicatorDevice
	since  time.Time
}

func newReplicatorCache(d *Datapath) (*replicatorCache, error) {
	requests, err := ringbuf.NewReader(d.objects.Maps[kernelMapReplicatorRequests])
	if err != nil {
		return nil, err
	}

	c := &replicatorCache{
		d:           d,
		requests:    requests,
		done:        make(chan struct{}),
		replicators: map[uint64]replicator{},
	}
	go c.serve()
	return c, nil
}

// close must follow the release of the daemon's futex, which makes the programs stop using the replicators.
func (c *replicatorCache) close() {
	_ = c.requests.Close() // only ends serve
	<-c.done

	for _, r := range c.replicators {
		c.closing.Go(r.device.close)
	}
	for _, spare := range c.spares {
		c.closing.Go(spare.device.close)
	}
	c.closing.Wait()
}

func (c *replicatorCache) serve() {
	defer close(c.done)

	var record ringbuf.Record
	var nextSweep time.Time
	for {
		if !time.Now().Before(nextSweep) {
			c.sweep()
			nextSweep = time.Now().Add(sweepInterval)
			c.requests.SetDeadline(nextSweep)
		}

		err := c.requests.ReadInto(&record)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			continue
		}
		if err != nil {
			return
		}

		if time.Since(c.refusedAt) < replicatorRetry {
			continue
		}
		if err := c.add(recordAs[kernelReplicatorRequest](&record)); err != nil {
			c.refusedAt = time.Now()
		}
	}
}

func (c *replicatorCache) add(request kernelReplicatorRequest) error {
	if _, taken := c.replicators[request.Slot]; taken || len(c.replicators) >= maxReplicators {
		return nil
	}

	set := request.Set
	set.Ports = c.d.replicablePorts(set.Ports)
	ifindexes := c.d.ifindexes(set)
	if len(ifindexes) == 0 {
		return nil
	}

	device, err := c.deviceFor(ifindexes)
	if err != nil {
		return err
	}
	c.replicators[request.Slot] = replicator{device: device}

	// The device comes last, since it tells the programs that the rest is valid.
	shared := &c.d.config.Replicators[request.Slot]
	shared.Ports = set.Ports
	shared.Generation = uint32(set.Generation)
	atomic.StoreUint32(&shared.Frames, replicatorBusyFrames) // so that it outlasts the next sweep
	atomic.StoreUint32(&shared.Device, uint32(device.index))
	return nil
}

// replicablePorts returns as many of the ports as one replicator can serve.
// It leaves out the bridge device, whose frames must go to its ingress.
func (d *Datapath) replicablePorts(ports fdb.PortSet) (chosen fdb.PortSet) {
	d.interfacesMu.Lock()
	defer d.interfacesMu.Unlock()

	bridge := atomic.LoadUint32(&d.config.BridgeIfindex)
	for port := range ports.All {
		ifindex := d.config.Ports[port].Ifindex
		if ifindex != 0 && ifindex != bridge && chosen.Len() < replicatorMaxPorts {
			chosen = chosen.With(port, true)
		}
	}
	return chosen
}

// deviceFor returns a device whose filter copies to the interfaces: the newest spare, or else a new one.
func (c *replicatorCache) deviceFor(ifindexes []uint32) (*replicatorDevice, error) {
	if last := len(c.spares) - 1; last >= 0 {
		spare := c.spares[last].device
		c.spares = c.spares[:last]
		if spare.addFilter(ifindexes) == nil {
			return spare, nil
		}
		c.closing.Go(spare.close) // another program may have changed it
	}

	device, err := newReplicatorDevice()
	if err != nil {
		return nil, err
	}

	if err := device.addFilter(ifindexes); err != nil {
		c.closing.Go(device.close)
		return nil, err
	}
	return device, nil
}

// sweep withdraws the replicators that were idle or have failed, and starts a new interval of counting.
func (c *replicatorCache) sweep() {
	for slot, r := range c.replicators {
		if r.withdrawn {
			delete(c.replicators, slot)
			c.keepAsSpare(r.device)
			continue
		}

		shared := &c.d.config.Replicators[slot]
		isIdle := atomic.LoadUint32(&shared.Frames) < replicatorIdleFrames
		hasFailed := atomic.LoadUint32(&shared.Device) == 0
		if isIdle || hasFailed {
			atomic.StoreUint32(&shared.Device, 0)
			c.replicators[slot] = replicator{device: r.device, withdrawn: true}
		}
	}

	for len(c.spares) > 0 && time.Since(c.spares[0].since) > spareTime {
		c.closing.Go(c.spares[0].device.close)
		c.spares = slices.Delete(c.spares, 0, 1)
	}

	for slot := range c.d.config.Replicators {
		atomic.StoreUint32(&c.d.config.Replicators[slot].Frames, 0)
	}
}

func (c *replicatorCache) keepAsSpare(device *replicatorDevice) {
	if err := device.removeFilter(); err != nil { // another program has changed the device
		c.closing.Go(device.close)
		return
	}
	c.spares = append(c.spares, spareDevice{device: device, since: time.Now()})
}
