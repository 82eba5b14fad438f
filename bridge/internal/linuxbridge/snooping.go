package linuxbridge

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// The values of a boolean bridge option.
const (
	off = 0
	on  = 1
)

// Handover is what snoopd learned on a bridge while the bridge's own snooping was off.
type Handover struct {
	Groups  []GroupEntry
	Routers []int // the indexes of the router ports
}

// PermanentEntries returns the entries that the operator added to the bridge's multicast table.
// Older kernels list nothing while the snooping is off, so an empty list is read again with the snooping on for a moment.
func (b Bridge) PermanentEntries() ([]GroupEntry, error) {
	table, err := b.readMDB()
	if err != nil {
		return nil, err
	}
	if b.Snooping || len(table.permanent) > 0 {
		return table.permanent, nil
	}

	flood := b.startFlooding(table)
	defer flood.stop(nil)

	onErr := b.setOption(unix.IFLA_BR_MCAST_SNOOPING, on)
	table, err = b.readMDB()
	return table.permanent, errors.Join(onErr, err, b.StopSnooping())
}

// StopSnooping turns the bridge's own snooping off, after which the bridge floods every group.
func (b Bridge) StopSnooping() error { return b.setOption(unix.IFLA_BR_MCAST_SNOOPING, off) }

// ResumeSnooping turns a bridge's own snooping on. The bridge has heard no report while that was off,
// and may prune at once. So it is made to flood until it has been given what snoopd learned.
func ResumeSnooping(index int, learned Handover) error {
	b, err := Observe(index)
	if err != nil || b.Index == 0 || b.Snooping {
		return err
	}

	var querierErr error
	if b.isQuerier { // a querier that starts floods until the hosts have answered
		querierErr = errors.Join(b.setOption(unix.IFLA_BR_MCAST_QUERIER, off), b.setOption(unix.IFLA_BR_MCAST_QUERIER, on))
	}

	table, _ := b.readMDB() // without the table, the bridge has to learn its routers again
	flood := b.startFlooding(table)
	routers, err := b.turnOnWith(learned)
	flood.stop(routers)

	return errors.Join(querierErr, err)
}

// turnOnWith turns the snooping on. If the bridge then has a querier, it adds the
// memberships to the MDB, and returns the router ports that the bridge needs.
func (b Bridge) turnOnWith(learned Handover) (routers []int, _ error) {
	if err := b.setOption(unix.IFLA_BR_MCAST_SNOOPING, on); err != nil {
		return nil, err
	}

	b, err := Observe(b.Index)
	if err != nil {
		return nil, err
	}
	if !b.isQuerier && !b.hearsQuerier {
		return nil, nil
	}

	room := b.mdbSize / 2 // a full table would turn the snooping off
	for _, e := range learned.Groups[:min(len(learned.Groups), room)] {
		_ = b.addToMDB(e) // the bridge may have the entry already, or may have lost the port
	}
	return learned.Routers, nil
}

// flooding is a bridge on which every port is a router port for the moment, so that it floods whatever its MDB says.
type flooding struct {
	bridge  Bridge
	changed map[int]RouterSetting // what was set, by index
}

func (b Bridge) startFlooding(table mdb) flooding {
	f := flooding{bridge: b, changed: map[int]RouterSetting{}}
	for index, m := range b.Members {
		if m.Router >= RouterAlways || table.routers[index] {
			continue
		}

		setting := routerTemporary
		if m.Router == RouterNever || index == b.Index {
			setting = RouterAlways
		}
		if b.setRouter(index, setting) == nil { // otherwise the member has left
			f.changed[index] = setting
		}
	}
	return f
}

// stop gives the ports their own settings back. The given ones stay router
// ports for one querier interval, as if a router had been heard on them.
func (f flooding) stop(routers []int) {
	for index, setting := range f.changed {
		if setting == routerTemporary && slices.Contains(routers, index) {
			continue
		}
		_ = f.bridge.setRouter(index, f.bridge.Members[index].Router) // the member may have left
	}
}
