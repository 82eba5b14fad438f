package netdev

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// While a bridge's snooping is off it has an altname that says so, and by which switch. That lasts as long
// as the bridge does. A note in a tc filter would too, but adding its qdisc drops frames for a moment.
// Later releases must be able to read it.
const snoopingNotePrefix = "snoopd-turned-snooping-off."

// snoopingNote returns a link's altname of that sort, and the switch that it names.
func snoopingNote(l Link) (altName, owner string) {
	for _, name := range l.AltNames {
		if rest, ok := strings.CutPrefix(name, snoopingNotePrefix); ok {
			owner, _, _ = strings.Cut(rest, ".")
			return name, owner
		}
	}
	return "", ""
}

// KeepSnoopingNote puts the altname back, if the link as last seen has lost it.
func (h *Held) KeepSnoopingNote(l Link) error {
	if h.snoopingNote == "" || slices.Contains(l.AltNames, h.snoopingNote) {
		return nil
	}
	if err := netlink.LinkAddAltName(device(l.Index), h.snoopingNote); !errors.Is(err, unix.EEXIST) {
		return err
	}
	return nil
}

// Bequest is what a switch has learned on a bridge, which the bridge has not.
type Bequest struct {
	Groups  []GroupEntry
	Routers []int // by index
}

// StopSnooping turns a held bridge's own snooping off, until it is put back, and
// reads its permanent entries into Permanent.
func (h *Held) StopSnooping() error {
	b, err := ObserveBridge(h.Link.Index)
	if err != nil || !b.Snooping && (h.readMDB || h.snoopingNote == "") {
		return err
	}
	table, err := readMDB(b.Index)
	switch {
	case err != nil:
	case b.Snooping:
		h.snoopingNote = cmp.Or(h.snoopingNote, fmt.Sprint(snoopingNotePrefix, h.Hook.Note.Bridge, ".", b.Index))
		err = h.KeepSnoopingNote(Link{Index: b.Index})
		if err == nil {
			err = setBridge(b.Index, unix.IFLA_BR_MCAST_SNOOPING, 0)
		}
	case len(table.permanent) == 0: // after a kill; older kernels list nothing while snooping is off
		err = b.flooding(table, func() (_ []int, err error) {
			on := setBridge(b.Index, unix.IFLA_BR_MCAST_SNOOPING, 1)
			table, err = readMDB(b.Index)
			return nil, errors.Join(on, err, setBridge(b.Index, unix.IFLA_BR_MCAST_SNOOPING, 0))
		})
	}
	if err != nil {
		return fmt.Errorf("turn off the own snooping of %s: %w", h.Link.Name, err)
	}
	h.Permanent, h.readMDB = table.permanent, true
	return nil
}

// resumeSnooping undoes StopSnooping, that of a killed process too.
func (h *Held) resumeSnooping() error {
	if h.snoopingNote == "" {
		return nil
	}
	if err := h.turnSnoopingOn(); err != nil {
		return err
	}
	_ = netlink.LinkDelAltName(device(h.Link.Index), h.snoopingNote) // somebody may have removed it
	h.snoopingNote = ""
	return nil
}

// turnSnoopingOn takes care that the bridge has heard no report meanwhile, and may prune at once.
func (h *Held) turnSnoopingOn() error {
	b, err := ObserveBridge(h.Link.Index)
	if err != nil || b.Index == 0 || b.Snooping {
		return err
	}
	if b.querier { // a querier that starts floods until the hosts have answered
		err = errors.Join(setBridge(b.Index, unix.IFLA_BR_MCAST_QUERIER, 0), setBridge(b.Index, unix.IFLA_BR_MCAST_QUERIER, 1))
	}
	table, _ := readMDB(b.Index) // without it the bridge has to learn its routers again
	return errors.Join(err, b.flooding(table, func() ([]int, error) {
		if err := setBridge(b.Index, unix.IFLA_BR_MCAST_SNOOPING, 1); err != nil {
			return nil, err
		}
		return h.Bequest.handTo(b.Index)
	}))
}

// handTo gives the memberships to a bridge that has a querier, and returns the router ports that it needs.
func (q Bequest) handTo(bridge int) (routers []int, _ error) {
	b, err := ObserveBridge(bridge)
	if err != nil || !b.querier && !b.otherQuerier {
		return nil, err
	}
	for _, e := range q.Groups[:min(len(q.Groups), b.tableSize/2)] { // a full table would turn its snooping off
		_ = addToMDB(bridge, e) // it may have the entry, or lack the port by now
	}
	return q.Routers, nil
}

// flooding runs f while every port is a router port, so that the bridge floods whatever its table
// says. The ports that f returns stay so for one querier interval, as if a router had been heard.
func (b Bridge) flooding(table mdb, f func() (routers []int, err error)) error {
	marked := map[int]RouterSetting{}
	for index, m := range b.Members {
		mark := routerForNow
		if m.Router == RouterNever || index == b.Index {
			mark = RouterAlways
		}
		if m.Router < RouterAlways && !table.routers[index] && b.setRouter(index, mark) == nil { // else it has left
			marked[index] = mark
		}
	}
	routers, err := f()
	for index, mark := range marked {
		if mark != routerForNow || !slices.Contains(routers, index) {
			_ = b.setRouter(index, b.Members[index].Router) // it may have left
		}
	}
	return err
}
