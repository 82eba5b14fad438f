package netdev

import (
	"fmt"
	"sync"
	"time"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Watcher follows the interfaces of the namespace. What it shows of them
// changes only in CatchUp and Refresh, so a caller can look twice and see the same.
type Watcher struct {
	links    Links
	drivers  map[int]string      // each is looked up when first needed
	features map[int]XDPFeatures // likewise, and again after news of it
	hadXDP   map[int]bool

	inbox   inbox
	quit    chan struct{}
	workers sync.WaitGroup
}

// news is what the kernel has told since it was last taken.
type news struct {
	links    []Link // one with only an Index is gone
	features []int  // the links whose XDP features changed
	lost     bool   // there was more
}

// inbox passes news from the goroutines that listen to the kernel.
type inbox struct {
	mu      sync.Mutex
	news    news
	arrived chan struct{}
}

func (in *inbox) add(change func(*news)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	change(&in.news)
	select {
	case in.arrived <- struct{}{}:
	default:
	}
}

func (in *inbox) take() news {
	in.mu.Lock()
	defer in.mu.Unlock()
	taken := in.news
	in.news = news{}
	return taken
}

// Watch reads all interfaces, and follows them until Close.
func Watch() (*Watcher, error) {
	w := &Watcher{
		links: Links{}, drivers: map[int]string{}, features: map[int]XDPFeatures{}, hadXDP: map[int]bool{},
		inbox: inbox{arrived: make(chan struct{}, 1)}, quit: make(chan struct{}),
	}
	sub, err := subscribe()
	if err != nil {
		return nil, err
	}
	w.workers.Go(func() { w.followLinks(sub) })
	w.followXDPFeatures()
	if err := w.Refresh(); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

// Close stops following.
func (w *Watcher) Close() {
	close(w.quit)
	w.workers.Wait()
}

// Changed delivers once for any amount of news. Addresses make none. Any goroutine may wait on it.
func (w *Watcher) Changed() <-chan struct{} { return w.inbox.arrived }

// CatchUp takes in the news.
func (w *Watcher) CatchUp() error {
	news := w.inbox.take()
	for _, l := range news.links {
		w.set(l)
	}
	for _, index := range news.features {
		delete(w.features, index)
	}
	if !news.lost {
		return nil
	}
	clear(w.features)
	return w.Refresh()
}

// Refresh reads all interfaces anew, for a caller that cannot wait for the news.
func (w *Watcher) Refresh() error {
	fresh, err := listLinks()
	if err != nil {
		return err
	}
	for index := range w.links {
		if !fresh[index].Exists() {
			w.set(Link{Index: index})
		}
	}
	for _, l := range fresh {
		w.set(l)
	}
	return nil
}

func (w *Watcher) set(l Link) {
	if l.Name == "" {
		delete(w.links, l.Index)
		delete(w.drivers, l.Index)
		delete(w.features, l.Index)
		delete(w.hadXDP, l.Index)
		return
	}
	old := w.links[l.Index]
	l.Downs = old.Downs
	if old.Up && !l.Up {
		l.Downs++
	}
	if old.XDPProgram != l.XDPProgram { // many drivers offer to transmit only once one is attached
		delete(w.features, l.Index)
		w.hadXDP[l.Index] = true
	}
	w.links[l.Index] = l
}

// Observe returns the interfaces, with the addresses that they have now.
func (w *Watcher) Observe() (Links, error) {
	addresses, err := boxAddresses()
	if err != nil {
		return nil, err
	}
	links := make(Links, len(w.links))
	for index, l := range w.links {
		l.Address = addresses[index]
		isNIC := l.Kind == KindNIC && l.Ethernet
		if isNIC {
			l.Driver = w.driver(l)
		}
		if isNIC || w.hadXDP[index] {
			l.XDPFeatures = w.xdpFeatures(index)
		}
		links[index] = l
	}
	return links, nil
}

func (w *Watcher) driver(l Link) string {
	if w.drivers[l.Index] == "" {
		w.drivers[l.Index], _ = ethtool.DriverName(l.Name) // without a name it is in no list of drivers
	}
	return w.drivers[l.Index]
}

func (w *Watcher) xdpFeatures(index int) XDPFeatures {
	features, asked := w.features[index]
	if !asked {
		features = askXDPFeatures(index)
		w.features[index] = features
	}
	return features
}

// subscription is the changes of links. Its channel closes if some were lost.
type subscription struct {
	updates chan netlink.LinkUpdate
	end     chan struct{}
}

func subscribe() (subscription, error) {
	sub := subscription{updates: make(chan netlink.LinkUpdate, 1024), end: make(chan struct{})}
	options := netlink.LinkSubscribeOptions{ReceiveBufferSize: 4 << 20}
	if err := netlink.LinkSubscribeWithOptions(sub.updates, sub.end, options); err != nil {
		return sub, fmt.Errorf("subscribe to link events: %w", err)
	}
	return sub, nil
}

func (w *Watcher) followLinks(sub subscription) {
	for w.drain(sub) {
		var err error
		for sub, err = subscribe(); err != nil; sub, err = subscribe() {
			select {
			case <-w.quit:
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
		w.inbox.add(func(n *news) { n.lost = true })
	}
}

// drain follows a subscription to its end, and reports whether another is needed.
func (w *Watcher) drain(sub subscription) bool {
	defer close(sub.end)
	for {
		select {
		case <-w.quit:
			return false
		case u, ok := <-sub.updates:
			if !ok {
				return true
			}
			if u.Family != unix.AF_UNSPEC { // a Linux bridge's news of its own ports
				continue
			}
			l := Link{Index: int(u.Index)}
			if u.Header.Type != unix.RTM_DELLINK {
				l = linkOf(u.Link)
			}
			w.inbox.add(func(n *news) { n.links = append(n.links, l) })
		}
	}
}
