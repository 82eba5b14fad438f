package netdev

import (
	"sync"
	"time"
)

// settleTime is how long a container runtime is given to move an interface that it has made to where it belongs.
const settleTime = time.Second

// Watcher follows the interfaces of the namespace. What it shows of the links
// changes only in CatchUp and Refresh, so a caller can observe twice and see the same.
type Watcher struct {
	links      map[int]*watchedLink
	shaped     map[int]bool // nil until it is next needed
	now        time.Time    // of the last CatchUp or Refresh
	generation int

	queue   eventQueue
	quit    chan struct{}
	workers sync.WaitGroup
}

// watchedLink is a link, and what the Watcher remembers about it.
type watchedLink struct {
	Link
	changed time.Time // when it last began to be Settling; zero if it is as Watch found it
	touched bool      // there has been an event about it since the last call of Touched
	hadXDP  bool      // an XDP program has been attached to it at some time

	// Each of these is read when it is first needed, and again after an event.
	nic         *NIC
	xdpFeatures *XDPFeatures
}

// Watch reads all interfaces, and follows them until Close.
func Watch() (*Watcher, error) {
	w := &Watcher{
		links: map[int]*watchedLink{},
		queue: eventQueue{arrived: make(chan struct{}, 1)},
		quit:  make(chan struct{}),
	}
	if err := w.start(); err != nil {
		w.Close()
		return nil, err
	}

	for _, l := range w.links {
		l.changed = time.Time{}
	}
	return w, nil
}

// start subscribes before it reads the links, so that no change is missed in between.
func (w *Watcher) start() error {
	sub, err := subscribe()
	if err != nil {
		return err
	}
	w.workers.Go(func() { w.followLinks(sub) })

	w.followXDPFeatures()
	if err := w.followTCAndAddresses(); err != nil {
		return err
	}

	return w.Refresh()
}

// Close stops following.
func (w *Watcher) Close() {
	close(w.quit)
	w.workers.Wait()
}

// Changed delivers once for any number of events. Any goroutine may wait on it.
func (w *Watcher) Changed() <-chan struct{} { return w.queue.arrived }

// Wake makes Changed deliver. Any goroutine may call it.
func (w *Watcher) Wake() { w.queue.add(func(*events) {}) }

// CatchUp applies the netlink events that have arrived.
func (w *Watcher) CatchUp() error {
	w.now = time.Now()
	pending := w.queue.take()

	if pending.bridges {
		w.generation++
	}
	for _, l := range pending.links {
		w.update(l)
	}
	for _, index := range pending.xdpFeatures {
		if l := w.links[index]; l != nil {
			l.xdpFeatures = nil
		}
	}
	for _, index := range pending.tc {
		w.shaped = nil
		if l := w.links[index]; l != nil {
			l.touched = true
		}
	}
	if !pending.lost {
		return nil
	}

	w.shaped = nil
	for _, l := range w.links {
		l.xdpFeatures = nil
	}
	return w.Refresh()
}

// Refresh reads all interfaces again, for a caller that cannot wait for their events.
func (w *Watcher) Refresh() error {
	w.now = time.Now()
	fresh, err := ListLinks()
	if err != nil {
		return err
	}

	for index := range w.links {
		if !fresh[index].Exists() {
			delete(w.links, index)
		}
	}
	for _, l := range fresh {
		w.update(l)
	}
	return nil
}

// Recheck has the next Observe read a NIC's driver again, and starts a new Generation.
// Some settings of drivers and of Linux bridges change without an event.
func (w *Watcher) Recheck(index int) {
	w.generation++
	if l := w.links[index]; l != nil {
		l.nic = nil
	}
}

// Generation changes whenever the settings of a Linux bridge may have changed.
func (w *Watcher) Generation() int { return w.generation }

// Touched reports whether there has been an event about a link since the last call.
func (w *Watcher) Touched(index int) bool {
	l := w.links[index]
	if l == nil || !l.touched {
		return false
	}

	l.touched = false
	return true
}

// update takes in a link's new state. A link without a name is gone.
func (w *Watcher) update(l Link) {
	w.generation++
	if l.Name == "" {
		delete(w.links, l.Index)
		return
	}

	known := w.links[l.Index]
	if known == nil {
		known = &watchedLink{}
		w.links[l.Index] = known
	}
	old := known.Link

	l.Downs = old.Downs
	if old.Up && !l.Up {
		l.Downs++
	}
	if old.XDPProgram != l.XDPProgram { // many drivers offer to transmit only once a program is attached
		known.xdpFeatures = nil
		known.hadXDP = true
	}
	if old.Name != l.Name || old.Master != l.Master || old.Enabled != l.Enabled {
		known.changed = w.now
		time.AfterFunc(settleTime, w.Wake)
	}

	known.Link = l
	known.nic = nil
	known.touched = true
}

// Observe returns the interfaces, with the addresses that they have at this moment.
func (w *Watcher) Observe() (Links, error) {
	addresses, err := ListAddresses()
	if err != nil {
		return nil, err
	}

	if w.shaped == nil {
		w.shaped, err = listShaped()
		if err != nil {
			return nil, err
		}
	}

	links := make(Links, len(w.links))
	for index, known := range w.links {
		l := known.withDriver()
		l.Addresses = addresses[index]
		l.Shaped = w.shaped[index]
		l.Settling = known.isSettling(w.now)
		links[index] = l
	}
	return links, nil
}

func (known *watchedLink) isSettling(now time.Time) bool {
	if known.changed.IsZero() {
		return false
	}
	return !known.Enabled || now.Sub(known.changed) < settleTime
}

// withDriver returns the link with what its driver tells.
func (known *watchedLink) withDriver() Link {
	l := known.Link
	isNIC := l.Kind == KindNIC && l.Ethernet
	if isNIC && known.nic == nil {
		known.nic = new(readNIC(l))
	}
	if (isNIC || known.hadXDP) && known.xdpFeatures == nil {
		known.xdpFeatures = new(readXDPFeatures(l.Index))
	}

	if known.nic != nil {
		l.NIC = *known.nic
	}
	if known.xdpFeatures != nil {
		l.XDPFeatures = *known.xdpFeatures
	}
	return l
}
