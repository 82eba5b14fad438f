package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"snoopd/bridge/internal/edits"
)

const (
	editsName    = "ports.json"
	editsVersion = 1
)

// editsFile is apart from the state file, since it is written before its command returns.
type editsFile struct {
	Version int `json:"version"`
	edits.List
}

// KeepEdits replaces the saved edits. Any goroutine may call it, one at a time.
func (s *Store) KeepEdits(list edits.List) error {
	text, _ := json.Marshal(editsFile{Version: editsVersion, List: list}) // it has nothing that cannot be encoded
	return s.replace(editsName, text)
}

// LoadEdits returns the saved edits. It sets an unusable file aside.
func (s *Store) LoadEdits() edits.List {
	var file editsFile
	text, err := os.ReadFile(s.path(editsName))
	if errors.Is(err, os.ErrNotExist) {
		return edits.List{}
	}
	if err == nil {
		err = json.Unmarshal(text, &file)
	}
	if err == nil && file.Version != editsVersion {
		err = fmt.Errorf("it is of format %d, and this snoopd reads %d", file.Version, editsVersion)
	}
	for _, p := range file.Added {
		err = errors.Join(err, p.Check())
	}
	if err != nil {
		s.putAside(editsName, "what `snoopd ports add` and `del` changed was not taken back", err)
		return edits.List{}
	}
	return file.List
}
