package bpf

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"snoopd/fdb"
)

// The tracepoint slows every XDP batch on this machine, even with an empty program. So it is attached a tenth of the time.
const (
	sampleLength   = 100 * time.Millisecond
	sampleInterval = time.Second
)

// xdpTracer counts a fixed sample of the frames that drivers fail to transmit. See xdptrace.h.
type xdpTracer struct {
	d       *Datapath
	program *ebpf.Program
	quit    chan struct{}
	done    chan struct{}
}

// TraceXDP begins to count the XDP frames that drivers fail to transmit, for 100 ms of each second.
// It needs CAP_BPF and CAP_PERFMON, but no tracefs, perf events or kernel BTF.
// Later calls only return the result of the first.
func (d *Datapath) TraceXDP() error {
	if d.tracer == nil && d.tracerErr == nil {
		d.tracer, d.tracerErr = startXDPTracer(d)
	}
	return d.tracerErr
}

// XDPFailures returns what TraceXDP has counted for each port number. Counters includes it in the transmit errors.
func (d *Datapath) XDPFailures() (*[fdb.MaxPorts]uint64, error) {
	return d.sumByPort(func(c *kernelCounters, port int) uint64 { return c.Ports[port].XdpFailed })
}

// splitOffTracer moves the tracepoint's program to a spec of its own, since a kernel may refuse it and take the others.
func splitOffTracer(spec *ebpf.CollectionSpec) *ebpf.CollectionSpec {
	tracer := specOf(spec, kernelProgSnoopdXmit)
	delete(spec.Programs, kernelProgSnoopdXmit)
	return tracer
}

func startXDPTracer(d *Datapath) (*xdpTracer, error) {
	var objects struct {
		Program *ebpf.Program `ebpf:"snoopd_xmit"`
	}
	err := d.tracerSpec.LoadAndAssign(&objects, &ebpf.CollectionOptions{MapReplacements: d.objects.Maps})
	if err != nil {
		return nil, fmt.Errorf("load the XDP tracer: %w", err)
	}

	t := &xdpTracer{
		d:       d,
		program: objects.Program,
		quit:    make(chan struct{}),
		done:    make(chan struct{}),
	}
	if err := t.sample(0); err != nil { // only to learn whether the kernel allows it
		return nil, errors.Join(err, t.program.Close())
	}

	go t.run()
	return t, nil
}

func (t *xdpTracer) run() {
	defer close(t.done)

	for {
		_ = t.sample(sampleLength) // the next sample tries again
		if !t.sleep(sampleInterval - sampleLength) {
			return
		}
	}
}

// sample counts failures for a length of time.
func (t *xdpTracer) sample(length time.Duration) error {
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return fmt.Errorf("count the CPUs: %w", err)
	}

	// A batch at the very end of the previous sample may have left its interface recorded.
	if err := t.d.objects.Maps[kernelMapXmitIfindex].Put(onlyEntry, make([]uint32, cpus)); err != nil {
		return fmt.Errorf("reset the XDP tracer: %w", err)
	}

	tracepoint, err := link.AttachRawTracepoint(link.RawTracepointOptions{Name: "xdp_devmap_xmit", Program: t.program})
	if err != nil {
		return fmt.Errorf("attach to the tracepoint xdp_devmap_xmit: %w", err)
	}

	t.d.config.XdpTraced = 1
	t.sleep(length)
	t.d.config.XdpTraced = 0
	return tracepoint.Close()
}

// sleep reports false if the tracer is closed first.
func (t *xdpTracer) sleep(length time.Duration) bool {
	select {
	case <-t.quit:
		return false
	case <-time.After(length):
		return true
	}
}

func (t *xdpTracer) close() {
	close(t.quit)
	<-t.done
	_ = t.program.Close() // it holds nothing to lose
}
