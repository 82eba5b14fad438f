package bpf

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"snoopd/fdb"
)

// TraceXDP begins to count the frames that drivers fail to transmit for XDP. It
// needs a mounted tracefs. Only the first call does anything.
func (d *Datapath) TraceXDP() error {
	spec := d.tracerSpec
	if spec == nil {
		return nil
	}
	d.tracerSpec = nil
	var objects struct {
		Program *ebpf.Program `ebpf:"snoopd_xmit"`
	}
	err := spec.LoadAndAssign(&objects, &ebpf.CollectionOptions{MapReplacements: d.objects.Maps})
	if err != nil {
		return err
	}
	defer objects.Program.Close()
	d.tracer, err = link.Tracepoint("xdp", "xdp_devmap_xmit", objects.Program, nil)
	return err
}

// XDPFailures returns what TraceXDP has counted for each port number. Counters has it among the transmit errors.
func (d *Datapath) XDPFailures() (*[fdb.MaxPorts]uint64, error) {
	var perCPU []kernelCounters
	if err := d.objects.Maps[kernelMapCounters].Lookup(uint32(0), &perCPU); err != nil {
		return nil, err
	}
	var totals [fdb.MaxPorts]uint64
	for cpu := range perCPU {
		for port := range totals {
			totals[port] += perCPU[cpu].Ports[port].XdpFailed
		}
	}
	return &totals, nil
}
