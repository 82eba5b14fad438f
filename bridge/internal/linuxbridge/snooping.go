package linuxbridge

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// Handover is what a switch has learned on a bridge, which the bridge has not.
type Handover struct {
	Groups  []GroupEntry
	Routers []int // by index
}

// ResumeSnooping takes care that the bridge has heard no report meanwhile, and may prune at once.
func ResumeSnooping(index int, learned Handover) error {
	b, err := Observe(index)
	if err != nil || b.Index == 0 || b.Snooping {
		return err
	}
	if b.querier { // a querier that starts floods until the hosts have answered
		err = errors.Join(setBridge(b.Index, unix.IFLA_BR_MCAST_QUERIER, 0), setBridge(b.Index, unix.IFLA_BR_MCAST_QUERIER, 1))
	}
	table, _ := readMDB(b.Index) // without it the bridge has to learn its routers again
	return errors.Join(err, b.flooding(table, func() ([]int, error) {
		if err := setBridge(b.Index, unix.IFLA_BR_MCAST_SNOOPING, 1); err != nil {
			return nil, err
		}
		return learned.handTo(b.Index)
	}))
}

// handTo gives the memberships to a bridge that has a querier, and returns the router ports that it needs.
func (q Handover) handTo(bridge int) (routers []int, _ error) {
	b, err := Observe(bridge)
	if err != nil || !b.querier && !b.otherQuerier {
		return nil, err
	}
	for _, e := range q.Groups[:min(len(q.Groups), b.tableSize/2)] { // a full table would turn its snooping off
		_ = addToMDB(bridge, e) // it may have the entry, or lack the port by now
	}
	return q.Routers, nil
}

// flooding runs f while every port is a router port, so that the bridge floods whatever its table
// says. The ports that f returns stay so for one querier interval, as if a router had been heard.
func (b Bridge) flooding(table mdb, f func() (routers []int, err error)) error {
	marked := map[int]RouterSetting{}
	for index, m := range b.Members {
		mark := routerForNow
		if m.Router == RouterNever || index == b.Index {
			mark = RouterAlways
		}
		if m.Router < RouterAlways && !table.routers[index] && b.setRouter(index, mark) == nil { // else it has left
			marked[index] = mark
		}
	}
	routers, err := f()
	for index, mark := range marked {
		if mark != routerForNow || !slices.Contains(routers, index) {
			_ = b.setRouter(index, b.Members[index].Router) // it may have left
		}
	}
	return err
}

// StopSnooping turns the bridge's own snooping off, and returns its permanent entries. It calls before first.
func (b Bridge) StopSnooping(before func() error) ([]GroupEntry, error) {
	table, err := readMDB(b.Index)
	switch {
	case err != nil:
	case b.Snooping:
		err = before()
		if err == nil {
			err = setBridge(b.Index, unix.IFLA_BR_MCAST_SNOOPING, 0)
		}
	case len(table.permanent) == 0: // after a kill; older kernels list nothing while snooping is off
		err = b.flooding(table, func() (_ []int, err error) {
			on := setBridge(b.Index, unix.IFLA_BR_MCAST_SNOOPING, 1)
			table, err = readMDB(b.Index)
			return nil, errors.Join(on, err, setBridge(b.Index, unix.IFLA_BR_MCAST_SNOOPING, 0))
		})
	}
	return table.permanent, err
}
