package main

import (
	"fmt"
	"time"
)

const igmpproxyConfig = `phyint %s upstream
phyint %s downstream
`

func startIgmpproxy(s *site) {
	config := s.WriteFile("igmpproxy.conf", fmt.Sprintf(igmpproxyConfig, uplink, s.router.Device))
	s.startOnRouter("/usr/sbin/igmpproxy", "-d", config) // -d keeps it in the foreground
	keepBusy(s)
}

// keepBusy has the far host query the uplink every second. When igmpproxy 0.3 hears no IGMP for a few
// seconds its timers run fast, and a query every 6 s would show snoopd the router port.
func keepBusy(s *site) {
	query := s.far.Query(farAddress, 125*time.Second)
	s.far.Send(query) // opens the socket now, so that it closes after the repeats end
	repeat(s.Lab, time.Second, func() { s.far.Send(query) })
}
