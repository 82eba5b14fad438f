package store

import (
	"encoding/json"
	"os"
	"path/filepath"
)

const undoName = "undo.json"

// Undo is a copy of what the ports' tc filters record, for when another program has removed one.
type Undo struct {
	Namespace uint64         `json:"namespace"`
	Notes     map[int]string `json:"notes"` // by interface index
}

// KeepUndo replaces the copy. Any goroutine may call it, one at a time.
func (s *Store) KeepUndo(undo Undo) {
	text, _ := json.Marshal(undo) // numbers and strings always encode
	_ = s.replace(undoName, text) // it is only a copy, and Save warns of a directory that takes no file
}

// ReadUndo returns the copy in a state directory, if it has one. It needs no lock.
func ReadUndo(dir string) (undo Undo, ok bool) {
	text, err := os.ReadFile(filepath.Join(dir, undoName))
	if err != nil || json.Unmarshal(text, &undo) != nil {
		return Undo{}, false
	}
	return undo, true
}
