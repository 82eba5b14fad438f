package attach

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"snoopd/bpf"
	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/netdev"
)

// UndoRecords holds copies of the interfaces' undo records, by index. An interface loses its tc filter, and so its own
// record, if another program removes that or moves the interface to another namespace.
type UndoRecords map[int]string

// identity is the last word of a copy. It names the device, whatever its index.
func identity(l *netdev.Link) string { return " device=" + l.Kind + "/" + l.MAC.String() }

// IndexOf returns the index under which a link may have a record. A link that comes back from another namespace
// may have a new index, and is then known by its XDP program or its MAC address.
func (saved UndoRecords) IndexOf(l *netdev.Link) (index int, ok bool) {
	if len(saved) == 0 {
		return 0, false
	}

	device := identity(l)
	record, ok := saved[l.Index]
	if strings.HasSuffix(record, device) {
		return l.Index, true
	}

	for index, record := range saved {
		if strings.HasSuffix(record, device) || (l.XDPProgram != 0 && bpf.NoteListsXDP(record, l.XDPProgram)) {
			return index, true
		}
	}
	return l.Index, ok
}

// readHook returns what snoopd has on an interface. If the tc filter is gone, the undo record may be recalled from the copy.
func (saved UndoRecords) readHook(l netdev.Link) (_ *bpf.Hook, recalled bool, _ error) {
	hook, err := bpf.Inspect(l.Index)
	if err != nil {
		return nil, false, err
	}

	index, ok := saved.IndexOf(&l)
	if !ok {
		return hook, false, nil
	}

	// The interface may have gone since it was observed.
	found, err := netlink.LinkByIndex(l.Index)
	if err != nil {
		return nil, false, err
	}

	l = netdev.LinkOf(found)
	isOn, _ := readOffloads(l.KernelName()) // a driver that lists no offloads has none that snoopd turned off
	return hook, hook.RecallIfShown(saved[index], bpf.Shown{XDPProgram: l.XDPProgram, Promisc: l.Promisc, Offloads: isOn}), nil
}

// Leftover is an interface on which the programs of a stopped, hitless switch are forwarding.
type Leftover struct {
	Port  string // its name as a port
	Owner string // names the switch
	XDP   bool   // the switch's XDP program is attached
}

// FindLeftovers returns the namespace's leftovers, by index. It claims nothing, and needs no privilege.
func FindLeftovers(saved UndoRecords) (map[int]Leftover, error) {
	links, err := netdev.ListLinks()
	if err != nil {
		return nil, err
	}

	found := map[int]Leftover{}
	for index, l := range links {
		hook, _, err := saved.readHook(l)
		if err != nil { // the interface has gone since it was listed
			continue
		}
		if hook.Note.Owner == "" || isClaimed(l) {
			continue
		}

		found[index] = Leftover{
			Port:  portName(links, l),
			Owner: hook.Note.Owner,
			XDP:   hook.OwnsXDP(l.XDPProgram),
		}
	}
	return found, nil
}

// PutBackLeftovers puts back each interface that no daemon has claimed, and that still has
// programs or changes of a selected owner. It returns their names as ports.
func PutBackLeftovers(saved UndoRecords, selected func(owner string) bool) (ports []string, _ error) {
	links, err := netdev.ListLinks()
	if err != nil {
		return nil, err
	}

	var errs []error
	for _, l := range links {
		i, err := Claim(l, links.IsLocal(l), saved)
		if err != nil { // a running snoopd has the interface, or it has gone
			continue
		}

		owner := cmp.Or(i.formerOwner, i.hook.Note.Bridge)
		wasChanged := i.hook.Inherited() || owner != ""
		if wasChanged && selected(owner) {
			ports = append(ports, portName(links, l))
			errs = append(errs, i.PutBack())
		}
		errs = append(errs, i.Release())
	}

	slices.SortFunc(ports, names.Compare)
	return ports, errors.Join(errs...)
}

// portName returns an interface's name as a port. The inner end of a local interface goes by the outer end's name.
func portName(links netdev.Links, l netdev.Link) string {
	if links.IsLocal(l) {
		return links[l.Peer].Name
	}
	return l.Name
}
