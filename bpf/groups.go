package bpf

import (
	"errors"
	"unsafe"

	"github.com/cilium/ebpf"

	"snoopd/fdb"
)

// groupBatch is the arguments of an update, kept for the next.
type groupBatch struct {
	keys4   []kernelKey4
	keys6   []kernelKey6
	entries []kernelEntry
}

func (b *groupBatch) set(rows ...fdb.Row) {
	b.keys4, b.keys6, b.entries = b.keys4[:0], b.keys6[:0], b.entries[:0]
	for i := range rows {
		key, e := &rows[i].Key, &rows[i].Entry
		k := kernelKey6{Vlan: key.VLAN, HasSource: uint16(flag(key.HasSource)), Group: words(key.Group), Source: words(key.Source)}
		if key.Family == fdb.IPv6 {
			b.keys6 = append(b.keys6, k)
		} else {
			b.keys4 = append(b.keys4, kernelKey4{Vlan: k.Vlan, HasSource: k.HasSource, Group: k.Group[0], Source: k.Source[0]})
		}
		b.entries = append(b.entries, kernelEntry{HasSources: uint32(flag(e.HasSources)), Ports: e.Ports, Blocked: e.Blocked})
	}
}

func (b *groupBatch) firstKey() unsafe.Pointer {
	if len(b.keys6) > 0 {
		return unsafe.Pointer(&b.keys6[0])
	}
	return unsafe.Pointer(&b.keys4[0])
}

// PutGroups implements fdb.Mirror.
func (d *Datapath) PutGroups(rows []fdb.Row) (int, error) {
	defer d.groupsChanged()
	b, groups := &d.batch, d.groups[rows[0].Key.Family]
	b.set(rows...)
	inPlace := &ebpf.BatchOptions{ElemFlags: uint64(ebpf.UpdateLock)}
	switch {
	case len(rows) == 1:
		if err := groups.Update(b.firstKey(), unsafe.Pointer(&b.entries[0]), ebpf.UpdateLock); err != nil {
			return 0, err
		}
		return 1, nil
	case len(b.keys6) > 0:
		return groups.BatchUpdate(b.keys6, b.entries, inPlace)
	}
	return groups.BatchUpdate(b.keys4, b.entries, inPlace)
}

// DeleteGroup implements fdb.Mirror.
func (d *Datapath) DeleteGroup(key fdb.GroupKey) error {
	defer d.groupsChanged()
	d.batch.set(fdb.Row{Key: key})
	if err := d.groups[key.Family].Delete(d.batch.firstKey()); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

func words(addr [16]byte) (w [4]uint32) {
	*(*[16]byte)(unsafe.Pointer(&w)) = addr
	return w
}

func addrBytes(w [4]uint32) [16]byte { return *(*[16]byte)(unsafe.Pointer(&w)) }
