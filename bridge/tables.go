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

// Groups gives use the memberships a page at a time, in no order, with their
// hosts if asked. use must not keep the page. Joins are served in between.
func (s *Switch) Groups(hosts bool, use func([]snoop.Membership) error) error {
	return s.loop.Groups(hosts, use)
}

// Why says for every port whether it gets a stream, and why. Without a source,
// a port counts as getting the stream if it gets the group from any source.
func (s *Switch) Why(q Question) ([]Answer, error) {
	if err := CheckStream(q.VLAN, q.Group, q.Source); err != nil {
		return nil, err
	}
	rows, err := s.loop.Why(loop.Question(q))
	if err != nil {
		return nil, err
	}
	answers := make([]Answer, len(rows))
	refusals := s.ports.Refusals()
	for i, row := range rows {
		answers[i] = Answer(row)
		if refusal := refusals[row.Port]; refusal != "" {
			answers[i].Reason += ": " + refusal
		}
	}
	return answers, nil
}

// AddStatic adds a static membership beside those of the configuration. It
// lasts through reloads, and through restarts of a hitless switch.
func (s *Switch) AddStatic(g StaticGroup) error { return s.editStatic(static.Add, g) }

// RemoveStatic removes what AddStatic added: the given sources, or without any the whole entry.
func (s *Switch) RemoveStatic(g StaticGroup) error { return s.editStatic(static.Remove, g) }

// editStatic cannot succeed after the last save.
func (s *Switch) editStatic(edit static.Edit, g StaticGroup) error {
	return s.life.during(func() error { return s.loop.EditStatic(edit, static.Group(g)) })
}

// FlushGroups forgets learned memberships and returns how many. Their ports are
// asked again, and flooded until the answers are in.
func (s *Switch) FlushGroups(scope Scope) (n int, err error) { return s.loop.Flush(loop.Scope(scope)) }

func namesByID(ports []loop.Port) (names [fdb.MaxPorts]string) {
	for _, p := range ports {
		names[p.ID] = p.Config.Name
	}
	return names
}

// MACs returns the learned stations, sorted.
func (s *Switch) MACs() ([]MAC, error) {
	ports, err := s.loop.Ports()
	if err != nil {
		return nil, err
	}
	names, macs := namesByID(ports), []MAC{}
	err = s.sweepStations(func(st fdb.Station) bool {
		address := net.HardwareAddr(st.Key.MAC()).String()
		macs = append(macs, MAC{VLAN: st.Key.VLAN(), MAC: address, Port: names[st.Port], Age: int(st.Age / time.Second)})
		return false
	})
	slices.SortFunc(macs, func(a, b MAC) int { return cmp.Or(cmp.Compare(a.VLAN, b.VLAN), cmp.Compare(a.MAC, b.MAC)) })
	return macs, err
}

// FlushMACs forgets learned stations and returns how many.
func (s *Switch) FlushMACs(scope Scope) (n int, err error) {
	match, err := s.loop.Resolve(loop.Scope(scope))
	if err != nil {
		return 0, err
	}
	err = s.sweepStations(func(st fdb.Station) bool {
		remove := match(snoop.Port(st.Port), st.Key.VLAN())
		if remove {
			n++
		}
		return remove
	})
	return n, err
}

func (s *Switch) sweepStations(visit func(fdb.Station) (remove bool)) error {
	return s.life.during(func() error { return s.stations.sweep(visit) })
}
