package bridge

import (
	"maps"
	"slices"
	"time"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/edits"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/reconcile"
	"snoopd/bridge/internal/store"
	"snoopd/snoop"
)

const (
	saveEvery = time.Second

	// stateIsFresh is how long after the old daemon's last sign of life its state counts as complete.
	// Later than that its programs may begin to flood, and so serve joins that nobody recorded.
	stateIsFresh = datapath.OrphanAfter - 3*time.Second
)

// saver carries the switch's state from one process to the next. Only that of a hitless switch does anything.
type saver interface {
	loop.Journal

	// owner names the programs that outlive the process. It is empty if none do.
	owner() string
	// previousRun returns what the last process has left, and the means to restore its tables in l.
	previousRun(l *loop.Loop) (reconcile.PreviousRun, error)

	// save saves the loop's state if that has changed, and keepSaved does so regularly until quit closes.
	save(l *loop.Loop)
	keepSaved(l *loop.Loop, quit <-chan struct{})
	saveUndoRecords(attach.UndoRecords)

	// These are as in store.Store.
	LoadEdits() edits.List
	KeepEdits(list edits.List, apply func() error) error
	Warnings() []snoop.Warning
	Close()
}

func newSaver(cfg Config) (saver, error) {
	if !cfg.Hitless {
		return noSaver{dir: cfg.StateDir}, nil
	}

	st, err := store.Create(cfg.StateDir)
	if err != nil {
		return nil, err
	}
	return hitlessSaver{Store: st, name: store.Owner(cfg.StateDir), dir: cfg.StateDir}, nil
}

// noSaver is the saver of a switch that is not hitless.
type noSaver struct {
	loop.NoJournal
	dir string // which a hitless run may have had
}

func (noSaver) owner() string                         { return "" }
func (noSaver) save(*loop.Loop)                       {}
func (noSaver) keepSaved(*loop.Loop, <-chan struct{}) {}
func (noSaver) saveUndoRecords(attach.UndoRecords)    {}
func (noSaver) LoadEdits() edits.List                 { return edits.List{} }
func (noSaver) Warnings() []snoop.Warning             { return nil }
func (noSaver) Close()                                {}

func (noSaver) KeepEdits(_ edits.List, apply func() error) error { return apply() }

func (n noSaver) previousRun(*loop.Loop) (reconcile.PreviousRun, error) {
	if n.dir == "" {
		return reconcile.PreviousRun{}, nil
	}

	undo, _ := store.ReadUndo(n.dir)
	return reconcile.PreviousRun{UndoRecords: undo.RecordsIn(netdev.Namespace())}, nil
}

// hitlessSaver saves to the state directory.
type hitlessSaver struct {
	*store.Store
	name string // of the switch, as the owner of programs
	dir  string
}

func (h hitlessSaver) owner() string { return h.name }

func (h hitlessSaver) previousRun(l *loop.Loop) (reconcile.PreviousRun, error) {
	undo, hasRun := store.ReadUndo(h.dir)
	records := undo.RecordsIn(netdev.Namespace())

	leftovers, err := attach.FindLeftovers(records)
	if err != nil {
		return reconcile.PreviousRun{}, err
	}
	maps.DeleteFunc(leftovers, func(_ int, left attach.Leftover) bool { return left.Owner != h.name })

	return reconcile.PreviousRun{
		Exists:      hasRun || len(leftovers) > 0,
		Owner:       h.name,
		UndoRecords: records,
		Interfaces:  leftovers,
		Restore:     func(formerOwners map[string]string) { h.restore(l, formerOwners) },
	}, nil
}

// restore gives the loop the saved state. A port's memberships count as known only if
// the state is complete, and this switch's programs have been forwarding on the port throughout.
func (h hitlessSaver) restore(l *loop.Loop, formerOwners map[string]string) {
	state, complete := h.Load(stateIsFresh)
	if state == nil {
		return
	}

	known := slices.DeleteFunc(state.Ports, func(name string) bool { return !complete || formerOwners[name] != h.name })
	l.Restore(loop.Saved{Ports: known, VLANs: state.VLANs, Static: state.Static}, state.Groups)
}

func (h hitlessSaver) save(l *loop.Loop) {
	head := func() store.Head {
		saved, _ := l.Save() // if the loop has stopped, SaveGroups fails too, and nothing is written
		return store.Head{
			Namespace: netdev.Namespace(),
			Ports:     saved.Ports,
			VLANs:     saved.VLANs,
			Static:    saved.Static,
		}
	}
	h.Save(head, l.SaveGroups)
}

func (h hitlessSaver) keepSaved(l *loop.Loop, quit <-chan struct{}) {
	ticker := time.NewTicker(saveEvery)
	defer ticker.Stop()

	for {
		h.save(l)
		select {
		case <-quit:
			return
		case <-ticker.C:
		}
	}
}

func (h hitlessSaver) saveUndoRecords(records attach.UndoRecords) {
	h.KeepUndo(store.Undo{Namespace: netdev.Namespace(), Records: records})
}
