// Package bpf runs the forwarding decision of package fdb in the kernel, at XDP
// and at tc. The objects are committed; see gen.go.
package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"snoopd/fdb"
)

// Datapath is the loaded programs and their maps. It is an fdb.Mirror. Nothing
// is switched until a Hook attaches it.
type Datapath struct {
	objects *ebpf.Collection
	groups  [2]*ebpf.Map // by fdb.Family
	mapping []byte
	config  *kernelConfig // in mapping
	owner   string
	signOff func() // tells the programs that the daemon is gone
	// These are attached at tc. Only a Linux bridge has an egress program.
	ingress, egress *ebpf.Program

	interfaces sync.Mutex // guards the ifindexes in config, and their generation
	devmaps    *devmapCache
	fans       *fanCache
	tally      *tally
	watching   sync.Mutex // guards that field of config

	batch   groupBatch
	tickets atomic.Uint32 // issued

	tracerSpec *ebpf.CollectionSpec // nil once it has been tried
	tracer     *xdpTracer
	tracerErr  error
}

// Load loads the programs. With an owner, they stay attached after the process
// ends, marked with that name.
func Load(owner string) (*Datapath, error) {
	spec, err := loadKernel()
	if err != nil {
		return nil, err
	}
	leaveOut(spec, kernelProgSnoopdIn, kernelProgSnoopdOut, kernelProgSnoopdGateOut)
	return load(spec, owner)
}

// leaveOut spares the verifier the probes, and other programs that will not be attached.
func leaveOut(spec *ebpf.CollectionSpec, programs ...string) {
	for _, name := range append(programs, kernelProgProbeTc, kernelProgProbeXdp) {
		delete(spec.Programs, name)
	}
	delete(spec.Maps, kernelMapProbe)
}

func load(spec *ebpf.CollectionSpec, owner string) (*Datapath, error) {
	xmit := spec.Programs[kernelProgSnoopdXmit] // not every kernel takes it
	delete(spec.Programs, kernelProgSnoopdXmit)
	objects, err := ebpf.NewCollection(spec)
	if err != nil {
		if errors.Is(err, unix.EPERM) {
			err = unix.EPERM // the library's text blames the memlock limit, which kernels no longer apply
		}
		return nil, fmt.Errorf("the kernel refused the BPF programs: %w", err)
	}
	d := &Datapath{objects: objects, owner: owner, egress: objects.Programs[kernelProgSnoopdOut]}
	d.ingress = cmp.Or(objects.Programs[kernelProgSnoopdTc], objects.Programs[kernelProgSnoopdIn])
	d.tracerSpec = &ebpf.CollectionSpec{
		Programs: map[string]*ebpf.ProgramSpec{kernelProgSnoopdXmit: xmit},
		Maps:     spec.Maps, Types: spec.Types, ByteOrder: spec.ByteOrder,
	}
	d.groups = [2]*ebpf.Map{objects.Maps[kernelMapGroups4], objects.Maps[kernelMapGroups6]}
	d.tally = newTally(objects.Maps[kernelMapSetCounters])
	const size = int(unsafe.Sizeof(kernelConfig{}))
	d.mapping, err = unix.Mmap(objects.Maps[kernelMapConfig].FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err == nil {
		d.config = (*kernelConfig)(unsafe.Pointer(&d.mapping[0]))
		d.signOff = holdUntilDeath(&d.config.Daemon)
		err = objects.Maps[kernelMapAlive].Put(uint32(0), d.ingress)
	}
	if err == nil && d.egress != nil {
		err = objects.Maps[kernelMapAlive].Put(uint32(1), d.egress)
	}
	if err == nil {
		d.devmaps, err = newDevmapCache(d)
	}
	if err == nil {
		d.fans, err = newFanCache(d)
	}
	if err != nil {
		d.Close()
		return nil, fmt.Errorf("set up the BPF maps: %w", err)
	}
	return d, nil
}

// Close lets go of the programs and maps.
func (d *Datapath) Close() {
	if d.signOff != nil {
		d.signOff()
	}
	if d.devmaps != nil {
		d.devmaps.close()
	}
	if d.fans != nil {
		d.fans.close()
	}
	if d.tracer != nil {
		d.tracer.close()
	}
	if d.mapping != nil {
		_ = unix.Munmap(d.mapping) // fails only for a range that is not mapped
	}
	d.objects.Close()
}

func flag(b bool) uint8 {
	if b {
		return 1
	}
	return 0
}

// SetSettings implements fdb.Mirror.
func (d *Datapath) SetSettings(s *fdb.Settings) {
	c := d.config
	for i, p := range s.Ports {
		c.Ports[i].Mtu, c.Ports[i].Epoch = uint32(p.MTU), p.Epoch
		c.Rules[i].NoLearning, c.Rules[i].StormLimit = uint32(flag(p.NoLearning)), p.StormLimit
		if s.VLANAware { // otherwise a frame may still be switched by the old ones
			c.Ports[i].Vlan = p.VLAN
		}
	}
	c.MinMtu, c.LinkLocal = uint32(s.MinMTU()), s.LinkLocal
	c.VlanAware, c.SnoopLinkScope = flag(s.VLANAware), flag(s.SnoopLinkScope)
	storeSet(&c.Isolated, s.Isolated)
	storeSet(&c.Looped, s.Looped)
	storeSet(&c.Hairpin, s.Hairpin)
	storeSet(&c.Active, s.Active)
	d.changed()
}

// changed must follow every change that a verdict depends on: the programs cache them.
func (d *Datapath) changed() {
	atomic.AddUint32(&d.config.UnicastVersion, 1)
	d.groupsChanged()
}

// groupsChanged is changed for what no unicast frame depends on.
func (d *Datapath) groupsChanged() { atomic.AddUint32(&d.config.Version, 1) }

// storeSet writes whole words, so a port in both the old set and the new is never seen missing.
func storeSet(to *[4]uint64, s fdb.PortSet) {
	for i, word := range s {
		atomic.StoreUint64(&to[i], word)
	}
}

// SetVLAN implements fdb.Mirror.
func (d *Datapath) SetVLAN(id uint16, v *fdb.VLAN) {
	to := &d.config.Vlans[id]
	for i, m := range v.Multicast {
		storeSet(&to.Multicast[i].Filtered, m.Filtered)
		storeSet(&to.Multicast[i].Unregistered, m.Unregistered)
		storeSet(&to.Multicast[i].Routers, m.Routers)
		to.Multicast[i].NoSnooping = uint64(flag(m.NoSnooping))
	}
	storeSet(&to.Diverted, v.Diverted)
	storeSet(&to.Untagged, v.Untagged)
	storeSet(&to.Members, v.Members)
	d.changed()
}

// SetInterface says which interface is a port; 0 for none. Call it before the
// port becomes active.
func (d *Datapath) SetInterface(port, ifindex int) error {
	d.interfaces.Lock()
	defer d.interfaces.Unlock()
	c, portOf := d.config, d.objects.Maps[kernelMapPortOf]
	old := c.Ports[port].Ifindex
	if old == uint32(ifindex) {
		return nil
	}
	var err error
	if old != 0 {
		err = portOf.Delete(old)
	}
	d.setTracedPort(port, ifindex)
	atomic.StoreUint32(&c.Ports[port].Ifindex, uint32(ifindex))
	if ifindex != 0 {
		err = errors.Join(err, portOf.Put(uint32(ifindex), uint32(port)))
		c.Hints[ifindex%len(c.Hints)] = uint8(port)
		atomic.AddUint32(&c.Generation, 1) // the cached devmaps and fans lack it
		d.changed()
	}
	return err
}

// SetXDP says whether XDP switches frames or passes them all to tc, and which
// ports' frames it leaves to tc in any case.
func (d *Datapath) SetXDP(on bool, unreachable fdb.PortSet) {
	storeSet(&d.config.NoXdp, unreachable)
	d.config.XdpOn = flag(on)
}

// FloodAfter makes the programs stop filtering after the given time, unless it
// is called again.
func (d *Datapath) FloodAfter(wait time.Duration) {
	atomic.StoreUint64(&d.config.Deadline, uint64(kernelTime()+wait))
}

// kernelTime is the clock of bpf_ktime_get_coarse_ns.
func kernelTime() time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC_COARSE, &ts) // fails only for an unknown clock
	return time.Duration(ts.Nano())
}
