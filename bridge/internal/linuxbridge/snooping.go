package linuxbridge

import (
	"errors"

	"golang.org/x/sys/unix"
)

// ResumeSnooping turns a bridge's own snooping on. The bridge has heard no report
// while that was off, so it must not begin to filter before the hosts have been queried.
func ResumeSnooping(index int) error {
	b, err := Observe(index)
	if err != nil || b.Index == 0 {
		return err
	}
	before, err := ReadMulticast(index)
	if err != nil || before.Global.On {
		return err
	}

	// A querier that starts floods until the hosts have answered.
	if before.Global.queries {
		err := errors.Join(setOption(index, unix.IFLA_BR_MCAST_QUERIER, off), setOption(index, unix.IFLA_BR_MCAST_QUERIER, on))
		if err != nil {
			return err
		}
	}

	// The bridge may remember another querier, which shows only once its snooping is on. Router ports get every stream.
	marked := b.markAllRouters()
	if err := setOption(index, unix.IFLA_BR_MCAST_SNOOPING, on); err != nil {
		return err
	}

	after, err := ReadMulticast(index)
	if err != nil || after.Global.hearsQuerier() {
		return err // the marks end by themselves, by when that querier has queried
	}
	for _, member := range marked {
		_ = setRouter(member, RouterAuto) // the member may have left
	}
	return nil
}

func (b Bridge) markAllRouters() (marked []int) {
	for index, m := range b.Members {
		if index != b.Index && m.Router == RouterAuto && MarkRouter(index, 0) == nil {
			marked = append(marked, index)
		}
	}
	return marked
}

func (s Snooping) hearsQuerier() bool {
	for _, q := range s.Queriers {
		if q.Exists && !q.Own {
			return true
		}
	}
	return false
}
