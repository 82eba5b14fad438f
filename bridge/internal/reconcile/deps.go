package reconcile

import (
	"net"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Deps is what a Manager works with.
type Deps struct {
	Links    Links
	System   System
	Loop     Loop
	Programs Programs // nil on the packet datapath
	Layout   Layout

	// Persistent says that the programs outlive the process.
	Persistent bool

	// Announce publishes an event.
	Announce func(kind snoop.EventKind, port, text string)
	// Warn logs an error that stops nothing. It ignores nil.
	Warn func(error)
	// NamePort is told whenever a port number gets a new name.
	NamePort func(number int, name string)
	// SaveUndoRecords is given the interfaces' undo records whenever they change.
	SaveUndoRecords func(attach.UndoRecords)
}

// Layout says which interfaces are the ports. OwnPorts and onbridge.Snooper implement it.
type Layout interface {
	// Plan is plan.Make.
	Plan(plan.Config, plan.Observed, plan.Strictness) (*plan.Plan, error)
	// Adopt is told that the last plan is about to take effect. The Setup has that plan's ports in their order, and may be amended.
	Adopt(*plan.Plan, *loop.Setup)
	// Drifted reports whether something that the last plan went by has changed without an event.
	Drifted() bool
}

// OwnPorts is the Layout of a switch of its own, whose ports the config selects.
type OwnPorts struct{}

// Plan implements Layout.
func (OwnPorts) Plan(cfg plan.Config, obs plan.Observed, strict plan.Strictness) (*plan.Plan, error) {
	return plan.Make(cfg, obs, strict)
}

// Adopt implements Layout.
func (OwnPorts) Adopt(*plan.Plan, *loop.Setup) {}

// Drifted implements Layout.
func (OwnPorts) Drifted() bool { return false }

// Links observes the interfaces. netdev.Watcher implements it, and documents the methods.
type Links interface {
	Changed() <-chan struct{}
	Wake()
	Focus(selects func(*netdev.Link) bool)
	CatchUp() (changed bool, _ error)
	Refresh() error
	RecheckNIC(index int) (changed bool)
	RecheckAltName(name string) (changed bool)
	Observe() (netdev.Links, error)
}

// Loop is all that the manager can do to the engine and the tables. loop.Loop implements it.
type Loop interface {
	Configure(loop.Setup) error
	OpenInbox(id int) (*loop.Inbox, error)
	SetLinks(map[int]loop.Link) error
	Unplug(ids []int, cause string) error
}

// Programs is the part of datapath.Programs that concerns all ports.
type Programs interface {
	Steer(datapath.Steering)
	Counters() (*[fdb.MaxPorts]fdb.Counters, error)
	TraceXDP() error
	XDPFailures() (*[fdb.MaxPorts]uint64, error)
}

// System claims and makes interfaces. Linux implements it with the functions of the same names in attach and netdev.
type System interface {
	Claim(l netdev.Link, local bool, saved attach.UndoRecords) (Interface, error)
	MakeLocal(name string, mac net.HardwareAddr) error
	RemoveLocal(name string) error
	SetMAC(index int, mac net.HardwareAddr) error
	PutBackLeftovers(saved attach.UndoRecords, owners []string) error
	TransmitDrops(indexes []int) (map[int]uint64, error)
}

// Interface is a claimed interface. Open and AttachXDP are the datapath's, and attach.Interface documents the rest.
type Interface interface {
	claim
	inspector
	settings
	xdpHook
}

type claim interface {
	Open() (datapath.Endpoint, error)
	FormerOwner() string
	UndoRecord() string
	IsRecalled() bool
	PutBack() error
	Abandon() error
	Release() error
}

type inspector interface {
	Inspect() (attach.Condition, error)
	ProgramsDrifted(since attach.Condition) bool
	LinkDrifted(since attach.Condition) bool
	Warnings() []string
}

type settings interface {
	TurnOffOffloads([]string) error
	BringUp() error
	AtMTU(mtu int, f func() error) error
}

type xdpHook interface {
	AttachXDP() error
	HasXDP() bool
	DetachXDP() error
	LeaveXDP() error
}
