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
	// Later than this after the old daemon's last sign of life, its programs may
	// begin to flood, and serve joins that nobody recorded.
	stateIsFresh = datapath.OrphanAfter - 3*time.Second
)

// saver carries the loop's state from one process to the next.
type saver interface {
	loop.Journal
	// owner names the programs that outlive the process, and is empty if none do.
	owner() string
	// legacy returns what the last process has left for this loop.
	legacy(l *loop.Loop) (reconcile.Legacy, error)
	keepNotes(attach.Notes)
	LoadEdits() edits.List
	KeepEdits(edits.List) error
	// putBackStrays puts back the last process's ports that are ports no longer.
	putBackStrays(former attach.Notes) error
	keepSaved(l *loop.Loop, quit <-chan struct{})
	save(l *loop.Loop)
	Warnings() []snoop.Warning
	Close()
}

func newSaver(cfg Config) (saver, error) {
	if !cfg.Hitless {
		return noSaver{}, nil
	}
	st, err := store.Create(cfg.StateDir)
	if err != nil {
		return nil, err
	}
	return hitlessSaver{Store: st, name: store.Owner(cfg.StateDir), dir: cfg.StateDir}, nil
}

type noSaver struct{ loop.NoJournal }

func (noSaver) owner() string                         { return "" }
func (noSaver) keepNotes(attach.Notes)                {}
func (noSaver) putBackStrays(attach.Notes) error      { return nil }
func (noSaver) keepSaved(*loop.Loop, <-chan struct{}) {}
func (noSaver) LoadEdits() edits.List                 { return edits.List{} }
func (noSaver) KeepEdits(edits.List) error            { return nil }
func (noSaver) save(*loop.Loop)                       {}
func (noSaver) Warnings() []snoop.Warning             { return nil }
func (noSaver) Close()                                {}

func (noSaver) legacy(*loop.Loop) (reconcile.Legacy, error) {
	return reconcile.Legacy{Restore: func(map[string]string) {}}, nil
}

type hitlessSaver struct {
	*store.Store
	name, dir string
}

func (h hitlessSaver) owner() string { return h.name }

func (h hitlessSaver) legacy(l *loop.Loop) (reconcile.Legacy, error) {
	undo, hasRun := store.ReadUndo(h.dir)
	notes := notesIn(undo, netdev.Namespace())
	left, err := attach.FindLeftovers(notes)
	maps.DeleteFunc(left, func(_ int, l attach.Leftover) bool { return l.Owner != h.name })
	restore := func(formerOwners map[string]string) { h.restore(l, formerOwners) }
	return reconcile.Legacy{Restart: hasRun || len(left) > 0, Notes: notes, Interfaces: left, Restore: restore}, err
}

// notesIn returns the notes if they are about this namespace's interfaces.
func notesIn(undo store.Undo, namespace uint64) attach.Notes {
	if undo.Namespace != namespace {
		return nil
	}
	return undo.Notes
}

func (h hitlessSaver) keepNotes(notes attach.Notes) {
	h.KeepUndo(store.Undo{Namespace: netdev.Namespace(), Notes: notes})
}

func (h hitlessSaver) restore(l *loop.Loop, formerOwners map[string]string) {
	state, complete := h.Load(stateIsFresh)
	if state == nil {
		return
	}
	unbroken := slices.DeleteFunc(state.Ports, func(name string) bool { return !complete || formerOwners[name] != h.name })
	l.Restore(loop.Saved{Ports: unbroken, VLANs: state.VLANs, Static: state.Static}, state.Groups)
}

func (h hitlessSaver) putBackStrays(former attach.Notes) error {
	_, err := attach.PutBackLeftovers(former, func(owner string) bool { return owner == h.name })
	return err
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

func (h hitlessSaver) save(l *loop.Loop) {
	head := func() store.Head {
		saved, _ := l.Save() // if the loop has stopped, so do the groups, and nothing is written
		return store.Head{Namespace: netdev.Namespace(), Ports: saved.Ports, VLANs: saved.VLANs, Static: saved.Static}
	}
	h.Save(head, l.SaveGroups)
}
