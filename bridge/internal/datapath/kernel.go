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

const (
	standardMTU = 1500

	// repeatedMovePause keeps a MAC address that flaps between ports from occupying a CPU.
	repeatedMovePause = time.Millisecond
)

// Kernel is the Datapath of the BPF programs, at tc and XDP.
type Kernel struct {
	programs   *bpf.Datapath
	control    controlPath
	persistent bool // the programs stay attached after the process ends

	moves   *bpf.Moves
	workers sync.WaitGroup

	tap       *bpf.Tap // nil while there is none
	tapReader sync.WaitGroup
}

// NewKernel loads the programs, and returns the table that they mirror. With an
// owner they stay attached after the process ends. The error is an UnavailableError.
func NewKernel(owner string, deps Deps) (*Kernel, *fdb.Table, error) {
	programs, err := bpf.Load(owner)
	if err != nil {
		return nil, nil, UnavailableError{Cause: err}
	}

	k, table, err := KernelOf(programs, deps)
	if err != nil {
		return nil, nil, err
	}

	k.persistent = owner != ""
	k.Heartbeat()
	return k, table, nil
}

// KernelOf is NewKernel for programs that are loaded already. After an error they are closed.
func KernelOf(programs *bpf.Datapath, deps Deps) (*Kernel, *fdb.Table, error) {
	moves, err := programs.Moves()
	if err != nil {
		programs.Close()
		return nil, nil, UnavailableError{Cause: fmt.Errorf("set up the BPF maps: %w", err)}
	}

	table := fdb.New(programs)
	k := &Kernel{
		programs: programs,
		control:  controlPath{Deps: deps, table: table, wrapped: true},
		moves:    moves,
	}
	k.workers.Go(func() { k.readMoves(deps.Moves) })
	return k, table, nil
}

func (k *Kernel) readMoves(to *Moves) {
	for {
		move, ok := k.moves.Next()
		if !ok {
			return
		}

		if isNew := to.Add(move); !isNew {
			time.Sleep(repeatedMovePause)
		}
	}
}

// Heartbeat tells programs that outlive their daemon that the daemon is still there.
func (k *Kernel) Heartbeat() {
	if k.persistent {
		k.programs.FloodAfter(OrphanAfter)
	}
}

// Memory returns the bytes of the BPF maps.
func (k *Kernel) Memory() uint64 { return k.programs.Memory() }

// Close lets go of the programs. Those that are attached go on as they are.
func (k *Kernel) Close() {
	k.moves.Close()
	k.workers.Wait()
	k.programs.Close()
}

// Open implements Datapath.
func (k *Kernel) Open(iface *attach.Interface) (Endpoint, error) {
	index := iface.Link.Index
	s, err := openSockets(index, afpacket.Options{Protocol: unix.ETH_P_8021Q})
	if err != nil {
		return nil, err
	}
	return &kernelEndpoint{sockets: s, kernel: k, iface: iface}, nil
}

// AttachXDP implements Programs.
func (k *Kernel) AttachXDP(iface *attach.Interface) error {
	k.Heartbeat() // attaching to many ports takes seconds

	err := iface.AttachXDP(k.programs)
	if err == nil {
		return nil
	}

	switch l := iface.Link; {
	case errors.Is(err, unix.ERANGE), errors.Is(err, unix.EINVAL) && l.MTU > standardMTU:
		return fmt.Errorf("the MTU of %s (%d) or of its far end is too large for native XDP", l.Name, l.MTU)
	case errors.Is(err, unix.EOPNOTSUPP):
		return fmt.Errorf("the driver of %s has no native XDP, or none at an MTU of %d", l.Name, l.MTU)
	default:
		return fmt.Errorf("attach to %s at XDP: %w", l.Name, err)
	}
}

// Steer implements Programs. With XDP off, the XDP program stays and passes
// everything to tc, since detaching it resets many NICs.
func (k *Kernel) Steer(s Steering) {
	k.programs.SetXDP(s.XDP, s.ViaTC)
}

// TraceXDP implements Programs.
func (k *Kernel) TraceXDP() error { return k.programs.TraceXDP() }

// Counters implements Programs.
func (k *Kernel) Counters() (*[fdb.MaxPorts]fdb.Counters, error) { return k.programs.Counters() }

// XDPFailures implements Programs.
func (k *Kernel) XDPFailures() (*[fdb.MaxPorts]uint64, error) { return k.programs.XDPFailures() }

// SweepStations implements Readout.
func (k *Kernel) SweepStations(remove func(fdb.Station) bool) error { return k.programs.Sweep(remove) }

// StormDrops implements Readout.
func (k *Kernel) StormDrops(port int) uint64 { return k.programs.StormDrops(port) }

// Watch implements Readout.
func (k *Kernel) Watch(on bool) { k.programs.Watch(on) }

// SweepTraffic implements Readout.
func (k *Kernel) SweepTraffic(remove func(fdb.Traffic) bool) error {
	return k.programs.SweepTraffic(remove)
}

// Tap implements Readout.
func (k *Kernel) Tap(ports fdb.PortSet, group netip.Addr) error {
	if k.tap != nil {
		k.tap.Select(ports, group)
		return nil
	}

	tap, err := k.programs.Tap(ports, group)
	if err != nil {
		return err
	}
	k.tap = tap
	k.tapReader.Go(func() { readTap(tap, k.control.Recorder) })
	return nil
}

// Untap implements Readout.
func (k *Kernel) Untap() {
	if k.tap != nil {
		k.tap.Close()
		k.tapReader.Wait()
		k.tap = nil
	}
}

func readTap(tap *bpf.Tap, to *record.Recorder) {
	for {
		sample, ok := tap.Next()
		if !ok {
			return
		}

		f := RecordOf(&sample.Frame, sample.Out, time.Now())
		f.Length = int32(sample.Length)
		f.Own = sample.Outgoing
		if f.Tag.TPID == 0 { // XDP leaves the tag in the frame
			f.Data, f.Tag = fdb.Untag(f.Data)
			f.Length -= int32(f.Tag.Len())
		}

		to.MissedData(tap.Missed()) // first, so that no frame from after a gap comes before the word of it
		to.Data(f)
	}
}

// kernelEndpoint is the Endpoint of a Kernel.
type kernelEndpoint struct {
	*sockets
	kernel *Kernel
	iface  *attach.Interface
}

func (e *kernelEndpoint) Attach() error {
	e.kernel.Heartbeat() // attaching to many ports takes seconds

	name := e.iface.Link.Name
	if err := e.iface.AttachTC(e.kernel.programs); err != nil {
		return UnavailableError{Cause: fmt.Errorf("attach to %s at tc: %w", name, err)}
	}
	if !e.kernel.persistent {
		return nil
	}

	if err := e.iface.StayPromiscuous(); err != nil {
		return fmt.Errorf("port %s: make it promiscuous: %w", name, err)
	}
	return nil
}

func (e *kernelEndpoint) Repair(c attach.Condition) error {
	if c.Displaced {
		if err := e.iface.ReattachTC(e.kernel.programs); err != nil {
			return fmt.Errorf("snoopd's tc filter could not be put in place, so frames may not be switched: %w", err)
		}
	}

	if e.kernel.persistent && !c.Promisc {
		return e.iface.StayPromiscuous()
	}
	return nil
}

func (e *kernelEndpoint) Plug(b Binding) error {
	e.kernel.control.plug(b, e.sockets)
	return e.kernel.programs.SetInterface(b.Port, e.ifindex)
}

func (e *kernelEndpoint) Unplug(port int) error {
	e.kernel.control.unplug(port)
	return e.kernel.programs.SetInterface(port, 0)
}
