package bpf

import "snoopd/fdb"

// The bits of config.Watching, as WATCH_STREAMS and WATCH_CAPTURE in types.h.
const (
	watchStreams = 1 << iota
	watchCapture
)

// Watch turns the counting of each stream on or off.
func (d *Datapath) Watch(on bool) { d.setWatching(watchStreams, on) }

func (d *Datapath) setWatching(bit uint8, on bool) {
	d.watchingMu.Lock()
	defer d.watchingMu.Unlock()

	if on {
		d.config.Watching |= bit
	} else {
		d.config.Watching &^= bit
	}
}

// SweepTraffic shows every counted stream to remove, and forgets those for which it returns true.
func (d *Datapath) SweepTraffic(remove func(fdb.Traffic) bool) error {
	return sweepMap(d.objects.Maps[kernelMapStreams], func(stream kernelStreamKey, traffic kernelTraffic) bool {
		return remove(fdb.Traffic{
			Key:      stream.groupKey(),
			Port:     int(stream.Port),
			Packets:  traffic.Packets,
			Bytes:    traffic.Bytes,
			Smallest: int(traffic.Smallest),
			Largest:  int(traffic.Largest),
		})
	})
}
