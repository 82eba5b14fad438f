package bpf

import (
	"sync"

	"github.com/cilium/ebpf"

	"snoopd/fdb"
)

// tallyPage is how many sets share an entry of the kernel's map. As in count.h, the fans have the first and the devmaps the rest.
const tallyPage = uint32(len(kernelSetCounters{}.Sets))

// tally credits ports with the frames that the programs count once for a whole set, by its fan or its devmap.
type tally struct {
	counters *ebpf.Map

	mu    sync.Mutex
	pages map[uint32]*[tallyPage]talliedSet // those in use
	sent  [fdb.MaxPorts]transmitted
}

type talliedSet struct {
	ports   fdb.PortSet
	counted transmitted
}

type transmitted struct{ frames, bytes uint64 }

func newTally(counters *ebpf.Map) *tally {
	return &tally{counters: counters, pages: map[uint32]*[tallyPage]talliedSet{}}
}

// assign gives a counter to a set, once no program can still be using it for the last.
func (t *tally) assign(counter uint32, ports fdb.PortSet) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	page := counter / tallyPage
	if t.pages[page] == nil {
		t.pages[page] = new([tallyPage]talliedSet)
	}
	if err := t.collect(page); err != nil {
		return err
	}
	t.pages[page][counter%tallyPage].ports = ports
	return nil
}

// collect credits each set's ports with what it has carried since the last call.
func (t *tally) collect(page uint32) error {
	var perCPU []kernelSetCounters
	if err := t.counters.Lookup(page, &perCPU); err != nil {
		return err
	}
	for i := range tallyPage {
		var now transmitted
		for cpu := range perCPU {
			now.frames += perCPU[cpu].Sets[i].Frames
			now.bytes += perCPU[cpu].Sets[i].Bytes
		}
		set := &t.pages[page][i]
		for port := range set.ports.All {
			t.sent[port].frames += now.frames - set.counted.frames
			t.sent[port].bytes += now.bytes - set.counted.bytes
		}
		set.counted = now
	}
	return nil
}

func (t *tally) addTo(totals *[fdb.MaxPorts]fdb.Counters) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for page := range t.pages {
		if err := t.collect(page); err != nil {
			return err
		}
	}
	for port, sent := range t.sent {
		totals[port].Add(fdb.Counters{TxFrames: sent.frames, TxBytes: sent.bytes})
	}
	return nil
}
