// Package bpf switches snoopd's frames in the kernel, so that data frames never reach the daemon.
// It is snoopd's own plumbing, and is not meant for other programs: to run a switch, use package bridge.
//
// The C files here are the forwarding decision of package fdb, as programs for XDP and tc. A [Datapath] loads them
// and keeps their maps equal to an [fdb.Table]. A [Hook] attaches them to one interface. The compiled objects are
// committed, so building needs only Go; scripts/generate rebuilds them.
package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Datapath is the loaded programs and their maps. It is an fdb.Mirror. Nothing is switched until a Hook attaches it.
type Datapath struct {
	owner   string
	objects *ebpf.Collection
	ingress *ebpf.Program // attached at tc
	egress  *ebpf.Program // likewise, and only on a Linux bridge

	mapping      []byte
	config       *kernelConfig // in mapping
	interfacesMu sync.Mutex    // guards the ifindexes in config, and their generation
	watchingMu   sync.Mutex    // guards config.Watching
	releaseFutex func()        // tells the programs that the daemon is gone

	groups [2]*ebpf.Map // by fdb.Family
	batch  groupBatch

	devmaps     *devmapCache
	replicators *replicatorCache

	xdpSpec    *ebpf.CollectionSpec // only if the programs outlive the process
	tracerSpec *ebpf.CollectionSpec
	tracer     *xdpTracer
	tracerErr  error
}

// The keys of the map gated_programs, as enum gate in maps.h.
const (
	gateIngress uint32 = iota
	gateEgress
)

// Load loads the programs. With an owner, they stay attached after the process ends, marked with that name.
func Load(owner string) (*Datapath, error) {
	spec, err := specWithout(bridgePrograms...)
	if err != nil {
		return nil, err
	}

	for _, name := range bridgeMaps {
		delete(spec.Maps, name)
	}
	return load(spec, owner)
}

// specWithout leaves out the tests' probes and these other programs, so that the kernel need not verify them.
func specWithout(programs ...string) (*ebpf.CollectionSpec, error) {
	spec, err := loadKernel()
	if err != nil {
		return nil, err
	}

	for _, name := range slices.Concat(programs, []string{kernelProgProbeTc, kernelProgProbeXdp}) {
		delete(spec.Programs, name)
	}
	delete(spec.Maps, kernelMapProbe)

	if kernelPreemptsPrograms() {
		return spec, guardAgainstPreemption(spec)
	}
	return spec, nil
}

// specOf returns a spec with one of the programs, to be loaded later with the maps of the others.
func specOf(all *ebpf.CollectionSpec, program string) *ebpf.CollectionSpec {
	one := *all
	one.Programs = map[string]*ebpf.ProgramSpec{program: all.Programs[program]}
	return &one
}

func load(spec *ebpf.CollectionSpec, owner string) (*Datapath, error) {
	tracerSpec := splitOffTracer(spec)

	objects, err := ebpf.NewCollection(spec)
	if errors.Is(err, unix.EPERM) {
		err = unix.EPERM // the library's text blames the memlock limit, which current kernels do not apply
	}
	if err != nil {
		return nil, fmt.Errorf("the kernel refused the BPF programs: %w", err)
	}

	d := &Datapath{
		owner:      owner,
		objects:    objects,
		ingress:    cmp.Or(objects.Programs[kernelProgSnoopdTc], objects.Programs[kernelProgSnoopdIn]),
		egress:     objects.Programs[kernelProgSnoopdOut],
		groups:     [2]*ebpf.Map{objects.Maps[kernelMapGroups4], objects.Maps[kernelMapGroups6]},
		tracerSpec: tracerSpec,
	}
	if d.outlivesProcess() {
		d.xdpSpec = specOf(spec, kernelProgSnoopdXdp)
	}

	if err := d.setUpMaps(); err != nil {
		d.Close()
		return nil, fmt.Errorf("set up the BPF maps: %w", err)
	}
	return d, nil
}

// setUpMaps maps the config into memory, opens the gates, and starts to serve the programs' requests.
func (d *Datapath) setUpMaps() (err error) {
	const size = int(unsafe.Sizeof(kernelConfig{}))
	d.mapping, err = unix.Mmap(d.objects.Maps[kernelMapConfig].FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	d.config = (*kernelConfig)(unsafe.Pointer(&d.mapping[0]))
	d.releaseFutex = holdRobustFutex(&d.config.DaemonFutex)

	gated := d.objects.Maps[kernelMapGatedPrograms]
	if err := gated.Put(gateIngress, d.ingress); err != nil {
		return err
	}
	if d.egress != nil {
		if err := gated.Put(gateEgress, d.egress); err != nil {
			return err
		}
	}

	d.devmaps, err = newDevmapCache(d)
	if err != nil {
		return err
	}

	d.replicators, err = newReplicatorCache(d)
	return err
}

// outlivesProcess reports whether the programs are to stay attached, for the next run to take over.
func (d *Datapath) outlivesProcess() bool { return d.owner != "" }

// Close releases the programs and maps.
func (d *Datapath) Close() {
	if d.releaseFutex != nil {
		d.releaseFutex()
	}

	if d.devmaps != nil {
		d.devmaps.close()
	}
	if d.replicators != nil {
		d.replicators.close()
	}
	if d.tracer != nil {
		d.tracer.close()
	}

	if d.mapping != nil {
		_ = unix.Munmap(d.mapping) // fails only for a range that is not mapped
	}
	d.objects.Close()
}

// Memory returns the bytes that the kernel says the maps take, without the cached devmaps.
func (d *Datapath) Memory() (total uint64) {
	for _, m := range d.objects.Maps {
		info, err := m.Info()
		if err != nil {
			continue
		}

		bytes, _ := info.Memlock()
		total += bytes
	}
	return total
}
