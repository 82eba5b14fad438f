package bridge

import (
	"errors"

	"snoopd/snoop"
)

// maxBequest bounds the memberships that a bridge is given. By default its table has room for fewer.
const maxBequest = 65536

// bequeath has the bridge told what was learned while its own snooping was off.
func (s *Switch) bequeath() {
	var groups []snoop.Membership
	_ = s.loop.Groups(false, func(page []snoop.Membership) error { // what is missing, the bridge learns anew
		groups = append(groups, page...)
		if len(groups) >= maxBequest {
			return errors.New("that is enough")
		}
		return nil
	})
	st, _ := s.loop.Status()
	s.ports.Bequeath(groups, st.Routers)
}
