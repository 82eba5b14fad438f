package snoop

import "math/rand/v2"

// deps is what all parts of one engine share.
type deps struct {
	clock
	config Config
	rand   *rand.Rand

	ports          portSet
	lastPortChange instant // the latest of the ports' changed
	topology       topology
	domainTimers   timers[*domainTimer]

	// igmpUplinks has, by VLAN, the port that the IGMP querier makes an uplink. uplinkMoved is called when one has changed.
	igmpUplinks map[uint16]*port
	uplinkMoved func(vlan uint16)

	out         Output
	forwardTo   []Port // backs Verdict.To
	readdressed []Port // backs Verdict.Readdressed
}

// domainTimer is set to the earliest timer of one protocol on one VLAN, apart from those of its memberships.
type domainTimer struct {
	timer
	key domainKey
}

func (d *deps) emit(ev Event) {
	ev.Time = d.epoch.Add(d.now)
	d.out.Events = append(d.out.Events, ev)
}

// portChanged records that other devices than before may be behind a port.
func (d *deps) portChanged(p *port) {
	p.changed = d.now
	d.lastPortChange = d.now
}
