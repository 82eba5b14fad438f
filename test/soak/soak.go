package main

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"snoopd/test/lab"
)

var groups = []netip.Addr{netip.MustParseAddr("239.1.1.1"), netip.MustParseAddr("232.1.1.1"), netip.MustParseAddr("ff15::1")}

// stream is one sender's datagrams to one group.
type stream struct {
	*lab.Stream
	sender *lab.Host
	group  netip.Addr
}

// member is one host's socket for one group. While it is open, checks holds one for each wanted stream.
type member struct {
	host     *lab.Host
	group    netip.Addr
	receiver *lab.Receiver
	wanted   []stream
	checks   []func()
}

type soak struct {
	*lab.Lab
	rand    *rand.Rand
	box     *lab.Net
	daemon  *lab.Daemon
	hosts   []*lab.Host // two senders, then an IGMPv2 host, then the rest
	streams []stream
	members []*member
	actions []string
	counts  map[string]int
}

func (s *soak) run(seed uint64, limit time.Duration) string {
	s.rand, s.counts, s.box = rand.New(rand.NewPCG(seed, 0)), map[string]int{}, s.NewNet()
	s.hosts, _ = s.box.Hosts(6)
	s.hosts[2].ForceIGMP(2)
	s.hosts[2].ForceMLD(1)
	args := []string{"--config", s.writeConfig(), "p*"}
	if s.Datapath != "packet" {
		args = append(args, "--hitless")
	}
	s.daemon = s.box.NewDaemon(args...)
	s.daemon.Wrapper = traceCollections
	s.daemon.Launch().Settle()
	for _, g := range groups {
		for _, h := range s.hosts[:2] {
			s.streams = append(s.streams, stream{h.StreamOf(g, 0, limit+5*time.Minute), h, g})
		}
		for _, h := range s.hosts[2:] {
			s.members = append(s.members, &member{host: h, group: g})
		}
	}

	// A kill would hide a leak, so the last process runs for half of the time.
	s.churn(limit/2, true)
	s.churn(limit/8, false)
	before := s.rest()
	s.churn(limit*3/8, false)
	after := s.rest()
	if after.exceeds(before) {
		s.Check(fmt.Errorf("it grew from %+v to %+v", before, after))
	}
	return fmt.Sprintf("%s: nothing lost or doubled through %v; at rest %+v, then %+v", s.Datapath, s.counts, before, after)
}

func (s *soak) churn(limit time.Duration, kills bool) {
	for start := time.Now(); time.Since(start) < limit; time.Sleep(time.Duration(s.rand.IntN(300)) * time.Millisecond) {
		switch m, roll := s.members[s.rand.IntN(len(s.members))], s.rand.IntN(100); {
		case roll < 76 && m.receiver == nil:
			s.join(m)
		case roll < 76:
			s.leave(m)
		case roll < 86:
			s.flap(m.host)
		case roll < 95:
			s.note("reloads", "")
			s.writeConfig()
			s.daemon.Ctl("reload")
		case kills:
			s.kill()
		}
	}
}

func (s *soak) note(action, detail string) {
	s.counts[action]++
	s.actions = append(s.actions, time.Now().Format("15:04:05.000 ")+action+" "+detail)
}

func (s *soak) writeConfig() string {
	timers := fmt.Sprintf("query_interval = \"%ds\"\nquery_response_interval = \"1s\"\nlast_member_interval = \"0.5s\"\n",
		2+s.rand.IntN(3))
	return s.WriteFile("snoopd.toml", fmt.Sprintf("[igmp]\n%s[mld]\n%[1]s[[port]]\nname = \"p%d\"\nfast_leave = true\n",
		timers, 2+s.rand.IntN(4)))
}

func (s *soak) join(m *member) {
	sender, how := s.hosts[s.rand.IntN(2)], s.rand.IntN(3)
	s.note("joins", fmt.Sprint(m.host.Name, " ", m.group, " ", []string{"any", "only", "all but"}[how], " ", sender.Name))
	if how == 1 {
		m.receiver = m.host.Join(m.group, sender)
	} else {
		m.receiver = m.host.Join(m.group)
	}
	if how == 2 {
		m.receiver.Block(sender)
	}
	m.wanted = slices.DeleteFunc(slices.Clone(s.streams), func(st stream) bool {
		return st.group != m.group || how == 1 && st.sender != sender || how == 2 && st.sender == sender
	})
	m.follow()
}

func (m *member) follow() {
	for _, st := range m.wanted {
		m.checks = append(m.checks, m.receiver.Follow(st.Stream))
	}
}

func (m *member) verify() {
	for _, check := range m.checks {
		check()
	}
	m.checks = nil
}

func (s *soak) leave(m *member) {
	m.verify()
	s.note("leaves", fmt.Sprint(m.host.Name, " ", m.group))
	m.receiver.Leave()
	m.receiver, m.wanted = nil, nil
}

// interrupt runs what cannot but cut the streams of some members. The rest must not notice.
func (s *soak) interrupt(affected func(*member) bool, do func()) {
	members := slices.DeleteFunc(slices.Clone(s.members), func(m *member) bool { return !affected(m) })
	for _, m := range members {
		m.verify()
	}
	do()
	for _, m := range members {
		m.follow()
	}
}

func (s *soak) flap(h *lab.Host) {
	s.interrupt(func(m *member) bool { return m.host == h }, func() {
		s.note("flaps", h.Name)
		s.box.SetUp(h.Name, false)
		time.Sleep(time.Duration(s.rand.IntN(200)) * time.Millisecond)
		s.box.SetUp(h.Name, true)
	})
}

func (s *soak) kill() {
	s.interrupt(func(*member) bool { return s.Datapath == "packet" }, func() {
		s.note("kills", "")
		s.daemon.Stop([]syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}[s.rand.IntN(2)])
		s.daemon.Launch()
	})
}

// rest has every host leave, checks that the streams stop, and measures the daemon.
func (s *soak) rest() usage {
	for _, m := range s.members {
		if m.receiver != nil {
			s.leave(m)
		}
	}
	s.daemon.Settle()
	s.Eventually(lab.Patience, func() error {
		if left := s.daemon.Groups(); len(left) > 0 {
			return fmt.Errorf("memberships are left: %+v", left)
		}
		return nil
	})
	before := s.daemon.Status().Ports
	time.Sleep(2 * time.Second)
	st := s.daemon.Status()
	for i, p := range st.Ports {
		if sent := p.TxFrames - before[i].TxFrames; sent > 50 { // a stream is 400
			s.Check(fmt.Errorf("%s was sent %d frames with nothing joined", p.Name, sent))
		}
	}
	return measure(s.daemon)
}
