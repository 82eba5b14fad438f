// Package bridge is the running switch. It puts together the parts in its internal
// folder, each of which has one owner, and offers them as one Switch whose methods
// any goroutine may call.
package bridge

import (
	"errors"
	"sync"
	"time"

	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/events"
	"snoopd/bridge/internal/firewall"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/reconcile"
	"snoopd/bridge/internal/record"
	"snoopd/bridge/internal/store"
	"snoopd/fdb"
)

// ErrClosed is returned by the methods of a switch that has stopped.
var ErrClosed = loop.ErrClosed

// Switch is a running switch. Its methods may be called from any goroutine.
type Switch struct {
	// All of these are fixed by Start, and see to their own locking.
	first      Config // as it started
	started    time.Time
	persistent bool // the kernel programs outlive the process

	events   *events.Stream
	watcher  *netdev.Watcher
	firewall *firewall.Watcher // nil but on a Linux bridge
	datapath datapath.Datapath
	table    *fdb.Table // only to read
	loop     *loop.Loop
	ports    *reconcile.Manager
	stations *stations
	watchers *watchers
	recorder *record.Recorder
	tap      tap
	notices  notices
	saver    saver
	desired  desiredConfig

	quit    chan struct{} // ends the workers
	workers sync.WaitGroup
	life    life
}

// life keeps a switch from closing under the methods that use its datapath.
type life struct {
	mu     sync.RWMutex
	closed bool
}

// during runs f, unless the switch has closed.
func (l *life) during(f func() error) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.closed {
		return ErrClosed
	}
	return f()
}

// end runs f, the first time that it is called.
func (l *life) end(f func() error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil
	}
	l.closed = true
	return f()
}

// Alive returns once the engine has shown that it is serving.
func (s *Switch) Alive() error { return s.loop.Alive() }

// Close stops the switch and puts the interfaces back. A hitless switch saves
// its state instead, and leaves the kernel forwarding; a Linux bridge does that by itself.
func (s *Switch) Close() error {
	if s.persistent {
		return s.shutdown(reconcile.LeaveAll)
	}
	return s.shutdown(reconcile.LeaveNone)
}

// Detach is Close, but leaves nothing behind even of a hitless switch.
func (s *Switch) Detach() error {
	err := s.shutdown(reconcile.LeaveNone)
	if s.first.Hitless {
		err = errors.Join(err, store.Discard(s.first.StateDir))
	}
	return err
}

func (s *Switch) shutdown(leave reconcile.Leave) error {
	return s.life.end(func() error {
		close(s.quit)
		s.workers.Wait()
		s.saver.save(s.loop)
		if s.first.Bridge == "" {
			return s.release(leave)
		}
		s.bequeath()
		err := s.release(leave)
		if err == nil {
			store.ForgetBridge(s.first.StateDir, s.first.Bridge, netdev.Namespace())
		}
		return err
	})
}

// release lets go of the parts, in the order in which they use each other.
func (s *Switch) release(leave reconcile.Leave) error {
	s.loop.Stop()
	s.events.Close()
	err := s.ports.Close(leave)
	s.tap.close()
	s.datapath.Close()
	if s.firewall != nil {
		s.firewall.Close()
	}
	s.watcher.Close()
	s.saver.Close()
	return err
}
