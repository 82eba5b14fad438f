package bpf

import (
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"snoopd/fdb"
)

const (
	tracerPeriod = 250 * time.Millisecond
	// So many batches in a period, on the whole box, make tracing them a burden.
	busyBatches = 5000
	// tracerLinger is how long a failure, or a busy period, goes on counting.
	tracerLinger = 10 * time.Second
)

// tracer counts the frames that drivers fail to transmit. The tracepoint that names their interface costs
// a fifth of XDP's rate for lone frames. So it rests while the box is busy, until a cheaper one sees a failure.
type tracer struct {
	d          *Datapath
	program    *ebpf.Program
	glance     link.Link
	named      link.Link // nil while it rests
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
	var programs struct {
		Named  *ebpf.Program `ebpf:"snoopd_xmit"`
		Glance *ebpf.Program `ebpf:"snoopd_glance"`
	}
	err := spec.LoadAndAssign(&programs, &ebpf.CollectionOptions{MapReplacements: d.objects.Maps})
	if err != nil {
		return err
	}
	defer programs.Glance.Close()
	t := &tracer{d: d, program: programs.Named, quit: make(chan struct{}), done: make(chan struct{})}
	err = t.wake()
	if err == nil {
		t.glance, err = link.AttachRawTracepoint(link.RawTracepointOptions{Name: "xdp_devmap_xmit", Program: programs.Glance})
	}
	if err != nil {
		t.rest()
		_ = t.program.Close() // it holds nothing to lose
		return err
	}
	d.tracer = t
	go t.run()
	return nil
}

func (t *tracer) run() {
	defer close(t.done)
	ticker := time.NewTicker(tracerPeriod)
	defer ticker.Stop()
	var before kernelXmitTotals
	var busy, failed time.Time
	for {
		select {
		case <-t.quit:
			return
		case <-ticker.C:
		}
		totals, err := t.totals()
		if err != nil {
			continue
		}
		if totals.Batches-before.Batches >= busyBatches {
			busy = time.Now()
		}
		if totals.Failures != before.Failures {
			failed = time.Now()
		}
		before = totals
		if time.Since(busy) < tracerLinger && time.Since(failed) >= tracerLinger {
			t.rest()
		} else {
			_ = t.wake() // it is tried again
		}
	}
}

func (t *tracer) totals() (sum kernelXmitTotals, _ error) {
	var perCPU []kernelXmitTotals
	err := t.d.objects.Maps[kernelMapXmitTotals].Lookup(uint32(0), &perCPU)
	for _, c := range perCPU {
		sum.Batches += c.Batches
		sum.Failures += c.Failures
	}
	return sum, err
}

func (t *tracer) wake() (err error) {
	if t.named == nil {
		t.named, err = link.Tracepoint("xdp", "xdp_devmap_xmit", t.program, nil)
		t.d.config.XdpTraced = flag(err == nil)
	}
	return err
}

func (t *tracer) rest() {
	if t.named != nil {
		t.d.config.XdpTraced = 0
		_ = t.named.Close() // it holds nothing to lose
		t.named = nil
	}
}

func (t *tracer) close() {
	close(t.quit)
	<-t.done
	t.rest()
	_, _ = t.glance.Close(), t.program.Close() // they hold nothing to lose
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
