package onbridge

import (
	"encoding/binary"
	"sync"

	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/fdb"
	"snoopd/snoop"
)

// moveFinder tells from the bridge's MAC table that a guest has moved. The programs see only its multicast frames.
type moveFinder struct {
	inEffect *current
	moves    *datapath.Moves

	mu sync.Mutex
	// members has where each station was last, even if its entry has ended, as when a migrated VM's old link goes first.
	members recent[int]
}

func newMoveFinder(inEffect *current, moves *datapath.Moves) *moveFinder {
	return &moveFinder{inEffect: inEffect, moves: moves, members: recent[int]{size: fdb.MaxStations / 2}}
}

// readTable takes in the stations that the bridge knows already.
func (f *moveFinder) readTable() error {
	index := f.inEffect.Load().bridge.Index
	return linuxbridge.SweepStations(index, func(st linuxbridge.Station) (remove bool) {
		f.learned(index, st)
		return false
	})
}

func (f *moveFinder) learned(bridge int, st linuxbridge.Station) {
	l := f.inEffect.Load()
	if bridge != l.bridge.Index || l.mode == Watch {
		return
	}

	var key [8]byte
	binary.BigEndian.PutUint16(key[:], st.VLAN)
	copy(key[2:], st.MAC)

	p := l.byIndex[st.Port]
	if hasMoved := f.swap(binary.BigEndian.Uint64(key[:]), st.Port); !hasMoved || p == nil {
		return
	}

	move := fdb.Move{Port: p.number, VLAN: st.VLAN}
	if !l.bridge.VLANFiltering { // the entry then serves every tag
		move.VLAN = snoop.AnyVLAN
	}
	f.moves.Add(move)
}

// swap records a station's member, and reports whether it was on another.
func (f *moveFinder) swap(station uint64, member int) bool {
	f.mu.Lock()
	defer f.mu.Unlock()

	before, isKnown := f.members.get(station)
	f.members.put(station, member)
	return isKnown && before != member
}
