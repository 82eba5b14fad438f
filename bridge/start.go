package bridge

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/events"
	"snoopd/bridge/internal/firewall"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/bridge/internal/reconcile"
	"snoopd/bridge/internal/record"
	"snoopd/bridge/internal/store"
)

// Start takes the ports and begins to switch. If it fails, the interfaces are as they were.
func Start(cfg Config) (*Switch, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	if err := checkCapabilities(cfg); err != nil {
		return nil, err
	}

	if cfg.Datapath == Packet {
		return start(cfg, plan.Named(plan.Packet))
	}

	s, err := start(cfg, plan.Named(plan.TC))
	if err != nil {
		return fallBack(cfg, err)
	}
	return s, nil
}

// fallBack follows a start in the kernel that failed. It starts on
// AF_PACKET where the config allows that, and otherwise adds advice to the error.
func fallBack(cfg Config, err error) (*Switch, error) {
	const hint = "--datapath auto picks one that works"
	if _, ok := errors.AsType[plan.XDPError](err); ok {
		return nil, fmt.Errorf("%w; %s", err, hint)
	}

	unavailable, ok := errors.AsType[datapath.UnavailableError](err)
	switch {
	case !ok:
		return nil, err
	case cfg.Bridge != "":
		return nil, fmt.Errorf("--bridge needs BPF: %w", err)
	case cfg.datapathOrAuto() != Auto:
		return nil, fmt.Errorf("cannot use the %s datapath: %w; %s", cfg.Datapath, err, hint)
	}

	return start(cfg, plan.Path{Name: plan.Packet, Reason: "BPF is not available: " + unavailable.Error(), Fallback: true})
}

// start starts on AF_PACKET, or else in the kernel, where the plan picks between xdp and tc.
func start(cfg Config, path plan.Path) (*Switch, error) {
	s := &Switch{
		first:    cfg,
		started:  time.Now(),
		events:   &events.Stream{},
		recorder: &record.Recorder{},
		quit:     make(chan struct{}),
	}
	logged := s.events.SubscribeLogged()

	deps := datapath.Deps{Outlets: &afpacket.Outlets{}, Moves: datapath.NewMoves(), Recorder: s.recorder}
	if err := s.assemble(path, deps); err != nil {
		s.closeParts()
		return nil, err
	}

	if err := s.takePorts(); err != nil {
		return nil, errors.Join(err, s.release(reconcile.LeaveInherited))
	}

	s.loop.Run()
	go logged.Log(cfg.logger()) // not waited for, since it may be stuck on a full pipe
	s.workers.Go(func() { s.ports.Follow(s.quit) })
	s.workers.Go(func() { deps.Moves.Follow(s.quit, s.loop.StationMoved) })
	s.workers.Go(func() { s.saver.keepSaved(s.loop, s.quit) })
	s.workers.Go(s.housekeep)
	return s, nil
}

// assemble makes the switch's parts, and touches no interface. After an error, closeParts closes those that were made.
func (s *Switch) assemble(path plan.Path, deps datapath.Deps) (err error) {
	s.watcher, err = netdev.Watch()
	if err != nil {
		return err
	}
	links, err := s.watcher.Observe()
	if err != nil {
		return err
	}
	s.first.Snoop.LinkLocal = linkLocal(plan.FirstMAC(s.first.forPlan(), links))

	s.saver, err = newSaver(s.first)
	if err != nil {
		return err
	}

	opened, err := openDatapath(s.first, path, s.saver.owner(), deps)
	if err != nil {
		return err
	}
	s.datapath = opened.datapath
	s.kernel = opened.kernel
	s.table = opened.table
	s.persistent = opened.persistent

	s.stations = newStations(s.datapath, s.table)
	s.watchers = &watchers{from: s.datapath, table: s.table, bridged: opened.bridged}
	s.loop = loop.New(s.first.Snoop, loop.Deps{
		Table:          s.table,
		Events:         s.events,
		Journal:        s.saver,
		Send:           ownFrameSender(deps),
		ForgotStations: s.stations.sweepSoon,
		Heartbeat:      opened.heartbeat,
	})

	if s.first.Bridge != "" {
		s.firewall = firewall.Watch(s.watcher.Wake)
	}
	s.ports = reconcile.New(reconcile.Deps{
		Links:           s.watcher,
		System:          reconcile.Linux{Datapath: s.datapath, Programs: opened.programs},
		Loop:            s.loop,
		Programs:        opened.programs,
		Firewall:        s.firewall,
		Persistent:      s.persistent,
		Announce:        s.events.Announce,
		Warn:            s.events.Warn,
		NamePort:        s.recorder.Name,
		SaveUndoRecords: s.saver.saveUndoRecords,
	}, path)
	return nil
}

// takePorts takes the interfaces, from a previous run's programs if those are still forwarding.
func (s *Switch) takePorts() error {
	cfg := s.first
	if cfg.Bridge != "" {
		store.KeepBridge(cfg.StateDir, cfg.Bridge, netdev.Namespace())
	}

	s.desired.cfg = cfg
	s.desired.edits = s.saver.LoadEdits()
	s.Warn(unsetSnoopKey, cfg.unsetSnoopWarning())

	previous, err := s.saver.previousRun(s.loop)
	if err != nil {
		return err
	}
	if err := s.ports.Start(cfg.forPorts(s.desired.edits), previous); err != nil {
		return err
	}

	s.events.Warn(s.saver.putBackFormerPorts(previous.UndoRecords))
	return nil
}

// ownFrameSender returns the function that records and sends the frames that the switch itself makes.
func ownFrameSender(deps datapath.Deps) func(port int, frame []byte) {
	return func(port int, frame []byte) {
		head := record.Head{
			Time:   time.Now().UnixNano(),
			Port:   int32(port),
			Length: int32(len(frame)),
			Own:    true,
		}
		deps.Recorder.Control(record.Frame{Head: head, Data: frame})
		deps.Outlets.Send(port, frame)
	}
}

// linkLocal makes the source address of MLD queries. It is higher than any address that a router is likely
// to have, so that snoopd loses the election. If there is a mac, the address is the same after a restart.
func linkLocal(mac net.HardwareAddr) netip.Addr {
	const uniqueBytes = 4

	address := netip.MustParseAddr("fe80::ffff:ffff:0:0").As16()
	unique := address[len(address)-uniqueBytes:]
	if mac != nil {
		copy(unique, mac[len(mac)-uniqueBytes:])
	} else {
		_, _ = rand.Read(unique) // never fails
	}
	return netip.AddrFrom16(address)
}
