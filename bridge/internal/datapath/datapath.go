// Package datapath moves the switch's data frames, by BPF programs in the kernel (Kernel)
// or through AF_PACKET sockets that the process reads (Packet). Package onbridge has a third way.
// Each passes control frames to a ControlHandler, and sends them where that says. None knows the engine.
//
// Open, AttachXDP, Steer and the methods of an Endpoint are for one goroutine at a time. In a running switch
// that is whichever holds the lock of package reconcile. Any goroutine may call the rest, until Close.
package datapath

import (
	"net/netip"

	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/record"
	"snoopd/fdb"
)

// Datapath switches frames by the table that it was made with.
type Datapath interface {
	// Open opens an interface's sockets. It changes nothing on the interface.
	Open(*attach.Interface) (Endpoint, error)
	Readout
}

// Endpoint is one interface's place on a datapath. What it changes on the interface, attach.Interface.PutBack undoes.
type Endpoint interface {
	// Attach takes the interface's frames away from this machine's stack, or from an earlier process.
	Attach() error
	// Repair restores what Attach set up, where the condition shows that another program has changed it.
	Repair(attach.Condition) error
	// Plug makes the interface a port, and switches its frames.
	Plug(Binding) error
	// Unplug undoes Plug.
	Unplug(port int) error
	// IsGone reports whether the interface has left the namespace since Open, though it may be back.
	IsGone() bool
	// CollectOverruns adds to stats the frames that the sockets had no room for since the last call.
	CollectOverruns(stats *afpacket.Stats)
	// Close closes the sockets, and waits for their readers.
	Close()
}

// Readout is what a datapath has learned and counted.
type Readout interface {
	// SweepStations calls remove with every station, and removes those for which it returns true.
	SweepStations(remove func(fdb.Station) bool) error
	// StormDrops returns a count that grows whenever a port's storm limit drops a frame. It never blocks.
	StormDrops(port int) uint64
	// Watch turns the counting of each stream on or off.
	Watch(on bool)
	// SweepTraffic is SweepStations for the counted streams.
	SweepTraffic(remove func(fdb.Traffic) bool) error
	// Tap gives the Recorder the data frames of some ports, and of one group if that is valid. A later call changes which.
	Tap(ports fdb.PortSet, group netip.Addr) error
	// Untap ends that. It must come before the datapath is closed. Neither is for two goroutines at a time.
	Untap()
}

// Programs is what only the datapaths in the kernel can do.
type Programs interface {
	// AttachXDP puts the XDP program in front of the tc program that Endpoint.Attach has attached.
	AttachXDP(*attach.Interface) error
	// Steer says which of the programs carry the frames.
	Steer(Steering)
	// Counters returns what the programs counted under each port number. A Binding's Stats has the rest.
	Counters() (*[fdb.MaxPorts]fdb.Counters, error)
	// TraceXDP begins to count the XDP frames that drivers fail to transmit. Later calls return the result of the first.
	TraceXDP() error
	// XDPFailures returns how many of the transmit errors in Counters were of XDP frames.
	XDPFailures() (*[fdb.MaxPorts]uint64, error)
}

// Steering says which way frames take through the kernel.
type Steering struct {
	XDP   bool        // frames are switched at XDP
	ViaTC fdb.PortSet // but for those of these ports
}

// Binding ties an interface to a port.
type Binding struct {
	Port   int
	Stats  *afpacket.Stats
	Handle ControlHandler
}

// ControlHandler takes classified control frames, and narrows each verdict's Ports to where its frame goes.
// It sets readdressed to those of the ports that get the frame only after Readdress. The port's reader calls it.
type ControlHandler func(frames []fdb.Frame, verdicts []fdb.Verdict, readdressed []fdb.PortSet)

// Deps is what a datapath shares with the rest of the switch.
type Deps struct {
	Outlets  *afpacket.Outlets // gets each plugged port's sender
	Moves    *Moves            // gets the moves of stations
	Recorder *record.Recorder  // gets every control frame
}

// UnavailableError says that the kernel's datapath cannot be had.
type UnavailableError struct{ Cause error }

func (e UnavailableError) Error() string { return e.Cause.Error() }

func (e UnavailableError) Unwrap() error { return e.Cause }
