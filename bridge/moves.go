package bridge

import (
	"sync"
	"time"

	"snoopd/bpf"
	"snoopd/fdb"
	"snoopd/snoop"
)

const (
	// movesPause bounds the work that a flapping MAC address can cause.
	movesPause = 50 * time.Millisecond
	// maxDeparted is how many forgotten stations are kept until they age, so that one
	// that turns up on another port counts as a move. A migrated VM's old link goes first.
	maxDeparted = 1024
)

// moves collects the moves of stations for the engine. Any goroutine may add one.
type moves struct {
	mu      sync.Mutex
	pending map[fdb.Move]struct{}
	wake    chan struct{}
}

func newMoves() *moves { return &moves{pending: map[fdb.Move]struct{}{}, wake: make(chan struct{}, 1)} }

// add reports whether the move was not pending yet.
func (m *moves) add(move fdb.Move) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, repeated := m.pending[move]
	m.pending[move] = struct{}{}
	signal(m.wake)
	return !repeated
}

func (m *moves) take() map[fdb.Move]struct{} {
	m.mu.Lock()
	defer m.mu.Unlock()
	taken := m.pending
	m.pending = map[fdb.Move]struct{}{}
	return taken
}

// read adds the moves that the kernel sees, until from is closed.
func (m *moves) read(from *bpf.Moves) {
	for move, ok := from.Next(); ok; move, ok = from.Next() {
		if !m.add(move) {
			time.Sleep(time.Millisecond)
		}
	}
}

func (s *Switch) followMoves() {
	if s.kernel != nil {
		reader, err := s.kernel.Moves()
		s.complain(err)
		if err == nil {
			defer reader.Close()
			s.workers.Go(func() { s.moves.read(reader) })
		}
	}
	for {
		select {
		case <-s.quit:
			return
		case <-s.moves.wake:
		}
		for move := range s.moves.take() {
			_ = s.do(func(now time.Time) { s.engine.StationMoved(now, snoop.Port(move.Port), move.VLAN) }) // the loop outlives the workers
		}
		time.Sleep(movesPause)
	}
}
