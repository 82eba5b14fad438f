package fdb

const (
	maxStaged   = 256
	retryBudget = 256
)

// Row is an entry on its way to the mirror.
type Row struct {
	Key   GroupKey
	Entry Entry
	port  int // whose change it is
}

// stage passes a row to the mirror. A row that stands alone, because its group
// has no sources, may wait for others to share its system call.
func (t *Table) stage(row Row, standsAlone bool) {
	if t.mirror == nil {
		return
	}
	gone := row.Entry == Entry{}
	if gone || !standsAlone || len(t.staged) == maxStaged || len(t.staged) > 0 && t.staged[0].Key.Family != row.Key.Family {
		t.Flush()
	}
	if gone {
		t.settle(row, t.mirror.DeleteGroup(row.Key))
		return
	}
	t.staged = append(t.staged, row)
	if !standsAlone {
		t.Flush()
	}
}

// Flush completes the updates in the mirror.
func (t *Table) Flush() {
	for rows := t.staged; len(rows) > 0; {
		n, err := t.mirror.PutGroups(rows)
		for i := 0; i < n && len(t.unsynced) > 0; i++ {
			t.settle(rows[i], nil)
		}
		rows = rows[n:]
		if len(rows) > 0 {
			t.settle(rows[0], err)
			rows = rows[1:]
		}
	}
	t.staged = t.staged[:0]
}

// settle takes the mirror's answer. If it had no room, the ports concerned get
// the whole VLAN's multicast: more, never less.
func (t *Table) settle(row Row, err error) {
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

// Retry offers the mirror some of the entries that it refused, and ends the
// flooding once it has them all. It reports whether calling again at once would help.
func (t *Table) Retry() (again bool) {
	t.Flush()
	tried := 0
	for key := range t.unsynced {
		var err error
		if n := t.groups.get(key); n != nil {
			_, err = t.mirror.PutGroups([]Row{{Key: key, Entry: n.value.entry()}})
		} else {
			err = t.mirror.DeleteGroup(key)
		}
		if err != nil {
			return false
		}
		delete(t.unsynced, key)
		tried++
		if tried == retryBudget {
			return true
		}
	}
	for vlan := range t.overflow {
		delete(t.overflow, vlan)
		t.publishVLAN(vlan)
	}
	return false
}

// Overflowed reports whether a port is flooded because the mirror is full.
func (t *Table) Overflowed(vlan uint16, family Family, port int) bool {
	return t.overflow[vlan][family].Has(port)
}
