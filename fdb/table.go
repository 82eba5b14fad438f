package fdb

import "sync/atomic"

const (
	// NumVLANs is the number of VLAN IDs.
	NumVLANs = 4096
	// MaxEntries is how many group entries of one family the kernel's mirror holds.
	MaxEntries = 524288

	groupBuckets = 1 << 18
	macBuckets   = 1 << 16

	// unlimitedMTU is the smallest MTU of a switch that has no active port.
	unlimitedMTU = 1 << 16
)

// Family indexes what is kept apart for IPv4 and IPv6.
type Family uint8

// The families.
const (
	IPv4 Family = iota
	IPv6
)

// Table is the forwarding state of a switch.
type Table struct {
	// Any goroutine that decides on a frame uses these fields.
	settings atomic.Pointer[Settings]
	vlans    [NumVLANs]atomic.Pointer[VLAN] // the configured VLANs, with the overflow's ports unfiltered
	groups   hash[GroupKey, groupState]
	macs     macTable
	storms   [MaxPorts]stormCounter

	// The fields below belong to the goroutine that changes the table.
	sets       sharedSets
	entries    int             // the size of groups
	configured map[uint16]VLAN // as given to SetVLAN

	mirror    Mirror
	staged    []Row                 // rows that wait for Flush
	unsynced  map[GroupKey]struct{} // entries that the mirror refused
	overflow  map[uint16][2]PortSet // by VLAN and Family, the ports that are flooded because of those entries
	overflows uint64
}

// New returns an empty table. mirror may be nil.
func New(mirror Mirror) *Table {
	t := &Table{
		sets:       sharedSets{},
		configured: map[uint16]VLAN{},
		mirror:     mirror,
		unsynced:   map[GroupKey]struct{}{},
		overflow:   map[uint16][2]PortSet{},
	}
	t.groups.init(groupBuckets)
	t.macs.hash.init(macBuckets)
	t.settings.Store(&Settings{})

	flood := &VLAN{}
	for id := range t.vlans {
		t.vlans[id].Store(flood)
	}
	return t
}

// Settings returns the current settings, which must not be changed.
func (t *Table) Settings() *Settings { return t.settings.Load() }

// SetSettings replaces the settings.
func (t *Table) SetSettings(s Settings) {
	s.minMTU = unlimitedMTU
	for port := range s.Active.All {
		s.minMTU = min(s.minMTU, s.Ports[port].MTU)
	}

	t.settings.Store(&s)
	if t.mirror != nil {
		t.mirror.SetSettings(&s)
	}
}

// VLAN returns what SetVLAN was last given.
func (t *Table) VLAN(id uint16) VLAN { return t.configured[id] }

// SetVLAN replaces a VLAN's entry.
func (t *Table) SetVLAN(id uint16, v VLAN) {
	t.Flush()
	t.configured[id] = v
	t.publishVLAN(id)
}

// publishVLAN gives a VLAN's entry to the readers and to the mirror, if it has changed.
func (t *Table) publishVLAN(id uint16) {
	vlan := t.configured[id]
	for family, flooded := range t.overflow[id] {
		vlan.Multicast[family].Filtered = vlan.Multicast[family].Filtered.AndNot(flooded)
	}
	if vlan == *t.vlans[id].Load() {
		return
	}

	t.vlans[id].Store(&vlan)
	if t.mirror != nil {
		t.mirror.SetVLAN(id, &vlan)
	}
}

// multicast returns the published settings of a key's VLAN and family. Each call is one atomic load.
func (t *Table) multicast(key *GroupKey) *Multicast {
	return &t.vlans[key.VLAN].Load().Multicast[key.Family]
}

// Stats describes the group table.
type Stats struct {
	Entries   int
	PortSets  int    // distinct port sets
	Unsynced  int    // entries that the mirror lacks
	Overflows uint64 // how often the mirror has refused an entry
}

// Stats returns the size of the group table.
func (t *Table) Stats() Stats {
	return Stats{
		Entries:   t.entries,
		PortSets:  len(t.sets),
		Unsynced:  len(t.unsynced),
		Overflows: t.overflows,
	}
}
