package bpf

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"snoopd/fdb"
)

// Counters returns the totals of every port number since Load.
func (d *Datapath) Counters() (*[fdb.MaxPorts]fdb.Counters, error) {
	var perCPU []kernelCounters
	if err := d.objects.Maps[kernelMapCounters].Lookup(uint32(0), &perCPU); err != nil {
		return nil, err
	}
	var totals [fdb.MaxPorts]fdb.Counters
	for cpu := range perCPU {
		for port, c := range &perCPU[cpu].Ports {
			c.Drops[fdb.DropTxError] += c.XdpFailed
			totals[port].Add(fdb.Counters{
				RxFrames: c.RxFrames, RxBytes: c.RxBytes, TxFrames: c.TxFrames, TxBytes: c.TxBytes,
				NotLearned: c.NotLearned, Drops: c.Drops,
			})
		}
	}
	for port := range totals {
		rules := &d.config.Rules[port]
		totals[port].Isolated, totals[port].Storm = atomic.LoadUint64(&rules.IsolatedDrops), atomic.LoadUint64(&rules.StormDrops)
	}
	return &totals, d.tally.addTo(&totals)
}

// sweep reads a hash map in batches, which unlike key-by-key iteration does not
// start over when the kernel changes it, and deletes what remove selects.
func sweep[K uint64 | kernelStreamKey, V kernelStation | kernelTraffic | kernelPortSet](
	m *ebpf.Map, remove func(K, V) bool,
) error {
	keys, values := make([]K, 1024), make([]V, 1024)
	var cursor ebpf.MapBatchCursor
	for {
		n, err := m.BatchLookup(&cursor, keys, values, nil)
		for i := range n {
			if !remove(keys[i], values[i]) {
				continue
			}
			if err := m.Delete(&keys[i]); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
				return err
			}
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// Sweep is fdb.Table.Sweep for the MACs that the kernel has learned.
func (d *Datapath) Sweep(remove func(fdb.Station) bool) error {
	now := kernelTime()
	defer d.changed()
	return sweep(d.objects.Maps[kernelMapStations], func(key uint64, st kernelStation) bool {
		return remove(fdb.Station{
			Key: fdb.StationKey(key), Port: int(st.Place & 0xff), Epoch: uint16(st.Place >> 16),
			Age: max(0, now-time.Duration(st.Seen)),
		})
	})
}

// Watch turns the counting of each stream on or off.
func (d *Datapath) Watch(on bool) { d.setWatching(watchStreams, on) }

// As WATCH_ in maps.h.
const (
	watchStreams = 1 << iota
	watchTap
)

func (d *Datapath) setWatching(bit uint8, on bool) {
	d.watching.Lock()
	defer d.watching.Unlock()
	d.config.Watching = d.config.Watching&^bit | bit*flag(on)
}

// SweepTraffic shows every counted stream to remove, and forgets those for
// which it returns true.
func (d *Datapath) SweepTraffic(remove func(fdb.Traffic) bool) error {
	return sweep(d.objects.Maps[kernelMapStreams], func(k kernelStreamKey, t kernelTraffic) bool {
		return remove(fdb.Traffic{
			Key: k.groupKey(), Port: int(k.Port), Packets: t.Packets, Bytes: t.Bytes, Smallest: int(t.Smallest), Largest: int(t.Largest),
		})
	})
}

func (k kernelStreamKey) groupKey() fdb.GroupKey {
	return fdb.GroupKey{
		Group: addrBytes(k.Key.Group), Source: addrBytes(k.Key.Source),
		VLAN: k.Key.Vlan, Family: fdb.Family(k.Family), HasSource: true,
	}
}

// Memory returns the bytes that the kernel says the maps take, cached devmaps apart.
func (d *Datapath) Memory() (total uint64) {
	for _, m := range d.objects.Maps {
		if info, err := m.Info(); err == nil {
			bytes, _ := info.Memlock()
			total += bytes
		}
	}
	return total
}
