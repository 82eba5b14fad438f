package netdev

import (
	"sync"
	"time"
)

// settleTime is how long a runtime is given to put an interface that it has made where it belongs.
const settleTime = time.Second

// Watcher follows the interfaces of the namespace. What it shows of the links
// changes only in CatchUp and Refresh, so a caller can look twice and see the same.
type Watcher struct {
	links  map[int]*watched
	shaped map[int]bool // nil until it is next needed
	now    time.Time    // of the last CatchUp or Refresh

	generation int

	inbox   inbox
	quit    chan struct{}
	workers sync.WaitGroup
}

// watched is a link, and what is known of it beside.
type watched struct {
	Link
	changed time.Time // when it last became unsettled; zero if it is as it was first found
	touched bool      // there has been news of it since Touched was asked
	hadXDP  bool

	// Each is looked up when first needed, and again after news.
	nic      *NIC
	features *XDPFeatures
}

// Watch reads all interfaces, and follows them until Close.
func Watch() (*Watcher, error) {
	w := &Watcher{links: map[int]*watched{}, inbox: inbox{arrived: make(chan struct{}, 1)}, quit: make(chan struct{})}
	sub, err := subscribe()
	if err != nil {
		return nil, err
	}
	w.workers.Go(func() { w.followLinks(sub) })
	w.followXDPFeatures()
	err = w.followTCAndAddresses()
	if err == nil {
		err = w.Refresh()
	}
	if err != nil {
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

// Changed delivers once for any amount of news. Any goroutine may wait on it.
func (w *Watcher) Changed() <-chan struct{} { return w.inbox.arrived }

// Wake makes Changed deliver. Any goroutine may call it.
func (w *Watcher) Wake() { w.inbox.add(func(*news) {}) }

// CatchUp takes in the news.
func (w *Watcher) CatchUp() error {
	w.now = time.Now()
	news := w.inbox.take()
	if news.bridges {
		w.generation++
	}
	for _, l := range news.links {
		w.set(l)
	}
	for _, index := range news.features {
		if l := w.links[index]; l != nil {
			l.features = nil
		}
	}
	for _, index := range news.tc {
		w.shaped = nil
		if l := w.links[index]; l != nil {
			l.touched = true
		}
	}
	if !news.lost {
		return nil
	}
	w.shaped = nil
	for _, l := range w.links {
		l.features = nil
	}
	return w.Refresh()
}

// Refresh reads all interfaces anew, for a caller that cannot wait for the news.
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
		w.set(l)
	}
	return nil
}

// Recheck has a NIC's driver asked again, since some of what it tells changes unannounced. So do a bridge's settings.
func (w *Watcher) Recheck(index int) {
	w.generation++
	if l := w.links[index]; l != nil {
		l.nic = nil
	}
}

// Touched reports whether there has been news of a link since the last call.
func (w *Watcher) Touched(index int) bool {
	l := w.links[index]
	if l == nil || !l.touched {
		return false
	}
	l.touched = false
	return true
}

func (w *Watcher) set(l Link) {
	w.generation++
	if l.Name == "" {
		delete(w.links, l.Index)
		return
	}
	known := w.links[l.Index]
	if known == nil {
		known = &watched{}
		w.links[l.Index] = known
	}
	old := known.Link
	l.Downs = old.Downs
	if old.Up && !l.Up {
		l.Downs++
	}
	if old.XDPProgram != l.XDPProgram { // many drivers offer to transmit only once one is attached
		known.features, known.hadXDP = nil, true
	}
	if old.Name != l.Name || old.Master != l.Master || old.Enabled != l.Enabled {
		known.changed = w.now
		time.AfterFunc(settleTime, w.Wake)
	}
	known.Link, known.nic, known.touched = l, nil, true
}

// Observe returns the interfaces, with the addresses that they have now.
func (w *Watcher) Observe() (Links, error) {
	addresses, err := ListAddresses()
	if err == nil && w.shaped == nil {
		w.shaped, err = listShaped()
	}
	if err != nil {
		return nil, err
	}
	links := make(Links, len(w.links))
	for index, known := range w.links {
		l := known.complete()
		l.Addresses, l.Shaped = addresses[index], w.shaped[index]
		l.Settling = !known.changed.IsZero() && (!l.Enabled || w.now.Sub(known.changed) < settleTime)
		links[index] = l
	}
	return links, nil
}

// complete returns the link with what its driver tells.
func (known *watched) complete() Link {
	l := known.Link
	isNIC := l.Kind == KindNIC && l.Ethernet
	if isNIC && known.nic == nil {
		known.nic = new(askNIC(l))
	}
	if (isNIC || known.hadXDP) && known.features == nil {
		known.features = new(askXDPFeatures(l.Index))
	}
	if known.nic != nil {
		l.NIC = *known.nic
	}
	if known.features != nil {
		l.XDPFeatures = *known.features
	}
	return l
}

// Generation changes whenever the settings of a Linux bridge may have changed.
func (w *Watcher) Generation() int { return w.generation }
