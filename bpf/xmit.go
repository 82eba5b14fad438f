package bpf

import (
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"snoopd/fdb"
)

const (
	// Tracing so many batches a second, on the whole box, begins to show in their rate.
	busyBatches = 50_000
	// The tracer then takes a short look between rests, until it sees a failure.
	tracerLook, tracerRest = 50 * time.Millisecond, time.Second
	tracerMemory           = 10 * time.Second // of a failure, or of a busy look
)

// tracer counts the frames that drivers fail to transmit. Its tracepoint
// would cost a flood of lone frames a fifth of its rate, so it rests in one.
type tracer struct {
	d          *Datapath
	program    *ebpf.Program
	link       link.Link // nil while it rests
	quit, done chan struct{}
}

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
	t := &tracer{d: d, program: objects.Program, quit: make(chan struct{}), done: make(chan struct{})}
	if err := t.wake(); err != nil {
		_ = t.program.Close() // it holds nothing to lose
		return err
	}
	d.tracer = t
	go t.run()
	return nil
}

func (t *tracer) run() {
	defer close(t.done)
	var busy, failed time.Time
	for look := tracerRest; ; {
		before := t.totals()
		if !t.sleep(look) {
			return
		}
		after := t.totals()
		if after.Failures != before.Failures {
			failed = time.Now()
		}
		if float64(after.Batches-before.Batches) >= busyBatches*look.Seconds() {
			busy = time.Now()
		}
		look = tracerRest
		if time.Since(busy) < tracerMemory && time.Since(failed) >= tracerMemory {
			t.rest()
			if !t.sleep(tracerRest) {
				return
			}
			look = tracerLook
		}
		_ = t.wake() // it is tried again
	}
}

// sleep reports whether the tracer is to go on.
func (t *tracer) sleep(d time.Duration) bool {
	select {
	case <-t.quit:
		return false
	case <-time.After(d):
		return true
	}
}

func (t *tracer) totals() (sum kernelXmitTotals) {
	var perCPU []kernelXmitTotals
	_ = t.d.objects.Maps[kernelMapXmitTotals].Lookup(uint32(0), &perCPU) // an array has all its entries
	for _, c := range perCPU {
		sum.Batches += c.Batches
		sum.Failures += c.Failures
	}
	return sum
}

func (t *tracer) wake() (err error) {
	if t.link == nil {
		t.link, err = link.Tracepoint("xdp", "xdp_devmap_xmit", t.program, nil)
		t.d.config.XdpTraced = flag(err == nil)
	}
	return err
}

func (t *tracer) rest() {
	if t.link != nil {
		t.d.config.XdpTraced = 0
		_ = t.link.Close() // it holds nothing to lose
		t.link = nil
	}
}

func (t *tracer) close() {
	close(t.quit)
	<-t.done
	t.rest()
	_ = t.program.Close() // it holds nothing to lose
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
