package bridge

import (
	"errors"
	"net"
	"net/netip"

	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/edits"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/onbridge"
	"snoopd/bridge/internal/plan"
	"snoopd/bridge/internal/reconcile"
	"snoopd/fdb"
	"snoopd/snoop"
)

// role is all that differs between a switch of its own (ownSwitch) and snooping on a Linux bridge (onBridge).
// Start chooses one, and nothing else in the switch asks which.
type role interface {
	// These are called in this order. The Switch that open is given has its config, its saver and its watcher.
	firstMAC(Config, netdev.Links) net.HardwareAddr
	open(*Switch, plan.Path, datapath.Deps) (openedDatapath, error)
	layout(*loop.Loop) reconcile.Layout
	work(quit <-chan struct{})
	released() // every interface has been put back

	// refresh brings a Linux bridge and snoopd up to date with each other, and view shows that bridge.
	refresh() error
	view() *onbridge.View

	amendStatus(*Status)
	warnings() []snoop.Warning
	groups(hosts bool, use func([]snoop.Membership) error) error
	upstreams(group netip.Addr, vlans []uint16) ([]snoop.Upstream, error)
	sweepMACs(visit func(MAC) (remove bool)) error

	// These may refuse an operator's command.
	checkChange() error
	checkAddPort(edit edits.Port, present []loop.Port) error
	checkRemovePort(name string) error
}

// openedDatapath is a datapath, with what only some have.
type openedDatapath struct {
	datapath datapath.Datapath
	table    *fdb.Table // only the loop writes it

	// These are nil on the packet datapath.
	programs      datapath.Programs
	kernel        *datapath.Kernel
	closeDatapath func()

	persistent bool           // the programs outlive the process
	heartbeat  loop.Heartbeat // zero if the programs need none

	// These are nil but on a Linux bridge.
	witness    loop.Witness
	prepare    func(port int, frame []byte) []byte
	takePassed func() (map[fdb.GroupKey]fdb.PortSet, error)
}

// ownSwitch is the role of a switch that has its interfaces to itself.
type ownSwitch struct{ s *Switch }

func (*ownSwitch) firstMAC(cfg Config, links netdev.Links) net.HardwareAddr {
	return plan.FirstMAC(cfg.forPlan(), links)
}

func (o *ownSwitch) open(s *Switch, path plan.Path, deps datapath.Deps) (openedDatapath, error) {
	o.s = s
	if path.Name == plan.Packet {
		packet, table := datapath.NewPacket(deps)
		return openedDatapath{datapath: packet, table: table}, nil
	}

	if missing := lacking(capsKernel...); missing != "" {
		return openedDatapath{}, datapath.UnavailableError{Cause: errors.New("the process lacks " + missing)}
	}
	kernel, table, err := datapath.NewKernel(s.saver.owner(), deps)
	if err != nil {
		return openedDatapath{}, err
	}

	opened := openedDatapath{
		datapath:      kernel,
		table:         table,
		programs:      kernel,
		kernel:        kernel,
		closeDatapath: kernel.Close,
		persistent:    s.first.Hitless,
	}
	if opened.persistent {
		opened.heartbeat = loop.Heartbeat{Beat: kernel.Heartbeat, Lasts: datapath.OrphanAfter}
	}
	return opened, nil
}

func (o *ownSwitch) warnings() []snoop.Warning { return o.s.loop.Warnings() }

func (o *ownSwitch) groups(hosts bool, use func([]snoop.Membership) error) error {
	return o.s.loop.Groups(hosts, use)
}

func (o *ownSwitch) upstreams(group netip.Addr, vlans []uint16) ([]snoop.Upstream, error) {
	return o.s.loop.Upstreams(group, vlans)
}

func (o *ownSwitch) sweepMACs(visit func(MAC) (remove bool)) error {
	ports, err := o.s.loop.Ports()
	if err != nil {
		return err
	}
	names := namesByID(ports)

	return o.s.stations.sweep(func(st fdb.Station) (remove bool) {
		return visit(macView(names[st.Port], st.Key.VLAN(), st.Key.MAC(), st.Age))
	})
}

// A switch of its own answers to nobody else, so it has nothing to add to these.

func (*ownSwitch) layout(*loop.Loop) reconcile.Layout         { return reconcile.OwnPorts{} }
func (*ownSwitch) work(<-chan struct{})                       {}
func (*ownSwitch) released()                                  {}
func (*ownSwitch) refresh() error                             { return nil }
func (*ownSwitch) view() *onbridge.View                       { return nil }
func (*ownSwitch) amendStatus(*Status)                        {}
func (*ownSwitch) checkChange() error                         { return nil }
func (*ownSwitch) checkAddPort(edits.Port, []loop.Port) error { return nil }
func (*ownSwitch) checkRemovePort(string) error               { return nil }
