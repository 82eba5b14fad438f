package bpf

import (
	"sync/atomic"

	"snoopd/fdb"
)

// onlyEntry is the key of an array map that has one entry.
const onlyEntry = uint32(0)

// Counters returns the totals of every port number since Load.
func (d *Datapath) Counters() (*[fdb.MaxPorts]fdb.Counters, error) {
	perCPU, err := d.perCPUCounters()
	if err != nil {
		return nil, err
	}

	var totals [fdb.MaxPorts]fdb.Counters
	for cpu := range perCPU {
		for port, c := range &perCPU[cpu].Ports {
			c.Drops[fdb.DropTxError] += c.XdpFailed
			totals[port].Add(fdb.Counters{
				RxFrames:   c.RxFrames,
				RxBytes:    c.RxBytes,
				TxFrames:   c.TxFrames,
				TxBytes:    c.TxBytes,
				NotLearned: c.NotLearned,
				Drops:      c.Drops,
			})
		}
	}

	for port := range totals {
		totals[port].Isolated = atomic.LoadUint64(&d.config.Rules[port].IsolatedDrops)
		totals[port].Storm = d.StormDrops(port)
	}
	return &totals, nil
}

// StormDrops returns one of Counters, without a system call.
func (d *Datapath) StormDrops(port int) uint64 {
	return atomic.LoadUint64(&d.config.Rules[port].StormDrops)
}

func (d *Datapath) perCPUCounters() (perCPU []kernelCounters, err error) {
	err = d.objects.Maps[kernelMapCounters].Lookup(onlyEntry, &perCPU)
	return perCPU, err
}

// sumByPort adds up one of the ports' counters over the CPUs.
func (d *Datapath) sumByPort(counter func(c *kernelCounters, port int) uint64) (*[fdb.MaxPorts]uint64, error) {
	perCPU, err := d.perCPUCounters()
	if err != nil {
		return nil, err
	}

	var totals [fdb.MaxPorts]uint64
	for cpu := range perCPU {
		for port := range totals {
			totals[port] += counter(&perCPU[cpu], port)
		}
	}
	return &totals, nil
}
