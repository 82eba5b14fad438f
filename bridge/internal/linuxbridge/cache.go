package linuxbridge

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"time"

	"golang.org/x/sys/unix"
)

// maxSingleReads is how many members are read one by one. Listing them all is quicker than more.
const maxSingleReads = 16

// Cache spares reading again what has not changed of a bridge. The zero Cache is empty.
type Cache struct {
	bridge    Bridge
	settings  Bridge      // as readSettings last gave them
	revisions map[int]int // of the bridge device and the members, as they were read
	chips     chipFinder
}

// Observe returns the bridge with this index, or the zero Bridge if it has gone.
// revisions has the netdev.Link.Revision of the bridge device and of each member, by index.
func (c *Cache) Observe(index int, revisions map[int]int) (Bridge, error) {
	if c.bridge.Index == index && maps.Equal(revisions, c.revisions) {
		return c.bridge, nil
	}

	err := c.update(index, revisions)
	if err != nil {
		*c = Cache{}
	}
	if err != nil && !errors.Is(err, unix.ENODEV) {
		return Bridge{}, fmt.Errorf("read the bridge's settings: %w", err)
	}

	c.chips.mark(time.Now(), c.bridge.Members, hasOffloadedStations)
	return c.bridge, nil
}

// Observe reads the whole bridge with this index.
func Observe(index int) (Bridge, error) { return new(Cache).Observe(index, nil) }

func (c *Cache) update(index int, revisions map[int]int) error {
	settings, err := readSettings(index)
	if err != nil {
		return err
	}
	b := settings
	b.Members = maps.Clone(settings.Members)

	var changed []int
	for member, revision := range revisions {
		old, isKnown := c.bridge.Members[member]
		switch {
		case member == index:
		case isKnown && revision == c.revisions[member]:
			b.Members[member] = old
		default:
			changed = append(changed, member)
		}
	}

	if len(changed) > maxSingleReads || !reflect.DeepEqual(settings, c.settings) {
		err = b.readAllMembers()
	} else {
		err = b.readSomeMembers(changed)
	}

	c.bridge = b
	c.settings = settings
	c.revisions = revisions
	return err
}

// Drifted reports whether the bridge has changed without an event, as when a capture makes it promiscuous.
// The next Observe then reads it again.
func (c *Cache) Drifted() bool {
	if c.bridge.Index == 0 {
		return false
	}

	settings, _ := readSettings(c.bridge.Index) // after an error they differ
	isSilent := settings.usesMST                // whose changes of state are not all announced
	if reflect.DeepEqual(settings, c.settings) && !isSilent && !c.chips.isDue(time.Now()) {
		return false
	}

	c.revisions = nil
	return true
}
