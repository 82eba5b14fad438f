package bpf

import (
	"unsafe"

	"github.com/cilium/ebpf"

	"snoopd/fdb"
)

// PutGroups implements fdb.Mirror.
func (d *Datapath) PutGroups(rows []fdb.Row) (int, error) {
	defer d.invalidateMulticastVerdicts()

	groups := d.groups[rows[0].Key.Family]
	batch := &d.batch
	batch.fill(rows...)

	// With the lock flag, the kernel updates an entry in place. See struct group_entry in types.h.
	if len(rows) == 1 {
		if err := groups.Update(batch.firstKey(), unsafe.Pointer(&batch.entries[0]), ebpf.UpdateLock); err != nil {
			return 0, err
		}
		return 1, nil
	}

	inPlace := &ebpf.BatchOptions{ElemFlags: uint64(ebpf.UpdateLock)}
	if len(batch.keys6) > 0 {
		return groups.BatchUpdate(batch.keys6, batch.entries, inPlace)
	}
	return groups.BatchUpdate(batch.keys4, batch.entries, inPlace)
}

// DeleteGroup implements fdb.Mirror.
func (d *Datapath) DeleteGroup(key fdb.GroupKey) error {
	defer d.invalidateMulticastVerdicts()

	d.batch.fill(fdb.Row{Key: key})
	return ignoreMissing(d.groups[key.Family].Delete(d.batch.firstKey()))
}

// groupBatch is rows of one family in the kernel's layout. Its memory is reused for each update.
type groupBatch struct {
	keys4   []kernelKey4
	keys6   []kernelKey6
	entries []kernelGroupEntry
}

func (b *groupBatch) fill(rows ...fdb.Row) {
	b.keys4 = b.keys4[:0]
	b.keys6 = b.keys6[:0]
	b.entries = b.entries[:0]

	for i := range rows {
		b.addKey(&rows[i].Key)

		entry := &rows[i].Entry
		b.entries = append(b.entries, kernelGroupEntry{
			HasSources: uint32(flag(entry.HasSources)),
			Ports:      entry.Ports,
			Blocked:    entry.Blocked,
		})
	}
}

func (b *groupBatch) addKey(key *fdb.GroupKey) {
	key6 := kernelKey6{
		Vlan:      key.VLAN,
		HasSource: uint16(flag(key.HasSource)),
		Group:     addressWords(key.Group),
		Source:    addressWords(key.Source),
	}
	if key.Family == fdb.IPv6 {
		b.keys6 = append(b.keys6, key6)
		return
	}

	b.keys4 = append(b.keys4, kernelKey4{
		Vlan:      key6.Vlan,
		HasSource: key6.HasSource,
		Group:     key6.Group[0],
		Source:    key6.Source[0],
	})
}

func (b *groupBatch) firstKey() unsafe.Pointer {
	if len(b.keys6) > 0 {
		return unsafe.Pointer(&b.keys6[0])
	}
	return unsafe.Pointer(&b.keys4[0])
}

// groupKey returns a stream's key as package fdb has it.
func (k kernelStreamKey) groupKey() fdb.GroupKey {
	return fdb.GroupKey{
		Group:     addressBytes(k.Key.Group),
		Source:    addressBytes(k.Key.Source),
		VLAN:      k.Key.Vlan,
		Family:    fdb.Family(k.Family),
		HasSource: true,
	}
}

// addressWords returns an address as the programs hold it: the same bytes, in words.
func addressWords(address [16]byte) (words [4]uint32) {
	*(*[16]byte)(unsafe.Pointer(&words)) = address
	return words
}

func addressBytes(words [4]uint32) [16]byte { return *(*[16]byte)(unsafe.Pointer(&words)) }
