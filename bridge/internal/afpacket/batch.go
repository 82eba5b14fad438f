package afpacket

import (
	"encoding/binary"
	"runtime"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"snoopd/fdb"
)

const (
	// BatchSize is the most frames in a Batch. It is the width of a port's queue, which has a bit for each.
	BatchSize = 64
	// slotSize holds a 64 KiB segmentation offload. It is no multiple of the
	// page size, or all frames would compete for the same cache lines.
	slotSize = 65*1024 + 192

	// addressesLen is the length of a frame's two MAC addresses, which a VLAN tag follows.
	addressesLen = 12
	udpHeaderLen = 8
)

// The length of struct virtio_net_hdr, which tells of a frame's offloads, and the offsets of its fields.
const (
	vnetLen = 10

	vnetFlags     = 0
	vnetGSOType   = 1
	vnetHdrLen    = 2
	vnetGSOSize   = 4
	vnetCsumStart = 6
)

// noVnet is the virtio header of a frame without offloads.
var noVnet [vnetLen]byte

// Slot is one frame of a batch, and how it leaves.
type Slot struct {
	fdb.Frame
	Truncated bool

	vnet []byte // the virtio header

	// Queue sets these. The frame leaves as the parts in tagged if it has a
	// tag and the port is not in untagged, and otherwise as those in plain.
	untagged   fdb.PortSet
	tagLen     int
	plainParts int
	plain      [2]unix.Iovec // virtio header, frame
	tagged     [4]unix.Iovec // taggedVnet, addresses, tag, rest of the frame
	taggedVnet [vnetLen]byte
	tag        [fdb.TagLen]byte

	// The kernel receives into these.
	buffer unix.Iovec
	aux    struct {
		header unix.Cmsghdr
		data   unix.TpacketAuxdata
	}
}

// Batch is the frames of one read, on their way to their egress ports.
type Batch struct {
	memory   []byte
	frames   int
	bytes    int
	slots    [BatchSize]Slot
	messages [BatchSize]mmsghdr // for recvmmsg

	egress fdb.PortSet          // the ports whose queues are not empty
	queues [fdb.MaxPorts]uint64 // for each port, a bit for each slot that it gets
}

var batches sync.Pool

// getBatch returns nil if there is no memory. The buffers are mapped outside
// the Go heap, so only the pages that frames touch become resident.
func getBatch() *Batch {
	if b, ok := batches.Get().(*Batch); ok {
		return b
	}

	memory, err := unix.Mmap(-1, 0, BatchSize*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil
	}
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // only a hint

	b := &Batch{memory: memory}
	runtime.AddCleanup(b, func(memory []byte) { _ = unix.Munmap(memory) }, memory)

	for i := range b.slots {
		s := &b.slots[i]
		s.buffer = iovec(memory[i*slotSize : (i+1)*slotSize])

		m := &b.messages[i]
		m.Iov = &s.buffer
		m.SetIovlen(1)
		m.Control = (*byte)(unsafe.Pointer(&s.aux))
		m.SetControllen(int(unsafe.Sizeof(s.aux)))
	}
	return b
}

// receive fills the batch from a socket. hasVnet says that each frame comes behind a virtio header.
func (b *Batch) receive(fd uintptr, hasVnet bool) (errno unix.Errno) {
	b.frames, errno = mmsg(unix.SYS_RECVMMSG, fd, b.messages[:])
	b.bytes = 0

	for i := range b.frames {
		s := &b.slots[i]
		m := &b.messages[i]
		b.bytes += int(m.length)

		s.Frame = fdb.Frame{Data: b.memory[i*slotSize:][:m.length]}
		s.Truncated = m.Flags&unix.MSG_TRUNC != 0
		s.vnet = noVnet[:]
		if hasVnet {
			s.splitVnet()
		}
		if aux := &s.aux.data; aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
			s.Tag = fdb.Tag{TPID: aux.Vlan_tpid, TCI: aux.Vlan_tci}
		}

		m.SetControllen(int(unsafe.Sizeof(s.aux))) // the kernel has overwritten it
	}
	return errno
}

// splitVnet takes the virtio header off the front of s.Data, and reads it.
func (s *Slot) splitVnet() {
	s.vnet = s.Data[:vnetLen]
	s.Data = s.Data[vnetLen:]

	s.vnet[vnetFlags] &= unix.VIRTIO_NET_HDR_F_NEEDS_CSUM // "checksum verified" means nothing on the way out
	s.Segmented = s.vnet[vnetGSOType] != unix.VIRTIO_NET_HDR_GSO_NONE
	s.SegmentSize = int(binary.NativeEndian.Uint16(s.vnet[vnetGSOSize:]))
}

// Slots returns the frames that were read.
func (b *Batch) Slots() []Slot { return b.slots[:b.frames] }

// Segments estimates how many packets the frame stands for. It takes a segmented frame to be UDP.
func (s *Slot) Segments() uint64 {
	size := s.SegmentSize
	if !s.Segmented || size == 0 {
		return 1
	}

	udpStart := int(binary.NativeEndian.Uint16(s.vnet[vnetCsumStart:]))
	payload := len(s.Data) - udpStart - udpHeaderLen
	return uint64(max(1, (payload+size-1)/size))
}

// Queue adds slot i to the queues of a verdict's ports.
func (b *Batch) Queue(i int, v *fdb.Verdict) {
	if v.Ports.Empty() {
		return
	}

	s := &b.slots[i]
	s.untagged = v.Untagged
	s.tagLen = v.Tag.Len()
	if s.tagLen != 0 {
		s.prepareTagged(v.Tag)
	}

	s.plain = [2]unix.Iovec{iovec(s.vnet), iovec(s.Data)}
	s.plainParts = 2
	if cap(s.vnet) > vnetLen { // the header was received with the frame, and lies just before it
		s.plain[0] = iovec(s.vnet[:vnetLen+len(s.Data)])
		s.plainParts = 1
	}

	b.egress = b.egress.Or(v.Ports)
	for port := range v.Ports.All {
		b.queues[port] |= 1 << i
	}
}

// prepareTagged sets up the parts in which the frame leaves with a tag.
func (s *Slot) prepareTagged(tag fdb.Tag) {
	// Two fields of the virtio header count from the frame's start, so the tag moves them.
	s.taggedVnet = [vnetLen]byte(s.vnet)
	for _, field := range [...]int{vnetHdrLen, vnetCsumStart} {
		if offset := binary.NativeEndian.Uint16(s.vnet[field:]); offset != 0 {
			binary.NativeEndian.PutUint16(s.taggedVnet[field:], offset+fdb.TagLen)
		}
	}

	s.tag = tagBytes(tag)
	s.tagged = [4]unix.Iovec{
		iovec(s.taggedVnet[:]),
		iovec(s.Data[:addressesLen]),
		iovec(s.tag[:]),
		iovec(s.Data[addressesLen:]),
	}
}
