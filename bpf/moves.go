package bpf

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/cilium/ebpf/ringbuf"

	"snoopd/fdb"
)

// Moves reads the moves of stations that the programs see.
type Moves struct {
	d      *Datapath
	reader *ringbuf.Reader
	record ringbuf.Record
}

// Moves returns a reader, which must be closed and done with before the Datapath is.
func (d *Datapath) Moves() (*Moves, error) {
	reader, err := ringbuf.NewReader(d.objects.Maps[kernelMapMoves])
	if err != nil {
		return nil, err
	}
	return &Moves{d: d, reader: reader}, nil
}

// Next waits for a move, and reports false once the reader is closed. Until it
// returns one, the programs do not repeat it.
func (m *Moves) Next() (fdb.Move, bool) {
	if m.reader.ReadInto(&m.record) != nil {
		return fdb.Move{}, false
	}
	sample := m.record.RawSample
	move := fdb.Move{Port: int(sample[0]), VLAN: binary.LittleEndian.Uint16(sample[2:])}
	atomic.StoreUint32(&m.d.config.Ports[move.Port].Moved, 0)
	return move, true
}

// Close ends a Next that is waiting.
func (m *Moves) Close() { _ = m.reader.Close() } // it has nothing to flush
