package main

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// uplink is the router's interface away from snoopd.
const uplink = "up0"

var (
	routerAddress = netip.MustParseAddr("10.0.0.1")
	uplinkAddress = netip.MustParseAddr("10.1.0.1")
	farAddress    = netip.MustParseAddr("10.1.0.2")
)

// site is a switch under a router, with neither started:
//
//	far -- router -- box -- viewer, sender, idle
type site struct {
	*lab.Lab
	box                               *lab.Net
	far, router, viewer, sender, idle *lab.Host

	queries, hellos *arrivals // the router's general queries and PIM hellos towards snoopd
	idleData        *arrivals // the streams on the idle host's wire
	groupsUsed      byte
}

func newSite(l *lab.Lab) *site {
	s := &site{Lab: l, box: l.NewNet(), far: l.NewHost("far"), router: l.NewHost("router")}
	s.viewer, s.sender, s.idle = s.box.Host("viewer"), s.box.Host("sender"), s.box.Host("idle")

	s.router.IP = routerAddress
	s.router.Sysctl("ipv4/ip_forward", "1")
	s.router.Plug(s.box)

	s.far.IP = farAddress
	s.router.Cable(uplink, s.far.Net, s.far.Device)
	// XDP would lose a checksum that the far host had left unfinished.
	s.far.Offloads(s.far.Device, false, "tx-checksum-ip-generic")
	s.far.Configure()
	s.router.AddAddress(uplink, uplinkAddress.String()+"/16")
	s.router.SetUp(uplink, true)

	s.queries, s.hellos = watch(s.router, fromRouter(igmp.Query)), watch(s.router, fromRouter(igmp.Hello))
	s.idleData = watch(s.idle, streamsTo(netip.MustParsePrefix("224.0.0.0/4")))
	return s
}

// fromRouter matches the router's messages of a kind, other than those about one group.
func fromRouter(kind igmp.Kind) func(ip []byte) bool {
	return func(ip []byte) bool {
		p, err := igmp.Parse(ip)
		return err == nil && p.Source == routerAddress && p.Kind == kind && !p.Group.IsValid()
	}
}

// newGroup returns a group in a /8 that neither the router nor snoopd has heard of.
func (s *site) newGroup(firstOctet byte) netip.Addr {
	s.groupsUsed++
	return netip.AddrFrom4([4]byte{firstOctet, 1, 1, s.groupsUsed})
}

// startRouter returns when the router sends its first general query, with the time of that.
func (s *site) startRouter(r router) time.Time {
	start := time.Now()
	r.start(s)
	queried, ok := s.queries.await(start, 3*lab.Patience)
	if !ok {
		log, _ := os.ReadFile(s.routerLogFile())
		s.Check(fmt.Errorf("%s sends no query\n%s", r.name, log))
	}
	return queried
}

func (s *site) ports() []string {
	return []string{s.router.Name, s.viewer.Name, s.sender.Name, s.idle.Name}
}

func (s *site) routerLogFile() string { return filepath.Join(s.Dir, "router.log") }

func (s *site) startOnRouter(program string, args ...string) {
	log, err := os.OpenFile(s.routerLogFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	s.Check(err)
	defer log.Close()
	cmd := exec.Command(program, args...)
	cmd.Stdout, cmd.Stderr = log, log
	s.router.Start(cmd)
}
