package store

import (
	"encoding/json"
	"os"
	"path/filepath"
)

const undoName = "undo.json"

// Undo is a copy of the ports' undo records, for when another program has removed a tc filter that holds one.
type Undo struct {
	Namespace uint64         `json:"namespace"`
	Records   map[int]string `json:"notes"` // by interface index
}

// RecordsIn returns the records if they are about the interfaces of this network namespace, and otherwise none.
func (u Undo) RecordsIn(namespace uint64) map[int]string {
	if u.Namespace != namespace {
		return nil
	}
	return u.Records
}

// KeepUndo replaces the copy, or else has Save do so when it can. Any goroutine may call it.
func (s *Store) KeepUndo(undo Undo) {
	text, _ := json.Marshal(undo) // numbers and strings always encode

	s.undoMu.Lock()
	s.unsavedUndo = text
	s.undoMu.Unlock()

	s.saveUndo()
}

// saveUndo reports no failure, since Save warns of a directory that takes no file.
func (s *Store) saveUndo() {
	s.undoMu.Lock()
	defer s.undoMu.Unlock()

	if s.unsavedUndo != nil && s.replace(undoName, s.unsavedUndo) == nil {
		s.unsavedUndo = nil
	}
}

// ReadUndo returns the copy in a state directory, if it has one. It needs no lock.
func ReadUndo(dir string) (undo Undo, ok bool) {
	text, err := os.ReadFile(filepath.Join(dir, undoName))
	if err != nil {
		return Undo{}, false
	}

	if json.Unmarshal(text, &undo) != nil {
		return Undo{}, false
	}
	return undo, true
}
