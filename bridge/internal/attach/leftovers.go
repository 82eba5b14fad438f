package attach

import (
	"cmp"
	"errors"
	"net"
	"slices"

	"snoopd/bpf"
	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/netdev"
)

// Notes holds copies of the interfaces' undo records, by index, in case their tc filters are removed.
type Notes map[int]string

func (n Notes) inspect(l netdev.Link) (*bpf.Hook, error) {
	hook, err := bpf.Inspect(l.Index)
	if err == nil {
		hook.Recall(n[l.Index], l.XDPProgram, l.Promisc)
	}
	return hook, err
}

// Leftover is an interface on which the programs of a stopped, hitless switch are forwarding.
type Leftover struct {
	Port  string
	Owner string
	XDP   bool
}

// FindLeftovers returns them by index. It claims nothing, and needs no privilege.
func FindLeftovers(former Notes) (map[int]Leftover, error) {
	links, err := netdev.ListLinks()
	found := map[int]Leftover{}
	for index, l := range links {
		hook, gone := former.inspect(l)
		if gone == nil && hook.Note.Owner != "" && !isHeld(l) {
			found[index] = Leftover{Port: portName(links, l), Owner: hook.Note.Owner, XDP: hook.OwnsXDP(l.XDPProgram)}
		}
	}
	return found, err
}

func isHeld(l netdev.Link) bool {
	conn, err := net.DialUnix("unixgram", nil, lockOf(l))
	if err == nil {
		_ = conn.Close() // nothing was sent
	}
	return err == nil
}

// portName names the inner end of a local interface by the outer one.
func portName(ls netdev.Links, l netdev.Link) string {
	if ls.IsLocal(l) {
		return ls[l.Peer].Name
	}
	return l.Name
}

// PutBackLeftovers puts back the interfaces that no daemon holds, and whose
// programs' owner is selected. It returns their names as ports.
func PutBackLeftovers(former Notes, selected func(owner string) bool) (ports []string, _ error) {
	links, err := netdev.ListLinks()
	for _, l := range links {
		h, unavailable := Hold(l, links.IsLocal(l), former)
		if unavailable != nil {
			continue
		}
		owner := cmp.Or(h.FormerOwner, h.Hook.Note.Bridge)
		if (h.Hook.Inherited() || owner != "") && selected(owner) {
			ports = append(ports, portName(links, l))
			err = errors.Join(err, h.PutBack())
		}
		err = errors.Join(err, h.Release())
	}
	slices.SortFunc(ports, names.Compare)
	return ports, err
}
