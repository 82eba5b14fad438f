package datapath

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/bpf"
	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/record"
	"snoopd/fdb"
)

// OrphanAfter is how long programs that outlive their daemon go on filtering without a Heartbeat.
const OrphanAfter = 10 * time.Second

// Kernel is the Datapath of the BPF programs, at tc and XDP.
type Kernel struct {
	programs   *bpf.Datapath
	control    controlPath
	persistent bool

	moves   *bpf.Moves
	workers sync.WaitGroup
}

// NewKernel loads the programs, and returns the table that they mirror. With an
// owner they stay attached after the process ends. The error is an UnavailableError.
func NewKernel(owner string, shared Shared) (*Kernel, *fdb.Table, error) {
	programs, err := bpf.Load(owner)
	if err != nil {
		return nil, nil, UnavailableError{Cause: err}
	}
	k, table, err := newKernel(programs, shared)
	if err == nil {
		k.persistent = owner != ""
		k.Heartbeat()
	}
	return k, table, err
}

func newKernel(programs *bpf.Datapath, shared Shared) (*Kernel, *fdb.Table, error) {
	moves, err := programs.Moves()
	if err != nil {
		programs.Close()
		return nil, nil, UnavailableError{Cause: fmt.Errorf("set up the BPF maps: %w", err)}
	}
	table := fdb.New(programs)
	k := &Kernel{
		programs: programs, moves: moves,
		control: controlPath{Shared: shared, table: table, wrapped: true},
	}
	k.workers.Go(func() { k.readMoves(shared.Moves) })
	return k, table, nil
}

// unwrap undoes hand_up in bpf/tc.h.
func unwrap(f *fdb.Frame) {
	data, _ := fdb.Untag(f.Data)
	f.Data, f.Tag = fdb.Untag(data)
}

func (k *Kernel) readMoves(to *Moves) {
	for move, ok := k.moves.Next(); ok; move, ok = k.moves.Next() {
		if isNew := to.add(move); !isNew {
			time.Sleep(time.Millisecond)
		}
	}
}

// Heartbeat tells programs that outlive their daemon that it is still there.
func (k *Kernel) Heartbeat() {
	if k.persistent {
		k.programs.FloodAfter(OrphanAfter)
	}
}

// Open implements Ports.
func (k *Kernel) Open(h *attach.Held) (*Wire, error) {
	return openWire(h.Link.Index, h.Link.Index, afpacket.Options{Protocol: unix.ETH_P_8021Q})
}

// Attach implements Ports.
func (k *Kernel) Attach(h *attach.Held, layer Layer) error {
	k.Heartbeat() // many ports take seconds
	if layer == XDP {
		return k.attachXDP(h)
	}
	if err := h.Hook.AttachTC(k.programs); err != nil {
		return UnavailableError{Cause: fmt.Errorf("attach to %s at tc: %w", h.Link.Name, err)}
	}
	if !k.persistent {
		return nil
	}
	if err := h.StayPromiscuous(); err != nil {
		return fmt.Errorf("port %s: make it promiscuous: %w", h.Link.Name, err)
	}
	return nil
}

func (k *Kernel) attachXDP(h *attach.Held) error {
	l, err := h.Link, h.Hook.AttachXDP(k.programs)
	switch {
	case errors.Is(err, unix.ERANGE), errors.Is(err, unix.EINVAL) && l.MTU > 1500:
		return fmt.Errorf("the MTU of %s (%d) or of its far end is too large for native XDP", l.Name, l.MTU)
	case errors.Is(err, unix.EOPNOTSUPP):
		return fmt.Errorf("the driver of %s has no native XDP, or none at an MTU of %d", l.Name, l.MTU)
	case err != nil:
		return fmt.Errorf("attach to %s at XDP: %w", l.Name, err)
	}
	return nil
}

// Mend implements Ports.
func (k *Kernel) Mend(h *attach.Held, c attach.Condition) error {
	if c.Displaced {
		if err := h.Hook.MoveBehind(k.programs); err != nil {
			return fmt.Errorf("snoopd's tc filter could not be put in place, so frames may not be switched: %w", err)
		}
	}
	if k.persistent && !c.Promisc {
		return h.StayPromiscuous()
	}
	return nil
}

// Plug implements Ports.
func (k *Kernel) Plug(b Binding) error {
	k.control.plug(b)
	return k.programs.SetInterface(b.Port, b.Wire.ifindex)
}

// Unplug implements Ports.
func (k *Kernel) Unplug(port int) error {
	k.control.unplug(port)
	return k.programs.SetInterface(port, 0)
}

// Steer implements Ports. With XDP off the program stays and passes everything
// to tc, since detaching it resets many NICs.
func (k *Kernel) Steer(s Steering) {
	if s.XDP {
		_ = k.programs.TraceXDP() // where the kernel does not report failures, the table of drivers must do
	}
	k.programs.SetXDP(s.XDP, s.ViaTC)
}

// XDPFailures implements Ports.
func (k *Kernel) XDPFailures() (*[fdb.MaxPorts]uint64, error) { return k.programs.XDPFailures() }

// Counters implements Ports.
func (k *Kernel) Counters() (*[fdb.MaxPorts]fdb.Counters, error) { return k.programs.Counters() }

// SweepStations implements Readout.
func (k *Kernel) SweepStations(remove func(fdb.Station) bool) error { return k.programs.Sweep(remove) }

// Watch implements Readout.
func (k *Kernel) Watch(on bool) { k.programs.Watch(on) }

// SweepTraffic implements Readout.
func (k *Kernel) SweepTraffic(remove func(fdb.Traffic) bool) error {
	return k.programs.SweepTraffic(remove)
}

// KernelMemory implements Readout.
func (k *Kernel) KernelMemory() uint64 { return k.programs.Memory() }

// Tap implements Readout.
func (k *Kernel) Tap(ports fdb.PortSet, group netip.Addr, to *record.Listener) (stop func(), _ error) {
	tap, err := k.programs.Tap(ports, group)
	if err != nil {
		return nil, err
	}
	var reader sync.WaitGroup
	reader.Go(func() {
		for s, ok := tap.Next(); ok; s, ok = tap.Next() {
			f := recordOf(&s.Frame, s.Out, time.Now())
			f.Length = int32(s.Length)
			to.Offer(f)
			to.Missed.Add(tap.Missed())
		}
	})
	return func() {
		tap.Close()
		reader.Wait()
	}, nil
}

// Close lets go of the programs. Those that are attached go on as they are.
func (k *Kernel) Close() {
	k.moves.Close()
	k.workers.Wait()
	k.programs.Close()
}
