package bpf

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// setDevice updates the devmaps of the ports' interfaces; ifindex 0 is none.
func (d *Datapath) setDevice(port, ifindex int) error {
	tracer := d.objects.Programs[kernelProgSnoopdXmitTo]

	for name, programFD := range map[string]int{kernelMapTcDevices: noProgram, kernelMapXdpDevices: tracer.FD()} {
		devmap := d.objects.Maps[name]
		if ifindex == 0 {
			_ = devmap.Delete(uint32(port)) // the kernel has emptied the entry if the interface has gone
			continue
		}

		err := devmap.Put(uint32(port), devmapEntry{Ifindex: uint32(ifindex), ProgramFD: int32(programFD)})
		if err != nil && !errors.Is(err, unix.EINVAL) { // which says that the interface has just gone
			return fmt.Errorf("give the programs the port's interface: %w", err)
		}
	}
	return nil
}

// loadXDPFor loads a copy of the XDP program that works on one index only. Moved to another namespace, an interface
// keeps its XDP program, and may get the index of another port. No daemon may be running to take the program off.
func (d *Datapath) loadXDPFor(ifindex int) (*ebpf.Program, error) {
	spec := d.xdpSpec.Copy()
	if err := spec.Variables[kernelVarOnlyIfindex].Set(uint32(ifindex)); err != nil {
		return nil, err
	}

	shared := map[string]*ebpf.Map{}
	for name, m := range d.objects.Maps {
		if name != spec.Variables[kernelVarOnlyIfindex].SectionName {
			shared[name] = m
		}
	}

	var objects struct {
		Program *ebpf.Program `ebpf:"snoopd_xdp"`
	}
	err := spec.LoadAndAssign(&objects, &ebpf.CollectionOptions{MapReplacements: shared})
	return objects.Program, err
}
