// Package store owns the state directory of a hitless switch, and its file. It
// knows nothing of interfaces or sockets.
//
// One goroutine loads and saves. Any may call Touch, Outdate and Warnings.
package store

import (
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
	// currentName exists while the state file holds every forwarding entry, and
	// its time is the daemon's last sign of life. It lets the next process go on
	// filtering where it would otherwise flood until the hosts have answered.
	currentName = "current"
)

// Store is a state directory that this process has locked.
type Store struct {
	dir  string
	lock *os.File

	mu       sync.Mutex
	dirty    bool            // something changed since the last save began
	outdated bool            // and forwarding did
	marked   bool            // currentName may exist
	setAside []snoop.Warning // about unusable files
	failure  error           // of the last save
}

// Create is Open for a directory that may not exist yet.
func Create(dir string) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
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
	if real, err := filepath.EvalSymlinks(dir); err == nil {
		dir = real
	}
	return fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(dir)))
}

func (s *Store) path(name string) string { return filepath.Join(s.dir, name) }

// Touch asks for a save.
func (s *Store) Touch() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dirty = true
}

// Outdate must come before a change of forwarding reaches the kernel.
func (s *Store) Outdate() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dirty, s.outdated = true, true
	if s.marked {
		s.marked = false
		_ = os.Remove(s.path(currentName)) // if it stays, it is no longer touched, and ages out
	}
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
// is complete if it misses no forwarding entry, and its daemon lived within fresh.
func (s *Store) Load(fresh time.Duration) (saved *State, complete bool) {
	info, err := os.Stat(s.path(currentName))
	complete = err == nil && time.Since(info.ModTime()).Abs() < fresh
	_ = os.Remove(s.path(currentName)) // it is usually there, and harmless once old

	saved, err = s.Read()
	if err == nil || errors.Is(err, os.ErrNotExist) {
		return saved, complete
	}
	s.putAside(stateName, "the saved state was not used, and the switch started as new", err)
	return nil, false
}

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
	fresh := s.path(name + newSuffix)
	err := os.WriteFile(fresh, text, 0o600)
	if err == nil {
		err = os.Rename(fresh, s.path(name))
	}
	if err != nil {
		_ = os.Remove(fresh) // it may never have been made
	}
	return err
}

// Save writes the state if it changed. A failure only makes a warning.
func (s *Store) Save(head func() Head, groups Groups) {
	s.mu.Lock()
	dirty, marked := s.dirty, s.marked
	s.dirty, s.outdated = false, false
	s.mu.Unlock()
	if marked {
		now := time.Now()
		_ = os.Chtimes(s.path(currentName), now, now) // it may have been outdated meanwhile
	}
	if !dirty {
		return
	}
	err := s.write(head(), groups)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.failure, s.dirty = err, s.dirty || err != nil
	if err == nil && !s.outdated && !s.marked {
		s.marked = os.WriteFile(s.path(currentName), nil, 0o600) == nil
	}
}

func (s *Store) write(head Head, groups Groups) error {
	name := s.path(newName)
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	err = writeState(file, head, groups)
	if err == nil {
		err = file.Sync()
	}
	closing := file.Close()
	if err == nil {
		err = closing
	}
	if err != nil {
		_ = os.Remove(name) // give the space back; the next save starts it anew anyway
		return err
	}
	return os.Rename(name, s.path(stateName))
}

// Discard removes the saved state from a directory.
func Discard(dir string) (err error) {
	for _, name := range []string{
		currentName, stateName, newName, undoName, undoName + newSuffix, editsName, editsName + newSuffix,
	} {
		failed := os.Remove(filepath.Join(dir, name))
		if !errors.Is(failed, os.ErrNotExist) {
			err = errors.Join(err, failed)
		}
	}
	return err
}
