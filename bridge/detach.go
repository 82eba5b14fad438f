package bridge

import (
	"errors"
	"fmt"
	"os"
	"slices"

	portnames "snoopd/bridge/internal/names"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/store"
)

// Detach removes what a hitless switch with this state directory left behind,
// and returns the interfaces that it put back. The switch must not be running.
// With anyDir it also removes what other stopped switches left in the namespace.
func Detach(stateDir string, anyDir bool) (names []string, err error) {
	var saved *store.State
	switch st, err := store.Open(stateDir); {
	case err == nil:
		defer st.Close()
		saved, _ = st.Read() // without it there is nowhere else to look
	case !errors.Is(err, os.ErrNotExist):
		return nil, err
	}
	if missing := lacking(capNetAdmin); missing != "" {
		return nil, fmt.Errorf("permission denied: the process lacks %s; run snoopd as root", missing)
	}
	own := func(owner string) bool { return owner == store.Owner(stateDir) }
	undo, _ := store.ReadUndo(stateDir)
	names, err = netdev.PutBackLeftovers(notesIn(undo, netdev.Namespace()), func(owner string) bool { return anyDir || own(owner) })
	if err == nil && saved != nil && saved.Namespace != 0 && saved.Namespace != netdev.Namespace() {
		err = netdev.InNamespace(saved.Namespace, func() error {
			more, err := netdev.PutBackLeftovers(notesIn(undo, saved.Namespace), own)
			names = append(names, more...)
			return err
		})
	}
	if err != nil {
		return names, err
	}
	return names, store.Discard(stateDir)
}

// Unattended returns the ports on which a hitless switch whose daemon has stopped is
// still forwarding: those of the switch with this state directory, or, with an
// empty one, of any in the network namespace. What it may not see, it leaves out.
func Unattended(stateDir string) (ports []string) {
	var undo store.Undo
	if stateDir != "" {
		undo, _ = store.ReadUndo(stateDir)
	}
	find := func() error {
		left, err := netdev.FindLeftovers(undo.Notes)
		for _, l := range left {
			if stateDir == "" || l.Owner == store.Owner(stateDir) {
				ports = append(ports, l.Port)
			}
		}
		return err
	}
	if undo.Namespace == 0 || undo.Namespace == netdev.Namespace() {
		_ = find()
	} else {
		_ = netdev.InNamespace(undo.Namespace, find)
	}
	slices.SortFunc(ports, portnames.Compare)
	return ports
}
