package bridge

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"snoopd/bridge/internal/attach"
	portnames "snoopd/bridge/internal/names"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/store"
)

// Detach removes what a hitless switch with this state directory left behind, or one
// that was killed on a Linux bridge, and returns the interfaces that it put back. The switch must not be running.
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
	names, err = attach.PutBackLeftovers(notesIn(undo, netdev.Namespace()), func(owner string) bool { return anyDir || own(owner) })
	bridges, unlisted := store.Bridges(stateDir)
	err = errors.Join(err, unlisted)
	for _, namespace := range otherNamespaces(saved, bridges) {
		err = errors.Join(err, netdev.InNamespace(namespace, func() error {
			more, err := attach.PutBackLeftovers(notesIn(undo, namespace), own)
			names = append(names, more...)
			return err
		}))
	}
	if err != nil {
		return names, err
	}
	for _, b := range bridges {
		if slices.Contains(names, b.Name) { // else its daemon may be running
			store.ForgetBridge(stateDir, b.Name, b.Namespace)
		}
	}
	return names, store.Discard(stateDir)
}

// otherNamespaces lists where else than here a state directory's switches have run.
func otherNamespaces(saved *store.State, bridges []store.Bridge) (ids []uint64) {
	if saved != nil {
		ids = append(ids, saved.Namespace)
	}
	for _, b := range bridges {
		ids = append(ids, b.Namespace)
	}
	ids = slices.DeleteFunc(ids, func(id uint64) bool { return id == 0 || id == netdev.Namespace() })
	return slices.Compact(slices.Sorted(slices.Values(ids)))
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
		left, err := attach.FindLeftovers(undo.Notes)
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
