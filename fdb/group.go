package fdb

import (
	"net/netip"
	"slices"
	"sync/atomic"
)

// Entry is a row of the group table. A stream goes to
//
//	(*,G).Ports - (S,G).Blocked + (S,G).Ports
//
// so an any-source join changes one entry, however many sources the group has.
type Entry struct {
	Ports      PortSet
	Blocked    PortSet // only in an (S,G) entry
	HasSources bool    // only in a (*,G) entry: the group has (S,G) entries
}

// groupState is an Entry in the form that is read without a lock.
type groupState struct {
	ports, blocked atomic.Pointer[sharedSet]
	sources        atomic.Int32  // in a (*,G) entry: how many (S,G) entries the group has
	version        atomic.Uint32 // in a (*,G) entry: counts the steps of the group's updates
}

type groupNode = node[GroupKey, groupState]

func (g *groupState) entry() Entry {
	return Entry{
		Ports:      g.ports.Load().get(),
		Blocked:    g.blocked.Load().get(),
		HasSources: g.sources.Load() > 0,
	}
}

// Filter is what a port wants of a group: only Sources, or with Exclude all but
// Sources. Sources must be sorted.
type Filter struct {
	Exclude bool
	Sources []netip.Addr
}

// Update moves a port's filter for a group from old to next. It enters the port under its new
// sources, then changes its mode, then removes it from its old sources, so that a source that both
// filters want is never interrupted. Flush must follow, after any number of updates.
func (t *Table) Update(vlan uint16, group netip.Addr, port int, old, next Filter) {
	starKey := KeyOf(vlan, group, netip.Addr{})
	star := t.findOrAdd(starKey)

	// markSources adds the port to, or removes it from, the (S,G) entries that filter needs and other does not.
	markSources := func(filter, other Filter, in bool) {
		for _, source := range filter.Sources {
			_, inBoth := slices.BinarySearchFunc(other.Sources, source, netip.Addr.Compare)
			if !inBoth || filter.Exclude != other.Exclude {
				t.markSource(star, KeyOf(vlan, group, source), port, filter.Exclude, in)
			}
		}
	}

	// mirrorStar passes the (*,G) entry to the mirror, if the last step changed it.
	mirrored := star.value.entry()
	mirrorStar := func() {
		entry := star.value.entry()
		if entry == mirrored {
			return
		}
		mayWait := !mirrored.HasSources && !entry.HasSources
		t.stage(Row{Key: starKey, Entry: entry, port: port}, mayWait)
		mirrored = entry
	}

	markSources(next, old, true)
	mirrorStar()

	t.setPort(&star.value.ports, port, next.Exclude)
	star.value.version.Add(1)
	mirrorStar()

	markSources(old, next, false)
	mirrorStar()

	t.removeIfEmpty(star)
}

// markSource adds a port to, or removes it from, the Ports or the Blocked of an (S,G) entry.
// star is the (*,G) entry of the same group.
func (t *Table) markSource(star *groupNode, key GroupKey, port int, blocked, in bool) {
	n := t.findOrAdd(key)
	if n.value.entry() == (Entry{}) {
		star.value.sources.Add(1)
	}

	set := &n.value.ports
	if blocked {
		set = &n.value.blocked
	}
	t.setPort(set, port, in)
	t.stage(Row{Key: key, Entry: n.value.entry(), port: port}, false)

	if t.removeIfEmpty(n) {
		star.value.sources.Add(-1)
	}
	star.value.version.Add(1)
}

func (t *Table) findOrAdd(key GroupKey) *groupNode {
	if n := t.groups.get(key); n != nil {
		return n
	}

	n := &groupNode{key: key}
	t.groups.insert(n)
	t.entries++
	return n
}

func (t *Table) removeIfEmpty(n *groupNode) (removed bool) {
	if n.value.entry() != (Entry{}) {
		return false
	}

	t.groups.remove(n)
	t.entries--
	return true
}

func (t *Table) setPort(set *atomic.Pointer[sharedSet], port int, in bool) {
	old := set.Load()
	if old.get().Has(port) != in {
		set.Store(t.sets.exchange(old, old.get().With(port, in)))
	}
}

// listeners returns the ports that want the stream of an (S,G) key, and whether
// anybody has joined the group.
func (t *Table) listeners(key *GroupKey) (ports PortSet, registered bool) {
	star := t.groups.get(key.anySource())
	if star == nil {
		return PortSet{}, false
	}

	// Each step of an update is safe to forward from, but a mixture of several steps
	// is not. So read again if the version has moved.
	for {
		version := star.value.version.Load()
		group := star.value.entry()

		var source Entry
		if group.HasSources {
			if n := t.groups.get(*key); n != nil {
				source = n.value.entry()
			}
		}

		if version == star.value.version.Load() {
			return group.Ports.AndNot(source.Blocked).Or(source.Ports), true
		}
	}
}
