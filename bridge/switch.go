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
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/ports"
	"snoopd/bridge/internal/store"
	"snoopd/fdb"
	"snoopd/snoop"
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
	datapath datapath.Datapath
	table    *fdb.Table // only to read
	loop     *loop.Loop
	ports    *ports.Manager
	stations *stations
	watchers *watchers
	saver    saver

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

// Reload applies the differences between cfg and the running configuration, and
// keeps what was learned. If it fails, nothing has changed.
func (s *Switch) Reload(cfg Config) error {
	return s.life.during(func() error {
		if cfg.Hitless != s.first.Hitless || cfg.Hitless && cfg.StateDir != s.first.StateDir {
			return errors.New("hitless and state_dir cannot change in a reload; restart snoopd")
		}
		cfg.Snoop.LinkLocal = s.first.Snoop.LinkLocal
		if err := s.ports.Reload(cfg.forPorts()); err != nil {
			return err
		}
		s.events.Announce(snoop.EventReload, "", "the configuration was reloaded")
		return nil
	})
}

// Alive returns once the engine has shown that it is serving.
func (s *Switch) Alive() error { return s.loop.Alive() }

// Close stops the switch and puts the interfaces back. A hitless switch saves
// its state instead, and leaves the kernel forwarding.
func (s *Switch) Close() error {
	if s.persistent {
		return s.shutdown(ports.LeaveAll)
	}
	return s.shutdown(ports.LeaveNone)
}

// Detach is Close, but leaves nothing behind even of a hitless switch.
func (s *Switch) Detach() error {
	err := s.shutdown(ports.LeaveNone)
	if s.first.Hitless {
		err = errors.Join(err, store.Discard(s.first.StateDir))
	}
	return err
}

func (s *Switch) shutdown(leave ports.Leave) error {
	return s.life.end(func() error {
		close(s.quit)
		s.workers.Wait()
		s.saver.save(s.loop)
		return s.release(leave)
	})
}

// release lets go of the parts, in the order in which they use each other.
func (s *Switch) release(leave ports.Leave) error {
	s.loop.Stop()
	s.events.Close()
	err := s.ports.Close(leave)
	s.datapath.Close()
	s.watcher.Close()
	s.saver.Close()
	return err
}
