package bridge

import (
	"errors"

	"snoopd/snoop"
)

// maxHandover bounds the memberships that a Linux bridge is given. By default its table has room for fewer.
const maxHandover = 65536

// errHandoverFull ends the listing of the memberships.
var errHandoverFull = errors.New("the handover is full")

// prepareHandover collects what was learned while the Linux bridge's own snooping was off.
// The bridge is given that when it is put back, and learns anew whatever is missing.
func (s *Switch) prepareHandover() {
	var groups []snoop.Membership
	_ = s.loop.Groups(false, func(page []snoop.Membership) error {
		groups = append(groups, page...)
		if len(groups) >= maxHandover {
			return errHandoverFull
		}
		return nil
	})

	st, _ := s.loop.Status()
	s.ports.SetHandover(groups, st.Routers)
}
