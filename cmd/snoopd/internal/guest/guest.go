// Package guest finds what users call the things behind a switch's ports: containers, VMs and network namespaces.
// The names are untrusted text. Any source of them may hang, so each is read in the background and waited for briefly.
package guest

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vishvananda/netlink"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/farend"
)

const (
	// lookupTimeout is when a source that has not answered is given up for good.
	lookupTimeout = 5 * time.Second
	maxNameLen    = 64
)

// source is where a name comes from. A port is shown by its name from the earliest.
type source int

const (
	container source = iota
	libvirt
	proxmox
	namespace
	alias
	numSources
)

// entry is all that one port goes by.
type entry struct {
	names     [numSources]string
	others    []string // are accepted, but not shown
	addresses []netip.Addr
}

// Directory has the guests of a switch's ports, as far as they have been found.
type Directory struct {
	complete chan struct{} // closed when every source has answered

	mu      sync.Mutex
	entries map[string]*entry // by port
}

// Lookup begins to fill a Directory. learned returns the switch's MAC table, for a user who cannot look past the ports.
func Lookup(ends *farend.Ends, learned func() []bridge.MAC) *Directory {
	d := &Directory{complete: make(chan struct{}), entries: map[string]*entry{}}

	portByMAC := map[string]string{}
	for _, end := range ends.All {
		d.entries[end.Port] = &entry{others: slices.Clone(end.AltNames)}
		d.name(end.Port, alias, end.Alias)

		if end.IsElsewhere && end.Namespace != nil {
			d.name(end.Port, namespace, end.Namespace.Name)
		}
		if end.Namespace != nil {
			_ = end.Namespace.Do(func() error { return d.readInterface(end, portByMAC) }) // the user may lack the rights
		}
	}

	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	var sources sync.WaitGroup
	sources.Go(func() { d.readContainers(ctx, ends.All, portByMAC, learned) })
	sources.Go(func() { d.readConmon(ends.All) })
	sources.Go(func() { d.readLibvirt(libvirtStates) })
	sources.Go(func() { d.readProxmox(ends.All, proxmoxDir) })

	go func() {
		sources.Wait()
		cancel()
		close(d.complete)
	}()
	return d
}

// readInterface notes the addresses of the interface that a port leads to. It runs in that interface's namespace.
func (d *Directory) readInterface(end farend.End, portByMAC map[string]string) error {
	link, err := netlink.LinkByIndex(end.Index)
	if err != nil {
		return err
	}
	if end.IsElsewhere {
		portByMAC[link.Attrs().HardwareAddr.String()] = end.Port
	}

	addresses, err := netlink.AddrList(link, netlink.FAMILY_ALL)
	for _, address := range addresses {
		d.address(end.Port, address.IP.String())
	}
	return err
}

// change does nothing for an interface that is no port.
func (d *Directory) change(port string, f func(*entry)) {
	d.mu.Lock()
	defer d.mu.Unlock()

	if e := d.entries[port]; e != nil {
		f(e)
	}
}

func (d *Directory) name(port string, from source, name string) {
	shown := []rune(strings.ToValidUTF8(name, "?"))
	if len(shown) == 0 {
		return
	}

	d.change(port, func(e *entry) {
		e.names[from] = string(shown[:min(len(shown), maxNameLen)])
		e.others = append(e.others, name)
	})
}

func (d *Directory) address(port, text string) {
	if address, err := netip.ParseAddr(text); err == nil {
		d.change(port, func(e *entry) { e.addresses = append(e.addresses, address) })
	}
}

// Wait gives the sources at most this long to answer.
func (d *Directory) Wait(limit time.Duration) {
	select {
	case <-d.complete:
	case <-time.After(limit):
	}
}

// Names returns the guest of each port that has one.
func (d *Directory) Names() map[string]string {
	d.mu.Lock()
	defer d.mu.Unlock()

	names := map[string]string{}
	for port, e := range d.entries {
		if name := cmp.Or(e.names[:]...); name != "" {
			names[port] = name
		}
	}
	return names
}

// Ports returns the ports that go by a name, a pattern or an address, in order.
func (d *Directory) Ports(text string) (ports []string) {
	d.mu.Lock()
	defer d.mu.Unlock()

	address, _ := netip.ParseAddr(text) // no entry has the zero Addr
	matches := func(name string) bool { return name != "" && bridge.Matches(text, name) }

	for port, e := range d.entries {
		if slices.ContainsFunc(slices.Concat(e.names[:], e.others), matches) || slices.Contains(e.addresses, address) {
			ports = append(ports, port)
		}
	}

	slices.Sort(ports)
	return ports
}
