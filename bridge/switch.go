// Package bridge runs an IGMP- and MLD-snooping layer-2 switch on Linux network interfaces, or adds
// snooping to a Linux bridge. It is all that the snoopd daemon does, for a Go program to embed.
//
// Start takes the interfaces that a Config names, and returns a Switch whose methods any goroutine may call.
// Close puts the interfaces back. The work is done by the packages in the internal folder, which Start wires together.
package bridge

import (
	"errors"
	"sync"
	"time"

	"snoopd/bridge/internal/events"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/reconcile"
	"snoopd/bridge/internal/record"
	"snoopd/bridge/internal/store"
)

// ErrClosed is returned by the methods of a switch that has stopped.
var ErrClosed = loop.ErrClosed

// Switch is a running switch. Its methods may be called from any goroutine.
type Switch struct {
	// Start sets every field, and each part does its own locking.
	first   Config // as the switch started
	started time.Time

	events  *events.Stream
	watcher *netdev.Watcher
	role    role
	openedDatapath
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
	life    lifetime
}

// lifetime keeps a switch from closing while a method is using its datapath.
type lifetime struct {
	mu     sync.RWMutex
	closed bool
}

// during runs f, unless the switch has closed.
func (l *lifetime) during(f func() error) error {
	l.mu.RLock()
	defer l.mu.RUnlock()

	if l.closed {
		return ErrClosed
	}
	return f()
}

// end marks the switch as closed and runs f. A second call does nothing.
func (l *lifetime) end(f func() error) error {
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

// Close stops the switch and puts the interfaces back. A hitless switch saves its
// state instead, and leaves the kernel forwarding. A Linux bridge goes on forwarding by itself.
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

		if err := s.release(leave); err != nil {
			return err
		}
		s.role.released()
		return nil
	})
}

// release stops the loop, releases the interfaces and closes the parts. Each goes before those that it uses.
func (s *Switch) release(leave reconcile.Leave) error {
	s.loop.Stop()
	s.events.Close()

	err := s.ports.Close(leave)
	s.datapath.Untap()
	s.closeParts()
	return err
}

// closeParts closes what assemble has opened.
func (s *Switch) closeParts() {
	if s.closeDatapath != nil {
		s.closeDatapath()
	}
	if s.watcher != nil {
		s.watcher.Close()
	}
	if s.saver != nil {
		s.saver.Close()
	}
}
