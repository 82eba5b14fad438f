package bpf

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"snoopd/fdb"
)

const tapRingSize = 8 << 20

// Tap reads the data frames that the programs capture. A Datapath has one at a time.
type Tap struct {
	d      *Datapath
	ring   *ebpf.Map
	reader *ringbuf.Reader
	record ringbuf.Record
}

// Snapshot is a captured frame. Its Data is valid until the next, and may be cut short of Length.
type Snapshot struct {
	fdb.Frame
	Length int
	Out    fdb.PortSet // where it was sent
}

// Tap begins to capture the frames that come in or leave by these ports. With a group, it takes only that group's.
func (d *Datapath) Tap(ports fdb.PortSet, group netip.Addr) (*Tap, error) {
	ring, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.RingBuf, MaxEntries: tapRingSize})
	if err != nil {
		return nil, fmt.Errorf("make a ring for captured frames: %w", err)
	}
	reader, err := ringbuf.NewReader(ring)
	if err != nil {
		return nil, errors.Join(err, ring.Close())
	}
	t := &Tap{d: d, ring: ring, reader: reader}
	if err := d.objects.Maps[kernelMapTapRing].Put(uint32(0), ring); err != nil {
		t.Close()
		return nil, fmt.Errorf("give the programs a ring for captured frames: %w", err)
	}
	key, tap := fdb.KeyOf(0, group, netip.Addr{}), &d.config.Tap
	tap.Ports, tap.HasGroup = ports, uint32(flag(group.IsValid()))
	tap.Stream.Family, tap.Stream.Key.Group = uint16(key.Family), words(key.Group)
	atomic.StoreUint32(&d.config.TapMissed, 0)
	d.setWatching(watchTap, true)
	return t, nil
}

// Next waits for a frame, and reports false once the tap is closed.
func (t *Tap) Next() (Snapshot, bool) {
	if t.reader.ReadInto(&t.record) != nil {
		return Snapshot{}, false
	}
	const headLen = unsafe.Offsetof(kernelSnapshot{}.Data)
	var head struct {
		ports      fdb.PortSet
		port, size uint32
		tag        fdb.Tag
	}
	copy((*[headLen]byte)(unsafe.Pointer(&head))[:], t.record.RawSample)
	frame := fdb.Frame{Port: int(head.port), Data: t.record.RawSample[headLen:]}
	if head.tag.TPID != 0 {
		frame.Tag = head.tag
	}
	return Snapshot{Frame: frame, Length: int(head.size), Out: head.ports}, true
}

// Missed returns how many frames did not fit in the ring since the last call.
func (t *Tap) Missed() uint64 { return uint64(atomic.SwapUint32(&t.d.config.TapMissed, 0)) }

// Close ends the capture, and a Next that is waiting.
func (t *Tap) Close() {
	t.d.setWatching(watchTap, false)
	_ = t.d.objects.Maps[kernelMapTapRing].Delete(uint32(0)) // it may never have been put there
	_, _ = t.reader.Close(), t.ring.Close()                  // they hold nothing to lose
}
