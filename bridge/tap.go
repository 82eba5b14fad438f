package bridge

import (
	"net/netip"
	"slices"
	"sync"

	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/record"
	"snoopd/fdb"
)

// tap shares the datapath's one capture of data frames, which takes all that any user wants.
type tap struct {
	mu    sync.Mutex
	from  datapath.Readout
	users []*tapUser
}

// tapUser is what one capture, or one look at a stream, wants of the tap.
type tapUser struct {
	ports       fdb.PortSet
	group       netip.Addr // not valid for all frames
	withControl bool
}

// openTap returns a queue of a user's frames, and the function that ends it.
func (s *Switch) openTap(user tapUser) (queue *record.Listener, stop func(), _ error) {
	isWanted := func(f record.Frame) bool {
		v := s.classify(f)
		group, _ := v.Stream.Addrs()
		return !user.group.IsValid() || (v.Class == fdb.Stream && group == user.group)
	}
	queue, stopListening := s.recorder.Listen(record.Wants{NoControl: !user.withControl, Data: isWanted})

	stop = sync.OnceFunc(func() {
		stopListening()
		_ = s.life.during(func() error { return s.tap.remove(&user) }) // a closed switch has no tap
	})

	if err := s.life.during(func() error { return s.tap.add(&user) }); err != nil {
		stop()
		return nil, nil, err
	}
	return queue, stop, nil
}

func (t *tap) add(user *tapUser) error {
	t.mu.Lock()
	defer t.mu.Unlock()

	t.users = append(t.users, user)
	return t.apply()
}

func (t *tap) remove(user *tapUser) error {
	t.mu.Lock()
	defer t.mu.Unlock()

	t.users = slices.DeleteFunc(t.users, func(other *tapUser) bool { return other == user })
	return t.apply()
}

func (t *tap) apply() error {
	if len(t.users) == 0 {
		t.from.Untap()
		return nil
	}

	var ports fdb.PortSet
	group := t.users[0].group
	for _, user := range t.users {
		ports = ports.Or(user.ports)
		if user.group != group {
			group = netip.Addr{}
		}
	}
	return t.from.Tap(ports, group)
}

func (s *Switch) classify(f record.Frame) (v fdb.Verdict) {
	s.table.Classify(&fdb.Frame{Port: int(f.Port), Data: f.Data, Tag: f.Tag}, &v)
	return v
}
