package bpf

import (
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"

	"snoopd/fdb"
)

// locationEpochShift is LOCATION_EPOCH_SHIFT in types.h.
const locationEpochShift = 16

// Sweep is fdb.Table.Sweep for the MAC addresses that the programs have learned.
func (d *Datapath) Sweep(remove func(fdb.Station) bool) error {
	defer d.invalidateVerdicts()

	now := kernelTime()
	return sweepMap(d.objects.Maps[kernelMapStations], func(key uint64, station kernelStation) bool {
		return remove(fdb.Station{
			Key:   fdb.StationKey(key),
			Port:  int(station.Location % fdb.MaxPorts),
			Epoch: uint16(station.Location >> locationEpochShift),
			Age:   max(0, now-time.Duration(station.Seen)),
		})
	})
}

// Moves reads the programs' reports that a MAC address has moved to another port.
type Moves struct {
	d      *Datapath
	reader *ringbuf.Reader
	record ringbuf.Record
}

// Moves returns a reader of moves. It must be closed, and its Next must have returned, before the Datapath is closed.
func (d *Datapath) Moves() (*Moves, error) {
	reader, err := ringbuf.NewReader(d.objects.Maps[kernelMapMoves])
	if err != nil {
		return nil, err
	}
	return &Moves{d: d, reader: reader}, nil
}

// Next waits for a move, and reports false once the reader is closed.
// Until Next has returned a move, the programs do not repeat it for the same port and VLAN.
func (m *Moves) Next() (fdb.Move, bool) {
	if m.reader.ReadInto(&m.record) != nil {
		return fdb.Move{}, false
	}

	move := recordAs[kernelMove](&m.record)
	atomic.StoreUint32(&m.d.config.Ports[move.Port].UnreadMove, 0)
	return fdb.Move{Port: int(move.Port), VLAN: move.Vlan}, true
}

// Close ends a Next that is waiting.
func (m *Moves) Close() {
	_ = m.reader.Close() // it has nothing to flush
}

// recordAs returns a copy of the struct that a program has put in a ring buffer.
func recordAs[T kernelMove | kernelSetKey | kernelReplicatorRequest](record *ringbuf.Record) T {
	return *(*T)(unsafe.Pointer(unsafe.SliceData(record.RawSample)))
}
