package datapath

import (
	"sync"
	"time"

	"snoopd/fdb"
)

// movesPause bounds the work that a flapping MAC address can cause.
const movesPause = 50 * time.Millisecond

// Moves collects the moves of stations from one port to another.
type Moves struct {
	mu      sync.Mutex
	pending map[fdb.Move]struct{}
	wake    chan struct{}
}

// NewMoves returns an empty collection.
func NewMoves() *Moves { return &Moves{pending: map[fdb.Move]struct{}{}, wake: make(chan struct{}, 1)} }

// Add queues a move, and reports whether it was not queued already.
func (m *Moves) Add(move fdb.Move) bool {
	m.mu.Lock()
	defer m.mu.Unlock()

	_, repeated := m.pending[move]
	m.pending[move] = struct{}{}

	select {
	case m.wake <- struct{}{}:
	default:
	}
	return !repeated
}

func (m *Moves) take() map[fdb.Move]struct{} {
	m.mu.Lock()
	defer m.mu.Unlock()

	taken := m.pending
	m.pending = map[fdb.Move]struct{}{}
	return taken
}

// Follow calls use with each move, until quit closes.
func (m *Moves) Follow(quit <-chan struct{}, use func(fdb.Move)) {
	for {
		select {
		case <-quit:
			return
		case <-m.wake:
		}

		for move := range m.take() {
			use(move)
		}
		time.Sleep(movesPause)
	}
}
