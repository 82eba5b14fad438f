package fdb

const (
	// maxStaged is the most rows in one write to the mirror.
	maxStaged = 256
	// retryBudget is the most entries that one call of Retry writes.
	retryBudget = 256
)

// Mirror is a copy of the tables elsewhere, such as in the kernel. Changes
// reach it in an order that is safe to forward from throughout.
type Mirror interface {
	SetSettings(*Settings)
	SetVLAN(id uint16, v *VLAN)
	// PutGroups takes rows of one family, and returns how many it stored before an error.
	PutGroups([]Row) (int, error)
	DeleteGroup(GroupKey) error
}

// Row is a group entry that is to be written to the mirror.
type Row struct {
	Key   GroupKey
	Entry Entry
	port  int // the port whose filter changed
}

// stage passes a row to the mirror. If the row's group has no sources, its order
// among other rows does not matter, and it may wait to share a system call with them.
func (t *Table) stage(row Row, mayWait bool) {
	if t.mirror == nil {
		return
	}

	if row.Entry == (Entry{}) {
		t.Flush()
		t.recordWrite(row, t.mirror.DeleteGroup(row.Key))
		return
	}

	if !mayWait || !t.fitsBatch(row) {
		t.Flush()
	}
	t.staged = append(t.staged, row)
	if !mayWait {
		t.Flush()
	}
}

// fitsBatch reports whether a row can be written in one call with the staged rows.
func (t *Table) fitsBatch(row Row) bool {
	if len(t.staged) == 0 {
		return true
	}
	return len(t.staged) < maxStaged && t.staged[0].Key.Family == row.Key.Family
}

// Flush completes the updates in the mirror.
func (t *Table) Flush() {
	rows := t.staged
	for len(rows) > 0 {
		stored, err := t.mirror.PutGroups(rows)
		for i := 0; i < stored && len(t.unsynced) > 0; i++ {
			t.recordWrite(rows[i], nil)
		}
		if stored == len(rows) {
			break
		}

		t.recordWrite(rows[stored], err)
		rows = rows[stored+1:]
	}

	t.staged = t.staged[:0]
}

// recordWrite takes the result of writing a row to the mirror. If the mirror had no room,
// the row's ports get all of the VLAN's multicast, so that they lose no stream.
func (t *Table) recordWrite(row Row, err error) {
	key := row.Key
	if err == nil {
		delete(t.unsynced, key)
		return
	}

	t.overflows++
	t.unsynced[key] = struct{}{}

	flooded := t.overflow[key.VLAN]
	flooded[key.Family] = flooded[key.Family].Or(row.Entry.Ports).With(row.port, true)
	t.overflow[key.VLAN] = flooded
	t.publishVLAN(key.VLAN)
}

// Retry offers the mirror some of the entries that it refused, and ends the flooding once
// the mirror has them all. It reports whether calling again at once would help.
func (t *Table) Retry() (again bool) {
	t.Flush()

	written := 0
	for key := range t.unsynced {
		if err := t.rewrite(key); err != nil {
			return false
		}
		delete(t.unsynced, key)

		written++
		if written == retryBudget {
			return true
		}
	}

	for vlan := range t.overflow {
		delete(t.overflow, vlan)
		t.publishVLAN(vlan)
	}
	return false
}

// rewrite makes one entry of the mirror the same as the table's.
func (t *Table) rewrite(key GroupKey) error {
	n := t.groups.get(key)
	if n == nil {
		return t.mirror.DeleteGroup(key)
	}

	_, err := t.mirror.PutGroups([]Row{{Key: key, Entry: n.value.entry()}})
	return err
}

// Overflowed reports whether a port is flooded because the mirror is full.
func (t *Table) Overflowed(vlan uint16, family Family, port int) bool {
	return t.overflow[vlan][family].Has(port)
}
