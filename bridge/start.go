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
	const hint = "--datapath auto picks one that works"
	if _, ok := errors.AsType[plan.XDPError](err); ok {
		return nil, fmt.Errorf("%w; %s", err, hint)
	}
	switch unavailable, ok := errors.AsType[datapath.UnavailableError](err); {
	case ok && cfg.Bridge != "":
		return nil, fmt.Errorf("--bridge needs BPF: %w", err)
	case ok && cfg.asked() == Auto:
		return start(cfg, plan.Path{Name: plan.Packet, Reason: "BPF is not available: " + unavailable.Error(), Fallback: true})
	case ok:
		return nil, fmt.Errorf("cannot use the %s datapath: %w; %s", cfg.Datapath, err, hint)
	}
	return s, err
}

// start starts on AF_PACKET, or else in the kernel, where the plan picks between xdp and tc.
func start(cfg Config, path plan.Path) (*Switch, error) {
	s := &Switch{first: cfg, started: time.Now(), events: &events.Stream{}, recorder: &record.Recorder{}, quit: make(chan struct{})}
	logged := s.events.SubscribeLogged()
	shared := datapath.Shared{Outlets: &afpacket.Outlets{}, Moves: datapath.NewMoves(), Recorder: s.recorder}
	if err := s.assemble(path, shared); err != nil {
		return nil, err
	}
	if cfg.Bridge != "" {
		store.KeepBridge(cfg.StateDir, cfg.Bridge, netdev.Namespace())
	}
	s.desired.cfg = s.first
	s.desired.edits = s.saver.LoadEdits()
	s.Warn(unsetSnoopKey, cfg.unsetSnoopWarning())
	legacy, err := s.saver.legacy(s.loop)
	if err == nil {
		err = s.ports.Start(s.first.forPorts(s.desired.edits), legacy)
	}
	if err != nil {
		return nil, errors.Join(err, s.release(reconcile.LeaveInherited))
	}
	s.events.Complain(s.saver.putBackStrays(legacy.Notes))

	s.loop.Run()
	go logged.Log(cfg.logger()) // not waited for: it may be stuck on a full pipe
	s.workers.Go(func() { s.ports.Follow(s.quit) })
	s.workers.Go(func() { shared.Moves.Follow(s.quit, s.loop.StationMoved) })
	s.workers.Go(func() { s.saver.keepSaved(s.loop, s.quit) })
	s.workers.Go(s.housekeep)
	return s, nil
}

// assemble makes the parts, and touches no interface.
func (s *Switch) assemble(path plan.Path, shared datapath.Shared) (err error) {
	s.watcher, err = netdev.Watch()
	if err != nil {
		return err
	}
	links, err := s.watcher.Observe()
	if err == nil {
		s.saver, err = newSaver(s.first)
	}
	if err != nil {
		s.watcher.Close()
		return err
	}
	heartbeat, err := s.openDatapath(path, shared)
	if err != nil {
		s.watcher.Close()
		s.saver.Close()
		return err
	}
	s.first.Snoop.LinkLocal = linkLocal(plan.FirstMAC(s.first.forPlan(), links))
	s.stations, s.watchers = newStations(s.datapath, s.table), &watchers{from: s.datapath, table: s.table}
	s.watchers.bridged, _ = s.datapath.(*datapath.Bridged)
	send := func(port int, frame []byte) {
		head := record.Head{Time: time.Now().UnixNano(), Port: int32(port), Length: int32(len(frame)), Own: true}
		s.recorder.Control(record.Frame{Head: head, Data: frame})
		shared.Outlets.Send(port, frame)
	}
	s.loop = loop.New(s.first.Snoop, loop.Surroundings{
		Table: s.table, Events: s.events, Journal: s.saver, Send: send,
		ForgotStations: s.stations.sweepSoon, Heartbeat: heartbeat,
	})
	if s.first.Bridge != "" {
		s.firewall = firewall.Watch(s.watcher.Wake)
	}
	s.ports = reconcile.New(reconcile.Parts{
		Watcher: s.watcher, Datapath: s.datapath, Loop: s.loop, Events: s.events, Persistent: s.persistent,
		KeepNotes: s.saver.keepNotes, Recorder: s.recorder, Firewall: s.firewall,
	}, path)
	return nil
}

// openDatapath is the one place that tells the datapaths apart. It returns the
// heartbeat of one that needs it.
func (s *Switch) openDatapath(path plan.Path, shared datapath.Shared) (heartbeat loop.Heartbeat, _ error) {
	if path.Name == plan.Packet {
		s.datapath, s.table = datapath.NewPacket(shared)
		return heartbeat, nil
	}
	if missing := lacking(capsKernel...); missing != "" {
		return heartbeat, datapath.UnavailableError{Cause: errors.New("the process lacks " + missing)}
	}
	if s.first.Bridge != "" {
		bridged, table, err := datapath.NewBridged(store.Owner(s.first.StateDir), shared)
		if err != nil {
			return heartbeat, err
		}
		s.datapath, s.table = bridged, table
		return loop.Heartbeat{Beat: bridged.Heartbeat, Lasts: datapath.PausedAfter}, nil
	}
	kernel, table, err := datapath.NewKernel(s.saver.owner(), shared)
	if err != nil {
		return heartbeat, err
	}
	s.datapath, s.table, s.persistent = kernel, table, s.first.Hitless
	if s.persistent {
		heartbeat = loop.Heartbeat{Beat: kernel.Heartbeat, Lasts: datapath.OrphanAfter}
	}
	return heartbeat, nil
}

// linkLocal makes the source of MLD queries: higher than any address that a router
// is likely to have, so that it loses the election, and with a mac the same after a restart.
func linkLocal(mac net.HardwareAddr) netip.Addr {
	b := [16]byte{0xfe, 0x80, 8: 0xff, 9: 0xff, 10: 0xff, 11: 0xff}
	if mac != nil {
		copy(b[12:], mac[2:])
	} else {
		_, _ = rand.Read(b[12:]) // never fails
	}
	return netip.AddrFrom16(b)
}
