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

const captureRingBytes = 8 << 20

// Tap reads the data frames that the programs capture. A Datapath has one at a time.
type Tap struct {
	d      *Datapath
	ring   *ebpf.Map
	reader *ringbuf.Reader
	record ringbuf.Record
}

// Snapshot is a captured frame. Its Data is valid until the next call of Next, and may be shorter than Length.
type Snapshot struct {
	fdb.Frame
	Length int
	Out    fdb.PortSet // where the frame was sent
	// Outgoing says that the frame was seen as it left by its Port. That is only while a Linux bridge is watched.
	Outgoing bool
}

// snapshotHeader is struct snapshot in types.h without its data.
type snapshotHeader struct {
	out      fdb.PortSet
	port     uint32
	length   uint32
	tag      fdb.Tag
	outgoing uint32
}

const snapshotHeaderLen = unsafe.Offsetof(kernelSnapshot{}.Data)

// Tap begins to capture the frames that come in or leave by these ports. With a group, it takes only that group's frames.
func (d *Datapath) Tap(ports fdb.PortSet, group netip.Addr) (*Tap, error) {
	ring, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.RingBuf, MaxEntries: captureRingBytes})
	if err != nil {
		return nil, fmt.Errorf("make a ring for captured frames: %w", err)
	}

	reader, err := ringbuf.NewReader(ring)
	if err != nil {
		return nil, errors.Join(err, ring.Close())
	}

	t := &Tap{d: d, ring: ring, reader: reader}
	if err := d.objects.Maps[kernelMapCaptureRing].Put(onlyEntry, ring); err != nil {
		t.Close()
		return nil, fmt.Errorf("give the programs a ring for captured frames: %w", err)
	}

	t.Select(ports, group)
	atomic.StoreUint32(&d.config.CaptureMissed, 0)
	d.setWatching(watchCapture, true)
	return t, nil
}

// Select changes which frames are captured. It loses none that both the old and the new selection take.
func (t *Tap) Select(ports fdb.PortSet, group netip.Addr) {
	filter := &t.d.config.Capture
	storeSet(&filter.Ports, ports)

	atomic.StoreUint32(&filter.HasGroup, 0)
	if !group.IsValid() {
		return
	}

	key := fdb.KeyOf(0, group, netip.Addr{})
	filter.Stream.Family = uint16(key.Family)
	filter.Stream.Key.Group = addressWords(key.Group)
	atomic.StoreUint32(&filter.HasGroup, 1)
}

// Next waits for a frame, and reports false once the Tap is closed.
func (t *Tap) Next() (Snapshot, bool) {
	if t.reader.ReadInto(&t.record) != nil {
		return Snapshot{}, false
	}

	var header snapshotHeader
	copy((*[snapshotHeaderLen]byte)(unsafe.Pointer(&header))[:], t.record.RawSample)

	frame := fdb.Frame{Port: int(header.port), Data: t.record.RawSample[snapshotHeaderLen:]}
	if header.tag.TPID != 0 {
		frame.Tag = header.tag
	}
	return Snapshot{Frame: frame, Length: int(header.length), Out: header.out, Outgoing: header.outgoing != 0}, true
}

// Missed returns how many frames did not fit in the ring since the last call.
func (t *Tap) Missed() uint64 {
	return uint64(atomic.SwapUint32(&t.d.config.CaptureMissed, 0))
}

// Close ends the capture, and a Next that is waiting.
func (t *Tap) Close() {
	t.d.setWatching(watchCapture, false)
	_ = t.d.objects.Maps[kernelMapCaptureRing].Delete(onlyEntry) // the ring may never have been put there

	// These hold nothing to lose.
	_ = t.reader.Close()
	_ = t.ring.Close()
}
