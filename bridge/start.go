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
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/bridge/internal/reconcile"
	"snoopd/bridge/internal/record"
)

// Start takes the ports and begins to switch. If it fails, the interfaces are as they were.
func Start(cfg Config) (*Switch, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	if err := checkCapabilities(cfg); err != nil {
		return nil, err
	}

	if cfg.Bridge != "" {
		return startOnBridge(cfg)
	}
	if cfg.Datapath == Packet {
		return start(cfg, &ownSwitch{}, plan.Named(plan.Packet))
	}

	s, err := start(cfg, &ownSwitch{}, plan.Named(plan.TC))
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
	case cfg.datapathOrAuto() != Auto:
		return nil, fmt.Errorf("cannot use the %s datapath: %w; %s", cfg.Datapath, err, hint)
	}

	reason := "BPF is not available: " + unavailable.Error()
	return start(cfg, &ownSwitch{}, plan.Path{Name: plan.Packet, Reason: reason, Fallback: true})
}

// start starts on AF_PACKET, or else in the kernel, where the plan picks between xdp and tc.
func start(cfg Config, r role, path plan.Path) (*Switch, error) {
	s := &Switch{
		first:    cfg,
		role:     r,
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
	s.workers.Go(func() { s.role.work(s.quit) })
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
	s.first.Snoop.LinkLocal = linkLocal(s.role.firstMAC(s.first, links))

	s.saver, err = newSaver(s.first)
	if err != nil {
		return err
	}

	s.openedDatapath, err = s.role.open(s, path, deps)
	if err != nil {
		return err
	}

	s.tap.from = s.datapath
	s.stations = newStations(s.datapath, s.table)
	s.watchers = &watchers{from: s.datapath, table: s.table, takePassed: s.takePassed}
	s.loop = loop.New(s.first.Snoop, loop.Deps{
		Table:          s.table,
		Events:         s.events,
		Journal:        s.saver,
		Send:           ownFrameSender(deps, s.prepare),
		ForgotStations: s.stations.sweepSoon,
		StormDrops:     s.datapath.StormDrops,
		Heartbeat:      s.heartbeat,
		Witness:        s.witness,
	})

	s.ports = reconcile.New(reconcile.Deps{
		Links:           s.watcher,
		System:          reconcile.Linux{Datapath: s.datapath, Programs: s.programs},
		Loop:            s.loop,
		Programs:        s.programs,
		Layout:          s.role.layout(s.loop),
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

	return s.role.refresh()
}

// ownFrameSender returns the function that records and sends the frames that the switch itself makes.
func ownFrameSender(deps datapath.Deps, prepare func(int, []byte) []byte) func(port int, frame []byte) (refused bool) {
	return func(port int, frame []byte) bool {
		if prepare != nil {
			frame = prepare(port, frame)
		}
		if frame == nil {
			return false
		}

		head := record.Head{
			Time:   time.Now().UnixNano(),
			Port:   int32(port),
			Length: int32(len(frame)),
			Own:    true,
		}
		deps.Recorder.Control(record.Frame{Head: head, Data: frame})
		return deps.Outlets.Send(port, frame)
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
