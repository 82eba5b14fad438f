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

// editsFile holds what `snoopd ports add` and `del` have changed.
// It is not in the state file, since it is written before such a command returns.
type editsFile struct {
	Version int `json:"version"`
	edits.List
}

// KeepEdits replaces the saved edits if apply succeeds. It does not call apply unless they can be written,
// so that no edit is in effect which a restart would lose. Any goroutine may call it, one at a time.
func (s *Store) KeepEdits(list edits.List, apply func() error) error {
	text, _ := json.Marshal(editsFile{Version: editsVersion, List: list}) // it has nothing that cannot be encoded

	temporary := s.path(editsName + newSuffix)
	defer func() { _ = os.Remove(temporary) }() // it is there only after a failure
	if err := os.WriteFile(temporary, text, fileMode); err != nil {
		return fmt.Errorf("nothing was changed, since the change cannot be saved: %w", err)
	}

	if err := apply(); err != nil {
		return err
	}
	if err := os.Rename(temporary, s.path(editsName)); err != nil {
		return fmt.Errorf("the change was made, but will not survive a restart: %w", err)
	}
	return nil
}

// LoadEdits returns the saved edits. It sets an unusable file aside.
func (s *Store) LoadEdits() edits.List {
	list, err := readEdits(s.path(editsName))
	if errors.Is(err, os.ErrNotExist) {
		return edits.List{}
	}
	if err != nil {
		s.putAside(editsName, "what `snoopd ports add` and `del` changed was not taken back", err)
		return edits.List{}
	}
	return list
}

func readEdits(path string) (edits.List, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return edits.List{}, err
	}

	var file editsFile
	if err := json.Unmarshal(text, &file); err != nil {
		return edits.List{}, err
	}
	if file.Version != editsVersion {
		return edits.List{}, fmt.Errorf("it is of format %d, and this snoopd reads %d", file.Version, editsVersion)
	}

	var errs []error
	for _, p := range file.Added {
		errs = append(errs, p.Check())
	}
	return file.List, errors.Join(errs...)
}
