package bpf

import (
	"errors"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"snoopd/fdb"
)

const (
	maxDevmapSlots = 1 << 17 // ports in all cached devmaps
	// A full cache is emptied and fills again with the sets still in use, but no more often than this.
	devmapTurnover = 30 * time.Second
)

// devmapCache makes the devmaps that XDP asks for. Adding one waits for RCU,
// often for milliseconds, which is why no join waits for it: tc carries the
// frames meanwhile, and also if it fails.
type devmapCache struct {
	d            *Datapath
	outer, index *ebpf.Map // devmaps by slot, and slots by port set
	requests     *ringbuf.Reader
	done         chan struct{}

	cached     map[kernelSetKey]struct{}
	slots      int
	generation uint64
	emptied    time.Time
}

func newDevmapCache(d *Datapath) (*devmapCache, error) {
	requests, err := ringbuf.NewReader(d.objects.Maps[kernelMapWanted])
	if err != nil {
		return nil, err
	}
	c := &devmapCache{
		d: d, outer: d.objects.Maps[kernelMapDevmaps], index: d.objects.Maps[kernelMapDevmapOf], requests: requests,
		done: make(chan struct{}), cached: map[kernelSetKey]struct{}{},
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
		key := *(*kernelSetKey)(unsafe.Pointer(unsafe.SliceData(record.RawSample)))
		if _, ok := c.cached[key]; !ok && c.add(key) != nil {
			time.Sleep(100 * time.Millisecond) // every frame asks again
		}
	}
}

var errCacheFull = errors.New("the devmap cache is full")

func (c *devmapCache) add(key kernelSetKey) error {
	ifindexes := c.d.ifindexes(key)
	if len(ifindexes) == 0 {
		return nil
	}
	full := len(c.cached) >= int(c.outer.MaxEntries())/2 || c.slots+len(ifindexes) > maxDevmapSlots
	if full && key.Generation == c.generation && time.Since(c.emptied) < devmapTurnover {
		return errCacheFull
	}
	if full || key.Generation != c.generation {
		if err := c.empty(); err != nil {
			return err
		}
		c.generation = key.Generation
	}
	slot := uint32(len(c.cached))
	if err := c.install(slot, ifindexes); err != nil {
		return err
	}
	if err := c.d.tally.assign(tallyPage+slot, key.Ports); err != nil {
		return err
	}
	if err := c.index.Put(&key, slot); err != nil {
		return err
	}
	c.cached[key] = struct{}{}
	c.slots += len(ifindexes)
	return nil
}

// install puts two devmaps of the interfaces in a slot: a plain one, and one for the tracer's samples.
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
	_, err = c.outer.BatchUpdate([]uint32{2 * slot, 2*slot + 1}, []uint32{uint32(plain.FD()), uint32(traced.FD())}, nil)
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

// empty frees the slots, whose devmaps stay until they are replaced.
func (c *devmapCache) empty() error {
	if len(c.cached) == 0 {
		return nil
	}
	for key := range c.cached {
		if err := c.index.Delete(&key); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
			return err
		}
	}
	c.d.changed()
	// This returns only when no program is left that could still use an old slot number.
	if err := c.outer.Delete(uint32(0)); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	clear(c.cached)
	c.slots, c.emptied = 0, time.Now()
	return nil
}

// ifindexes returns the interfaces of a set, or none if the request is out of date.
func (d *Datapath) ifindexes(key kernelSetKey) (out []uint32) {
	d.interfaces.Lock()
	defer d.interfaces.Unlock()
	if key.Generation != uint64(d.config.Generation) {
		return nil
	}
	for port := range fdb.PortSet(key.Ports).All {
		if ifindex := d.config.Ports[port].Ifindex; ifindex != 0 {
			out = append(out, ifindex)
		}
	}
	return out
}
