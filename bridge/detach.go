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

// Detach removes what a switch with this state directory has left behind, and returns the interfaces that it put back.
// That is a hitless switch, or one that was killed on a Linux bridge. The switch must not be running.
// With anyDir, Detach also removes what other stopped switches left in the network namespace.
func Detach(stateDir string, anyDir bool) (names []string, err error) {
	var saved *store.State
	switch st, err := store.Open(stateDir); {
	case err == nil:
		defer st.Close()
		saved, _ = st.Read() // without the state, its namespace is not searched
	case !errors.Is(err, os.ErrNotExist):
		return nil, err
	}

	if missing := lacking(capNetAdmin); missing != "" {
		return nil, fmt.Errorf("permission denied: the process lacks %s; run snoopd as root", missing)
	}

	bridges, listErr := store.Bridges(stateDir)
	names, err = putBackEverywhere(stateDir, anyDir, otherNamespaces(saved, bridges))
	if err := errors.Join(err, listErr); err != nil {
		return names, err
	}

	for _, b := range bridges {
		if slices.Contains(names, b.Name) { // otherwise the bridge's daemon may be running
			store.ForgetBridge(stateDir, b.Name, b.Namespace)
		}
	}
	return names, store.Discard(stateDir)
}

// putBackEverywhere puts back a state directory's interfaces in this namespace and in the others. anyDir holds only in this one.
func putBackEverywhere(stateDir string, anyDir bool, others []uint64) (names []string, _ error) {
	undo, _ := store.ReadUndo(stateDir)
	putBack := func(namespace uint64, anyOwner bool) error {
		ports, err := attach.PutBackLeftovers(undo.RecordsIn(namespace), func(owner string) bool {
			return anyOwner || owner == store.Owner(stateDir)
		})
		names = append(names, ports...)
		return err
	}

	errs := []error{putBack(netdev.Namespace(), anyDir)}
	for _, namespace := range others {
		errs = append(errs, netdev.InNamespace(namespace, func() error { return putBack(namespace, false) }))
	}
	return names, errors.Join(errs...)
}

// otherNamespaces lists the network namespaces, but for the process's own, in which a state directory's switches have run.
func otherNamespaces(saved *store.State, bridges []store.Bridge) (ids []uint64) {
	if saved != nil {
		ids = append(ids, saved.Namespace)
	}
	for _, b := range bridges {
		ids = append(ids, b.Namespace)
	}

	ids = slices.DeleteFunc(ids, func(id uint64) bool { return !isOtherNamespace(id) })
	slices.Sort(ids)
	return slices.Compact(ids)
}

// isOtherNamespace reports whether a saved namespace is known, and is not the process's own.
func isOtherNamespace(id uint64) bool { return id != 0 && id != netdev.Namespace() }

// Unattended returns the ports on which a hitless switch is still forwarding, though its daemon has stopped.
// They are those of the switch with this state directory or, with an empty one, of any switch in the network
// namespace. Ports that the process has no permission to see are left out.
func Unattended(stateDir string) (ports []string) {
	var undo store.Undo
	if stateDir != "" {
		undo, _ = store.ReadUndo(stateDir)
	}

	find := func() error {
		leftovers, err := attach.FindLeftovers(undo.Records)
		for _, l := range leftovers {
			if stateDir == "" || l.Owner == store.Owner(stateDir) {
				ports = append(ports, l.Port)
			}
		}
		return err
	}
	if isOtherNamespace(undo.Namespace) {
		_ = netdev.InNamespace(undo.Namespace, find)
	} else {
		_ = find()
	}

	slices.SortFunc(ports, portnames.Compare)
	return ports
}
