package main

import (
	"fmt"
	"os"
	"path/filepath"

	"snoopd/test/lab"
)

// The router is its own rendezvous point, so any-source groups need no second one.
const pimdConfig = `ip pim rp %s 224.0.0.0/4
interface %s
 ip pim
 ip igmp
interface %s
 ip pim
 ip igmp
`

func startFRR(s *site) { startPimd(s, "") }

// startPassiveFRR routes as startFRR does, but sends snoopd no PIM hello.
func startPassiveFRR(s *site) { startPimd(s, " ip pim passive\n") }

// startPimd starts FRR with more settings for the interface that faces snoopd.
func startPimd(s *site, settings string) {
	// The daemons drop root before they read their files and make their sockets.
	s.Check(os.Chmod(s.Dir, 0o777))
	zserv := filepath.Join(s.Dir, "zserv.api")
	start := func(daemon, config string) {
		s.startOnRouter("/usr/lib/frr/"+daemon, "--config_file", s.WriteFile(daemon+".conf", config),
			"--pid_file", filepath.Join(s.Dir, daemon+".pid"), "--socket", zserv,
			"--vty_socket", s.Dir, "--vty_port", "0", "--log", "stdout")
	}
	start("zebra", "")
	// A pimd that finds no zebra is slow to try again.
	s.Eventually(lab.Patience, func() error {
		_, err := os.Stat(zserv)
		return err
	})
	start("pimd", fmt.Sprintf(pimdConfig, uplinkAddress, uplink, s.router.Device)+settings)
}
