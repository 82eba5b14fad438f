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
	// BatchSize is the most frames in a Batch. Each has one bit in its queues.
	BatchSize = 64
	// slotSize holds a 64 KiB segmentation offload. It is no multiple of the
	// page size, or all frames would compete for the same cache lines.
	slotSize = 65*1024 + 192

	// struct virtio_net_hdr
	vnetLen       = 10
	vnetNeedsCsum = 1
	vnetHdrLen    = 2 // offsets
	vnetGSOSize   = 4
	vnetCsumStart = 6
)

// Slot is one frame of a batch, and how it leaves.
type Slot struct {
	fdb.Frame
	Truncated bool

	vnet               []byte
	untagged           fdb.PortSet
	tagLen, plainParts int

	plain      [2]unix.Iovec // header, frame
	tagged     [4]unix.Iovec // header, addresses, tag, rest
	taggedVnet [vnetLen]byte
	tag        [fdb.TagLen]byte

	buffer unix.Iovec
	aux    struct {
		header unix.Cmsghdr
		data   unix.TpacketAuxdata
	}
}

// Batch is the frames of one read, on their way to their egress ports.
type Batch struct {
	memory   []byte
	n, bytes int
	slots    [BatchSize]Slot
	in       [BatchSize]mmsghdr

	egress fdb.PortSet
	queues [fdb.MaxPorts]uint64 // for each port, the slots that it gets
}

var (
	batches sync.Pool
	noVnet  [vnetLen]byte
)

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
		b.in[i].Iov, b.in[i].Control = &s.buffer, (*byte)(unsafe.Pointer(&s.aux))
		b.in[i].SetIovlen(1)
		b.in[i].SetControllen(int(unsafe.Sizeof(s.aux)))
	}
	return b
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	return v
}

func (b *Batch) receive(fd uintptr, vnet bool) (errno unix.Errno) {
	b.n, errno = mmsg(unix.SYS_RECVMMSG, fd, b.in[:])
	b.bytes = 0
	for i := range b.n {
		s, in := &b.slots[i], &b.in[i]
		b.bytes += int(in.length)
		s.Frame = fdb.Frame{Data: b.memory[i*slotSize:][:in.length]}
		s.vnet, s.Truncated = noVnet[:], in.Flags&unix.MSG_TRUNC != 0
		if vnet {
			s.vnet, s.Data = s.Data[:vnetLen], s.Data[vnetLen:]
			s.vnet[0] &= vnetNeedsCsum // "checksum verified" means nothing on the way out
			s.Segmented = s.vnet[1] != unix.VIRTIO_NET_HDR_GSO_NONE
			s.SegmentSize = int(binary.NativeEndian.Uint16(s.vnet[vnetGSOSize:]))
		}
		if aux := &s.aux.data; aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
			s.Tag = fdb.Tag{TPID: aux.Vlan_tpid, TCI: aux.Vlan_tci}
		}
		in.SetControllen(int(unsafe.Sizeof(s.aux)))
	}
	return errno
}

// Slots returns the frames that were read.
func (b *Batch) Slots() []Slot { return b.slots[:b.n] }

// Segments estimates how many packets the frame stands for.
func (s *Slot) Segments() uint64 {
	size := s.SegmentSize
	if !s.Segmented || size == 0 {
		return 1
	}
	const udpHeader = 8
	payload := len(s.Data) - int(binary.NativeEndian.Uint16(s.vnet[vnetCsumStart:])) - udpHeader
	return uint64(max(1, (payload+size-1)/size))
}

// Queue marks slot i for the ports of a verdict.
func (b *Batch) Queue(i int, v *fdb.Verdict) {
	if v.Ports.Empty() {
		return
	}
	s := &b.slots[i]
	s.untagged, s.tagLen = v.Untagged, v.Tag.Len()
	s.plain, s.plainParts = [2]unix.Iovec{iovec(s.vnet), iovec(s.Data)}, 2
	if cap(s.vnet) > vnetLen { // they lie together, as they were received
		s.plain[0], s.plainParts = iovec(s.vnet[:vnetLen+len(s.Data)]), 1
	}
	if s.tagLen != 0 {
		s.taggedVnet = [vnetLen]byte(s.vnet)
		for _, at := range [...]int{vnetHdrLen, vnetCsumStart} { // they count from the frame's start
			if offset := binary.NativeEndian.Uint16(s.vnet[at:]); offset != 0 {
				binary.NativeEndian.PutUint16(s.taggedVnet[at:], offset+fdb.TagLen)
			}
		}
		binary.BigEndian.PutUint32(s.tag[:], uint32(v.Tag.TPID)<<16|uint32(v.Tag.TCI))
		s.tagged = [4]unix.Iovec{iovec(s.taggedVnet[:]), iovec(s.Data[:12]), iovec(s.tag[:]), iovec(s.Data[12:])}
	}
	b.egress = b.egress.Or(v.Ports)
	for port := range v.Ports.All {
		b.queues[port] |= 1 << i
	}
}
