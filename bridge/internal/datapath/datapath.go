// Package datapath owns what moves data frames: the kernel's programs, alone or on a Linux
// bridge, or AF_PACKET sockets and their readers. It hands control frames to a Judge and
// sends them where that says. It knows nothing of the engine.
//
// Open, Attach, Mend, Plug, Unplug and Steer are for one goroutine at a time, which in a
// running switch holds the lock of package reconcile. Any may call the rest, until Close.
package datapath

import (
	"net/netip"

	"snoopd/bpf"
	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/record"
	"snoopd/fdb"
)

// Datapath switches frames by the table that it was made with.
type Datapath interface {
	Ports
	Readout
	Close()
}

// Ports is how interfaces get on and off a datapath: Open, Attach, Plug, and
// later Unplug and Wire.Close. What Attach changed, the attach.Held puts back.
type Ports interface {
	// Open opens an interface's sockets.
	Open(*attach.Held) (*Wire, error)
	// Attach takes the interface's frames away from the box, or from an earlier process.
	Attach(*attach.Held, Layer) error
	// Mend undoes what others have done to Attach's work on the Base layer, as a Condition shows it.
	// On a Linux bridge it also keeps the interface's programs those that the last Steer needs.
	Mend(*attach.Held, attach.Condition) error
	// Plug makes an interface a port, and switches its frames.
	Plug(Binding) error
	Unplug(port int) error
	Steer(Steering)
	// Counters returns what was counted under each port number, beside the Binding's Stats.
	Counters() (*[fdb.MaxPorts]fdb.Counters, error)
	// XDPFailures returns how many of the transmit errors among them were of XDP frames.
	XDPFailures() (*[fdb.MaxPorts]uint64, error)
}

// Readout is what a datapath has learned and counted.
type Readout interface {
	// SweepStations shows every station to remove, and removes those for which it returns true.
	SweepStations(remove func(fdb.Station) bool) error
	// Watch turns the counting of each stream on or off.
	Watch(on bool)
	// SweepTraffic is SweepStations for the counted streams.
	SweepTraffic(remove func(fdb.Traffic) bool) error
	// KernelMemory returns the bytes of its BPF maps.
	KernelMemory() uint64
	// Tap offers a listener the data frames of some ports, and of one group if that is valid, until
	// stop is called. There is one tap at a time, and it must be stopped before Close.
	Tap(ports fdb.PortSet, group netip.Addr, to *record.Listener) (stop func(), err error)
}

// Steering says which way frames take.
type Steering struct {
	XDP    bool        // they are switched there
	ViaTC  fdb.PortSet // but never those of these ports
	Bridge bpf.Bridge
}

// Layer is where on an interface frames are taken.
type Layer int

const (
	// Base can carry every frame.
	Base Layer = iota
	// XDP goes in front of Base, and carries what it can.
	XDP
)

// Binding ties an interface to a port.
type Binding struct {
	Port  int
	Wire  *Wire
	Stats *afpacket.Stats
	Judge Judge
}

// Judge takes classified control frames, and narrows each verdict's Ports to
// where its frame goes. It sets readdressed to those of them that get the frame
// only after Readdress. It is called from the port's reader.
type Judge func(frames []fdb.Frame, verdicts []fdb.Verdict, readdressed []fdb.PortSet)

// Shared is what a datapath has in common with the rest of the switch.
type Shared struct {
	Outlets  *afpacket.Outlets // it fills these
	Moves    *Moves            // and adds to these
	Recorder *record.Recorder  // and tells this of every control frame
}

// UnavailableError says that the kernel's datapath cannot be had.
type UnavailableError struct{ Cause error }

func (e UnavailableError) Error() string { return e.Cause.Error() }

func (e UnavailableError) Unwrap() error { return e.Cause }
