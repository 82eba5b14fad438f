package bpf

import (
	"errors"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
)

const (
	// devmapsPerSlot is DEVMAPS_PER_SLOT in maps.h.
	devmapsPerSlot = 2
	// maxCachedPorts limits the sum of the sizes of the cached sets.
	maxCachedPorts = 1 << 17
	// A full cache is flushed, and fills again with the sets that are still in use, but no more often than this.
	devmapFlushInterval = 30 * time.Second
	// devmapRetry is the wait after a failure, since the programs keep repeating their request.
	devmapRetry = 100 * time.Millisecond
)

var errCacheFull = errors.New("the devmap cache is full")

// devmapCache makes the devmaps that XDP requests, for each set of ports in use. Adding one waits for RCU, often for
// milliseconds, so no join waits for it: tc carries the frames meanwhile, and also if it fails.
type devmapCache struct {
	d        *Datapath
	devmaps  *ebpf.Map // by slot
	slotOf   *ebpf.Map // by set of ports
	requests *ringbuf.Reader
	done     chan struct{}

	cached      map[kernelSetKey]struct{}
	cachedPorts int
	generation  uint64 // of all cached sets
	flushedAt   time.Time
}

func newDevmapCache(d *Datapath) (*devmapCache, error) {
	requests, err := ringbuf.NewReader(d.objects.Maps[kernelMapDevmapRequests])
	if err != nil {
		return nil, err
	}

	c := &devmapCache{
		d:        d,
		devmaps:  d.objects.Maps[kernelMapDevmaps],
		slotOf:   d.objects.Maps[kernelMapDevmapOf],
		requests: requests,
		done:     make(chan struct{}),
		cached:   map[kernelSetKey]struct{}{},
	}
	go c.serve()
	return c, nil
}

func (c *devmapCache) close() {
	_ = c.requests.Close() // only ends serve
	<-c.done
}

func (c *devmapCache) serve() {
	defer close(c.done)

	var record ringbuf.Record
	for c.requests.ReadInto(&record) == nil {
		set := recordAs[kernelSetKey](&record)
		if _, isCached := c.cached[set]; isCached {
			continue
		}
		if err := c.add(set); err != nil {
			time.Sleep(devmapRetry)
		}
	}
}

func (c *devmapCache) add(set kernelSetKey) error {
	ifindexes := c.d.ifindexes(set)
	if len(ifindexes) == 0 {
		return nil
	}
	if err := c.makeRoom(set.Generation, len(ifindexes)); err != nil {
		return err
	}

	slot := uint32(len(c.cached))
	if err := c.install(slot, ifindexes); err != nil {
		return err
	}
	if err := c.slotOf.Put(&set, slot); err != nil {
		return err
	}

	c.cached[set] = struct{}{}
	c.cachedPorts += len(ifindexes)
	return nil
}

// makeRoom flushes the cache if it is of another generation, or has no room for a set of so many ports.
func (c *devmapCache) makeRoom(generation uint64, ports int) error {
	if generation == c.generation {
		hasRoom := len(c.cached) < int(c.slotOf.MaxEntries()) && c.cachedPorts+ports <= maxCachedPorts
		if hasRoom {
			return nil
		}
		if time.Since(c.flushedAt) < devmapFlushInterval {
			return errCacheFull
		}
	}

	if err := c.flush(); err != nil {
		return err
	}
	c.generation = generation
	return nil
}

// flush frees all slots. Their devmaps stay until they are replaced.
func (c *devmapCache) flush() error {
	if len(c.cached) == 0 {
		return nil
	}

	for set := range c.cached {
		if err := ignoreMissing(c.slotOf.Delete(&set)); err != nil {
			return err
		}
	}
	c.d.invalidateVerdicts()

	// A change of an outer map waits for RCU. So once this returns, no program can still be using an old slot number.
	if err := ignoreMissing(c.devmaps.Delete(uint32(0))); err != nil {
		return err
	}

	clear(c.cached)
	c.cachedPorts = 0
	c.flushedAt = time.Now()
	return nil
}

// install puts two devmaps of the interfaces in a slot: a plain one, and one for the XDP tracer's samples.
func (c *devmapCache) install(slot uint32, ifindexes []uint32) error {
	plain, err := newDevmap(ifindexes, noProgram)
	if err != nil {
		return err
	}
	defer plain.Close()

	traced, err := newDevmap(ifindexes, c.d.objects.Programs[kernelProgSnoopdXmitTo].FD())
	if err != nil {
		return err
	}
	defer traced.Close()

	// Recent kernels wait for RCU only once in a batch.
	first := slot * devmapsPerSlot
	_, err = c.devmaps.BatchUpdate([]uint32{first, first + 1}, []uint32{uint32(plain.FD()), uint32(traced.FD())}, nil)
	return err
}

// devmapEntry is the kernel's struct bpf_devmap_val.
type devmapEntry struct {
	Ifindex   uint32
	ProgramFD int32 // runs on each frame just before the driver gets it
}

const noProgram = -1

// newDevmap returns a devmap with no spare entry, since the kernel walks all entries for every frame.
func newDevmap(ifindexes []uint32, programFD int) (*ebpf.Map, error) {
	devmap, err := ebpf.NewMap(&ebpf.MapSpec{
		Type:       ebpf.DevMap,
		KeySize:    uint32(unsafe.Sizeof(uint32(0))),
		ValueSize:  uint32(unsafe.Sizeof(devmapEntry{})),
		MaxEntries: uint32(len(ifindexes)),
	})
	if err != nil {
		return nil, err
	}

	for i, ifindex := range ifindexes {
		if err := devmap.Put(uint32(i), devmapEntry{Ifindex: ifindex, ProgramFD: int32(programFD)}); err != nil {
			return nil, errors.Join(err, devmap.Close())
		}
	}
	return devmap, nil
}
