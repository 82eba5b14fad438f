// Package fdb holds a switch's forwarding tables, and makes the forwarding
// decision from them.
//
// One goroutine changes a Table. Any number may decide from it at the same
// time, without a lock.
package fdb

import "sync/atomic"

const (
	// NumVLANs is the number of VLAN IDs.
	NumVLANs = 4096
	// MaxEntries is how many group entries of one family the kernel's mirror holds.
	MaxEntries = 524288
)

// Family indexes what is kept apart for IPv4 and IPv6.
type Family uint8

// The families.
const (
	IPv4 Family = iota
	IPv6
)

// Settings is the part of the table that describes the switch.
type Settings struct {
	Active PortSet // ports that can send
	Ports  [MaxPorts]Port
	// VLANAware makes each VLAN's Members and Untagged count. Without it every
	// port carries every VLAN, and tags stay as they are.
	VLANAware bool
	// LinkLocal has bit n set if 01:80:c2:00:00:0n is forwarded. Bit 0 is implied.
	LinkLocal      uint16
	SnoopLinkScope bool
	// Isolated ports exchange nothing with each other. Hairpin ports get back what they send to a group.
	Isolated, Hairpin PortSet
	// Looped ports lead to each other outside the switch. Any frame between two counts against the StormLimit.
	Looped PortSet
	// AdmitsAll has, by Family, the ports whose joins no setting refuses. A mirror may act on their reports itself.
	AdmitsAll [2]PortSet

	minMTU int
}

// Port describes one port.
type Port struct {
	MTU  int
	VLAN uint16 // of its untagged frames; 0 for none
	// Epoch is stored with each MAC learned here. Changing it forgets them all at once.
	Epoch      uint16
	NoLearning bool
	StormLimit uint32 // frames a second that it may have flooded; 0 for any number
}

// Reach returns the ports that a frame from this one may leave by, whatever its VLAN.
func (s *Settings) Reach(from int) PortSet {
	ports := s.Active
	if !s.Hairpin.Has(from) {
		ports = ports.With(from, false)
	}
	if s.Isolated.Has(from) {
		ports = ports.AndNot(s.Isolated)
	}
	return ports
}

// MinMTU returns the smallest MTU of an active port.
func (s *Settings) MinMTU() int { return s.minMTU }

// VLAN is the part of the table for one VLAN. The zero VLAN floods.
type VLAN struct {
	Members, Untagged PortSet
	Multicast         [2]Multicast // by Family
	// Diverted are members of a Linux bridge whose frames with this tag go to a VLAN device, and not to the bridge.
	Diverted PortSet
}

// Multicast says how a VLAN treats one family's groups.
type Multicast struct {
	Filtered     PortSet // ports that get only what they joined
	Unregistered PortSet // ports that also get the groups nobody joined
	NoSnooping   bool    // control messages are data
	Routers      PortSet // what goes there is wanted, and no flood
}

// Mirror is a copy of the tables elsewhere, such as in the kernel. Changes
// reach it in an order that is safe to forward from throughout.
type Mirror interface {
	SetSettings(*Settings)
	SetVLAN(id uint16, v *VLAN)
	// PutGroups takes rows of one family, and returns how many it stored before an error.
	PutGroups([]Row) (int, error)
	DeleteGroup(GroupKey) error
}

// Table is the forwarding state of a switch.
type Table struct {
	settings atomic.Pointer[Settings]
	vlans    [NumVLANs]atomic.Pointer[VLAN] // as asked for, widened by overflow
	groups   hash[GroupKey, groupState]
	macs     macTable
	storms   [MaxPorts]storm

	sets    sharedSets
	entries int

	mirror    Mirror
	staged    []Row
	asked     map[uint16]VLAN
	unsynced  map[GroupKey]struct{} // entries that the mirror refused
	overflow  map[uint16][2]PortSet // ports flooded because of them
	overflows uint64
}

// New returns an empty table. mirror may be nil.
func New(mirror Mirror) *Table {
	t := &Table{
		sets: sharedSets{}, mirror: mirror,
		asked: map[uint16]VLAN{}, unsynced: map[GroupKey]struct{}{}, overflow: map[uint16][2]PortSet{},
	}
	t.groups.init(18)
	t.macs.hash.init(16)
	t.settings.Store(&Settings{})
	flood := &VLAN{}
	for i := range t.vlans {
		t.vlans[i].Store(flood)
	}
	return t
}

// Settings returns the current settings, which must not be changed.
func (t *Table) Settings() *Settings { return t.settings.Load() }

// SetSettings replaces the settings.
func (t *Table) SetSettings(s Settings) {
	s.minMTU = 1 << 16
	for port := range s.Active.All {
		s.minMTU = min(s.minMTU, s.Ports[port].MTU)
	}
	t.settings.Store(&s)
	if t.mirror != nil {
		t.mirror.SetSettings(&s)
	}
}

// VLAN returns what SetVLAN was last given.
func (t *Table) VLAN(id uint16) VLAN { return t.asked[id] }

// SetVLAN replaces a VLAN's entry.
func (t *Table) SetVLAN(id uint16, v VLAN) {
	t.Flush()
	t.asked[id] = v
	t.publishVLAN(id)
}

func (t *Table) publishVLAN(id uint16) {
	v := t.asked[id]
	for family, ports := range t.overflow[id] {
		v.Multicast[family].Filtered = v.Multicast[family].Filtered.AndNot(ports)
	}
	if v == *t.vlans[id].Load() {
		return
	}
	t.vlans[id].Store(&v)
	if t.mirror != nil {
		t.mirror.SetVLAN(id, &v)
	}
}

// Stats describes the group table.
type Stats struct {
	Entries   int
	PortSets  int    // distinct ones
	Unsynced  int    // entries that the mirror lacks now
	Overflows uint64 // times that the mirror refused one
}

// Stats returns the size of the group table.
func (t *Table) Stats() Stats { return Stats{t.entries, len(t.sets), len(t.unsynced), t.overflows} }
