package netdev

import (
	"cmp"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
)

// settleTime is how long a container runtime is given to move an interface that it has made to where it belongs.
const settleTime = time.Second

// Watcher follows the interfaces of the namespace, and shows those that are in its focus.
// What it shows changes only in CatchUp, Refresh and the Recheck methods, so a caller can observe twice and see the same.
type Watcher struct {
	links    map[int]*watchedLink
	focus    focus
	shaped   map[int]bool // nil until it is next needed
	now      time.Time    // of the last CatchUp or Refresh
	revision int          // the last that a link was given

	queue   eventQueue
	quit    chan struct{}
	workers sync.WaitGroup
}

// watchedLink is a link, and what the Watcher remembers about it.
type watchedLink struct {
	Link
	changed time.Time // when it last began to be Settling; zero if it is as Watch found it
	awaited bool      // a Wake is due when it has settled
	hadXDP  bool      // an XDP program has been attached to it at some time

	// Each of these is read when it is first needed, and again after an event.
	nic         *NIC
	xdpFeatures *XDPFeatures
}

// Watch reads all interfaces, and follows them until Close. All are in its focus at first.
func Watch() (*Watcher, error) {
	w := &Watcher{
		links: map[int]*watchedLink{},
		focus: focus{selects: func(*Link) bool { return true }},
		queue: eventQueue{arrived: make(chan struct{}, 1)},
		quit:  make(chan struct{}),
	}

	// Subscribing comes before reading, so that no change is missed in between.
	w.followXDPFeatures()
	if err := cmp.Or(w.followRouting(), w.Refresh()); err != nil {
		w.Close()
		return nil, err
	}

	for _, l := range w.links {
		l.changed = time.Time{}
	}
	return w, nil
}

// Close stops following.
func (w *Watcher) Close() {
	close(w.quit)
	w.workers.Wait()
}

// Changed delivers once for any number of events. Any goroutine may wait on it.
func (w *Watcher) Changed() <-chan struct{} { return w.queue.arrived }

// Wake makes Changed deliver, and the next CatchUp report a change. Any goroutine may call it.
func (w *Watcher) Wake() { w.queue.add(backlog{woken: true}) }

// Focus limits the Watcher to the links that selects picks, and to those that are connected to them.
func (w *Watcher) Focus(selects func(*Link) bool) { w.focus = focus{selects: selects} }

// CatchUp applies the netlink events that have arrived, and reports whether any concerns a link in the focus.
func (w *Watcher) CatchUp() (changed bool, _ error) {
	w.now = time.Now()
	pending := w.queue.take()

	inFocus := w.focus.on(w.links)
	for i := range pending.events {
		e := &pending.events[i]
		isNearby := e.link.Exists() && (inFocus[e.link.Master] || inFocus[e.link.Peer] || w.focus.selects(&e.link))
		changed = changed || inFocus[e.index] || isNearby || e.index == sharedBlock
		w.apply(e)
	}
	if changed {
		w.focus.forget()
	}

	if pending.lost {
		return true, w.Refresh()
	}
	return changed || pending.woken, nil
}

func (w *Watcher) apply(e *event) {
	if e.link.Exists() {
		w.update(e.link)
	}
	if e.index == sharedBlock {
		for _, l := range w.links {
			w.revise(l)
		}
	}

	l := w.links[e.index]
	if l == nil {
		return
	}
	w.revise(l)

	switch e.kind {
	case linkGone:
		delete(w.links, e.index)
	case linkFailedOver:
		l.Failovers++
	case addressAdded, addressRemoved:
		l.Addresses = slices.DeleteFunc(slices.Clone(l.Addresses), func(a Address) bool { return a.IP == e.address.IP })
		if e.kind == addressAdded {
			l.Addresses = append(l.Addresses, e.address)
		}
	case xdpFeaturesChanged:
		l.xdpFeatures = nil
	}

	// The event of a new qdisc does not tell which one it has replaced.
	if e.kind == shaperChanged || w.shaped[e.index] {
		w.shaped = nil
	}
}

func (w *Watcher) revise(l *watchedLink) {
	w.revision++
	l.Revision = w.revision
}

// Refresh reads all interfaces again, for a caller that cannot wait for their events.
func (w *Watcher) Refresh() error {
	w.now = time.Now()
	fresh, err := ListLinks()
	if err != nil {
		return err
	}
	addresses, err := ListAddresses()
	if err != nil {
		return err
	}

	for index := range w.links {
		if !fresh[index].Exists() {
			delete(w.links, index)
		}
	}
	for index, l := range fresh {
		w.update(l)
		w.links[index].Addresses = addresses[index]
		w.links[index].xdpFeatures = nil
	}

	w.shaped = nil
	w.focus.forget()
	return nil
}

// RecheckNIC reads a NIC's driver again, and reports whether it has changed. Some of its settings do without an event.
func (w *Watcher) RecheckNIC(index int) (changed bool) {
	l := w.links[index]
	if l == nil || l.nic == nil {
		return false
	}

	before := l.nic
	l.nic = new(readNIC(l.Link))
	return !reflect.DeepEqual(before, l.nic)
}

// RecheckAltName reports whether a link has been given this altname. One that is down gets it without an event.
func (w *Watcher) RecheckAltName(name string) (changed bool) {
	record, err := netlink.LinkByName(name)
	if err != nil {
		return false
	}

	l := LinkOf(record)
	known := w.links[l.Index]
	if known == nil || slices.Equal(known.AltNames, l.AltNames) {
		return false
	}

	known.AltNames = l.AltNames
	w.focus.forget()
	return true
}

// update takes in a link's new state.
func (w *Watcher) update(l Link) {
	known := w.links[l.Index]
	if known == nil {
		known = &watchedLink{}
		w.links[l.Index] = known
	}
	old := known.Link

	l.Addresses = old.Addresses
	l.Failovers = old.Failovers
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
		known.awaited = false
	}
	if l.Kind != KindVeth && old.Enabled != l.Enabled { // it gets the default qdisc without an event
		w.shaped = nil
	}

	// A veth is not told that its far end has come to this namespace.
	if peer := w.links[l.Peer]; peer != nil && l.Kind == KindVeth {
		peer.Peer = l.Index
	}

	known.Link = l
	known.nic = nil
	w.revise(known)
}

// Observe returns the interfaces that are in the focus.
func (w *Watcher) Observe() (_ Links, err error) {
	if w.shaped == nil {
		w.shaped, err = listShaped()
		if err != nil {
			return nil, err
		}
	}

	inFocus := w.focus.on(w.links)
	links := make(Links, len(inFocus))
	for index := range inFocus {
		known := w.links[index]
		l := known.withDriver()
		l.Shaped = w.shaped[index]
		l.Settling = known.isSettling(w.now)
		links[index] = l

		if l.Settling && !known.awaited {
			known.awaited = true
			time.AfterFunc(time.Until(known.changed.Add(settleTime)), w.Wake)
		}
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
