package plan

import (
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/netdev"
)

// Observed is the state of the interfaces, and of the switch on them.
type Observed struct {
	Machine netdev.Machine
	Links   netdev.Links // at least those for which Config.Concerns holds, and all that are connected to those
	uppers  netdev.Uppers

	// Ports names the ports that the switch has.
	Ports map[string]bool
	// Attached has the interfaces that the switch is attached to, by port name.
	Attached map[string]Attachment
	// Failures says why interfaces could not be attached when that was last tried.
	Failures map[Attempt]error

	// Path is the datapath in use, and Asked the setting that it was picked under.
	// Asked is empty at the start, when Path only tells the kernel's datapaths from AF_PACKET.
	Path  Path
	Asked Datapath

	// Restart says that a hitless switch is starting again.
	Restart bool
	// Inherited has the interfaces that the previous run left attached, by index.
	Inherited map[int]attach.Leftover
}

// Attempt identifies an interface that failed. Under a new index or name it is tried again.
type Attempt struct {
	Index int
	Name  string
}

// Failure returns why an interface could not be attached when that was last tried, or nil.
func (obs Observed) Failure(l netdev.Link) error {
	return obs.Failures[Attempt{Index: l.Index, Name: l.Name}]
}

// Attachment is what is known of an interface that the switch is attached to.
type Attachment struct {
	// These are as they were when the interface was attached.
	Index     int
	Name      string
	Master    int
	Addresses []netdev.Address

	New  bool // the interface carries no frames yet
	Gone bool // it has left the namespace, whatever now has its name and index

	attach.Condition
	XDP        bool     // this process's XDP program is attached
	XDPMTU     int      // the MTU at which the program was last attached
	XDPFailure error    // why the program could not be attached
	XDPDrops   bool     // the driver has gone on failing to transmit XDP frames
	Warnings   []string // what could not be changed or repaired on the interface
}
