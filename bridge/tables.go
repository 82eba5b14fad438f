package bridge

import (
	"cmp"
	"net"
	"slices"
	"time"

	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/static"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Groups calls use with the memberships, a page at a time and in no order, and with their hosts
// if hosts is set. use must not keep the page. The switch serves joins between two pages.
func (s *Switch) Groups(hosts bool, use func([]snoop.Membership) error) error {
	return s.role.groups(hosts, use)
}

// AddStatic adds a static membership beside those of the configuration. It
// lasts through reloads, and through restarts of a hitless switch.
func (s *Switch) AddStatic(g StaticGroup) error { return s.editStatic(static.Add, g) }

// RemoveStatic removes what AddStatic added: the given sources or, if none is given, the whole entry.
func (s *Switch) RemoveStatic(g StaticGroup) error { return s.editStatic(static.Remove, g) }

// editStatic keeps the switch from closing meanwhile, so that no edit succeeds after the last save.
func (s *Switch) editStatic(edit static.Edit, g StaticGroup) error {
	return s.life.during(func() error {
		if err := s.role.checkChange(); err != nil {
			return err
		}
		if err := s.loop.EditStatic(edit, static.Group(g)); err != nil {
			return err
		}

		s.events.Warn(s.role.refresh())
		return nil
	})
}

// FlushGroups forgets learned memberships and returns how many. Their ports are
// queried, and flooded until the hosts have had time to answer.
func (s *Switch) FlushGroups(scope Scope) (n int, err error) {
	if err := s.role.checkChange(); err != nil {
		return 0, err
	}
	return s.loop.Flush(loop.Scope(scope))
}

// MACs returns the learned stations, sorted. On a Linux bridge they are the bridge's.
func (s *Switch) MACs() ([]MAC, error) {
	macs := []MAC{}
	err := s.sweepMACs(func(mac MAC) (remove bool) {
		macs = append(macs, mac)
		return false
	})

	slices.SortFunc(macs, func(a, b MAC) int {
		return cmp.Or(cmp.Compare(a.VLAN, b.VLAN), cmp.Compare(a.MAC, b.MAC))
	})
	return macs, err
}

// FlushMACs forgets learned stations and returns how many.
func (s *Switch) FlushMACs(scope Scope) (n int, err error) {
	if err := cmp.Or(s.role.checkChange(), s.loop.CheckScope(loop.Scope(scope))); err != nil {
		return 0, err
	}

	err = s.sweepMACs(func(mac MAC) (remove bool) {
		portMatches := scope.Port == "" || scope.Port == mac.Port
		vlanMatches := scope.VLAN == nil || *scope.VLAN == mac.VLAN
		if !portMatches || !vlanMatches {
			return false
		}

		n++
		return true
	})
	return n, err
}

// sweepMACs shows visit each station of the switch's MAC table, or of the Linux bridge's.
func (s *Switch) sweepMACs(visit func(MAC) (remove bool)) error {
	return s.life.during(func() error { return s.role.sweepMACs(visit) })
}

func macView(port string, vlan uint16, mac net.HardwareAddr, age time.Duration) MAC {
	return MAC{VLAN: vlan, MAC: mac.String(), Port: port, Age: int(age / time.Second)}
}

func namesByID(ports []loop.Port) (names [fdb.MaxPorts]string) {
	for _, p := range ports {
		names[p.ID] = p.Config.Name
	}
	return names
}

// portsNamed returns the set of the ports that these names or patterns select.
func portsNamed(ports []loop.Port, patterns ...string) (set fdb.PortSet) {
	for _, p := range ports {
		set = set.With(p.ID, matchesAny(patterns, p.Config.Name))
	}
	return set
}

func matchesAny(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return Matches(pattern, name) })
}
