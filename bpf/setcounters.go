package bpf

import (
	"sync"

	"github.com/cilium/ebpf"

	"snoopd/fdb"
)

// setsPerPage is how many counters share an entry of the kernel's map.
const setsPerPage = uint32(len(kernelSetCounters{}.Sets))

// As in count.h, the replicators have the first page of counters, and the devmaps have the rest.
func replicatorCounter(slot uint32) uint32 { return slot }
func devmapCounter(slot uint32) uint32     { return setsPerPage + slot }

// setCounters credits ports with the frames that the programs count only once for a whole replicator or devmap.
type setCounters struct {
	kernel *ebpf.Map

	mu       sync.Mutex
	pages    map[uint32]*[setsPerPage]countedSet // those in use
	credited [fdb.MaxPorts]txCount
}

// countedSet is the ports that a counter stands for, and the counter's value when they were last credited.
type countedSet struct {
	ports fdb.PortSet
	last  txCount
}

type txCount struct {
	frames uint64
	bytes  uint64
}

func newSetCounters(kernel *ebpf.Map) *setCounters {
	return &setCounters{kernel: kernel, pages: map[uint32]*[setsPerPage]countedSet{}}
}

// assign gives a counter to a set of ports. No program may still be using it for its previous set.
func (s *setCounters) assign(counter uint32, ports fdb.PortSet) error {
	s.mu.Lock()
	defer s.mu.Unlock()

	page := counter / setsPerPage
	if s.pages[page] == nil {
		s.pages[page] = new([setsPerPage]countedSet)
	}
	if err := s.credit(page); err != nil {
		return err
	}

	s.pages[page][counter%setsPerPage].ports = ports
	return nil
}

// addTo adds to each port's totals all that its sets have carried.
func (s *setCounters) addTo(totals *[fdb.MaxPorts]fdb.Counters) error {
	s.mu.Lock()
	defer s.mu.Unlock()

	for page := range s.pages {
		if err := s.credit(page); err != nil {
			return err
		}
	}

	for port, sent := range s.credited {
		totals[port].Add(fdb.Counters{TxFrames: sent.frames, TxBytes: sent.bytes})
	}
	return nil
}

// credit gives the ports of each set in a page what the set has carried since the last call.
func (s *setCounters) credit(page uint32) error {
	var perCPU []kernelSetCounters
	if err := s.kernel.Lookup(page, &perCPU); err != nil {
		return err
	}

	for i := range setsPerPage {
		var current txCount
		for cpu := range perCPU {
			current.frames += perCPU[cpu].Sets[i].Frames
			current.bytes += perCPU[cpu].Sets[i].Bytes
		}

		set := &s.pages[page][i]
		for port := range set.ports.All {
			s.credited[port].frames += current.frames - set.last.frames
			s.credited[port].bytes += current.bytes - set.last.bytes
		}
		set.last = current
	}
	return nil
}
