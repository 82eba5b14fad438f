// Package store keeps what a hitless switch needs after a restart, in its state directory: the memberships
// (state.json), the edits of its ports (ports.json), and a copy of the undo records (undo.json).
// It knows nothing of interfaces or sockets.
//
// One goroutine loads and saves. Any goroutine may call Touch, Outdate and Warnings.
package store

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/snoop"
)

const (
	stateName = "state.json"
	newSuffix = ".new"
	newName   = stateName + newSuffix

	// The file currentName exists while the state file holds every forwarding entry, and its
	// modification time is the daemon's last sign of life. It lets the next process go on
	// filtering, where that would otherwise flood until the hosts have answered a query.
	currentName = "current"
)

// Only the daemon's own user may read the state.
const (
	dirMode  = 0o700
	fileMode = 0o600
)

// Store is a state directory that this process has locked.
type Store struct {
	dir  string
	lock *os.File

	mu        sync.Mutex
	dirty     bool            // the state has changed since the last save began
	outdated  bool            // a forwarding entry has changed since then
	marked    bool            // the file currentName may exist
	setAside  []snoop.Warning // about unusable files
	failure   error           // of the last save
	falseMark bool            // that file could not be removed when it ceased to be true

	undoMu      sync.Mutex
	unsavedUndo []byte
}

// Create is Open for a directory that may not exist yet.
func Create(dir string) (*Store, error) {
	if err := os.MkdirAll(dir, dirMode); err != nil {
		return nil, fmt.Errorf("make the state directory: %w", err)
	}
	return Open(dir)
}

// Open locks a state directory.
func Open(dir string) (*Store, error) {
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}

	if unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		err := fmt.Errorf("another snoopd is running with the state directory %s; stop it, or use another --state-dir", dir)
		return nil, errors.Join(err, lock.Close())
	}
	return &Store{dir: dir, lock: lock, dirty: true}, nil
}

// Close unlocks the directory.
func (s *Store) Close() { _ = s.lock.Close() } // opened for reading

// Owner names the programs of the switch that has this state directory.
func Owner(dir string) string {
	if abs, err := filepath.Abs(dir); err == nil {
		dir = abs
	}
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		dir = resolved
	}

	return fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(dir)))
}

func (s *Store) path(name string) string { return filepath.Join(s.dir, name) }

// Touch says that the state has changed, so that the next Save writes it.
func (s *Store) Touch() {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.dirty = true
}

// Outdate is Touch for a change of forwarding. It must be called before that change reaches the kernel.
func (s *Store) Outdate() {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.dirty = true
	s.outdated = true
	if s.marked {
		s.marked = false
		s.unmark()
	}
}

// unmark removes the file currentName. If that fails, the next Save tries again.
func (s *Store) unmark() {
	err := os.Remove(s.path(currentName))
	s.falseMark = err != nil && !errors.Is(err, os.ErrNotExist)
}

// Warnings tells of a file that could not be read or written.
func (s *Store) Warnings() (out []snoop.Warning) {
	s.mu.Lock()
	defer s.mu.Unlock()

	out = append(out, s.setAside...)
	if s.failure != nil {
		text := "the state cannot be saved, so a restart would have to learn it again; switching goes on: " + s.failure.Error()
		out = append(out, snoop.Warning{Key: "state/save", Text: text})
	}
	return out
}

// Read returns the saved state.
func (s *Store) Read() (*State, error) {
	text, err := os.ReadFile(s.path(stateName))
	if err != nil {
		return nil, err
	}
	return parseState(text)
}

// Load returns the saved state, or nil, and sets an unusable file aside. The state
// is complete if it misses no forwarding entry, and its daemon lived within the time fresh.
func (s *Store) Load(fresh time.Duration) (saved *State, complete bool) {
	info, err := os.Stat(s.path(currentName))
	complete = err == nil && time.Since(info.ModTime()).Abs() < fresh

	// The last daemon cannot have removed the file from a directory that has turned read-only.
	s.mu.Lock()
	s.unmark()
	complete = complete && !s.falseMark
	s.mu.Unlock()

	saved, err = s.Read()
	if err == nil || errors.Is(err, os.ErrNotExist) {
		return saved, complete
	}

	s.putAside(stateName, "the saved state was not used, and the switch started as new", err)
	return nil, false
}

// putAside renames an unusable file, and keeps a warning about it.
func (s *Store) putAside(name, consequence string, cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()

	file := s.path(name)
	text := fmt.Sprintf("%s: %v; the file was set aside as %s.unusable", consequence, cause, file)
	if err := os.Rename(file, file+".unusable"); err != nil {
		text += ", which failed: " + err.Error()
	}

	s.setAside = append(s.setAside, snoop.Warning{Key: "unusable/" + name, Text: text})
}

// replace writes a small file in one step.
func (s *Store) replace(name string, text []byte) error {
	temporary := s.path(name + newSuffix)
	defer func() { _ = os.Remove(temporary) }() // it is there only after a failure

	if err := os.WriteFile(temporary, text, fileMode); err != nil {
		return err
	}
	return os.Rename(temporary, s.path(name))
}

// Save writes the state if it has changed. A failure only makes a warning.
func (s *Store) Save(head func() Head, groups Groups) {
	s.saveUndo()

	dirty, marked := s.beginSave()
	if marked {
		now := time.Now()
		_ = os.Chtimes(s.path(currentName), now, now) // Outdate may have removed the file meanwhile
	}

	if dirty {
		s.endSave(s.write(head(), groups))
	}
}

func (s *Store) beginSave() (dirty, marked bool) {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.falseMark {
		s.unmark()
	}

	dirty = s.dirty
	s.dirty = false
	s.outdated = false
	return dirty, s.marked
}

// endSave marks the state file as complete, unless the save failed or forwarding changed during it.
func (s *Store) endSave(failure error) {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.failure = failure
	if failure != nil {
		s.dirty = true
		return
	}

	if !s.outdated && !s.marked {
		s.marked = os.WriteFile(s.path(currentName), nil, fileMode) == nil
		s.falseMark = s.falseMark && !s.marked
	}
}

// write replaces the state file in one step.
func (s *Store) write(head Head, groups Groups) error {
	temporary := s.path(newName)
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, fileMode)
	if err != nil {
		return err
	}

	if err := cmp.Or(writeAndSync(file, head, groups), file.Close()); err != nil {
		_ = os.Remove(temporary) // only to give the space back, since the next save truncates the file
		return err
	}
	return os.Rename(temporary, s.path(stateName))
}

func writeAndSync(file *os.File, head Head, groups Groups) error {
	if err := writeState(file, head, groups); err != nil {
		return err
	}
	return file.Sync()
}

// Discard removes the saved state from a directory.
func Discard(dir string) error {
	names := []string{currentName, stateName, newName, undoName, undoName + newSuffix, editsName, editsName + newSuffix}

	var errs []error
	for _, name := range names {
		if err := os.Remove(filepath.Join(dir, name)); !errors.Is(err, os.ErrNotExist) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}
