package replay

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

const (
	// maxPorts is how many senders get a port each. Any more share sharedPort.
	maxPorts   = 2048
	sharedPort = "others"

	portMTU = 1500

	// warningsInterval is how often the engine's warnings are collected while there are events.
	// A warning lasts for minutes, so none is missed.
	warningsInterval = time.Second
)

// enginePort is a port that the player has given the engine.
type enginePort struct {
	id   snoop.Port
	vlan uint16 // the VLAN of the port's untagged frames
}

// player gives a capture's messages to an engine, and runs the engine's timers between them.
type player struct {
	point      capturePoint
	engine     *snoop.Engine
	ports      map[string]enginePort
	start, now time.Time
	timeline   func(time.Duration, *snoop.Event)

	findings    *findings
	collectedAt time.Time // when the engine's warnings were last collected

	messages      Messages
	hellos        int
	zeroChecksums int
}

func newPlayer(point capturePoint, start time.Time, timeline func(time.Duration, *snoop.Event)) *player {
	p := &player{
		point:    point,
		engine:   snoop.New(start, point.config.Snoop),
		ports:    map[string]enginePort{},
		start:    start,
		now:      start,
		timeline: timeline,
		findings: newFindings(point.config.Snoop),
	}

	for _, name := range point.interfaces {
		p.findOrAddPort(name)
	}
	return p
}

// elapsed returns the time into the capture.
func (p *player) elapsed() time.Duration { return p.now.Sub(p.start) }

// playRest plays the reader's remaining messages, and returns the error that ends the file.
func (p *player) playRest(reader *messageReader) error {
	for {
		m, err := reader.next()
		if err != nil {
			return err
		}
		p.play(m)
	}
}

// play moves the clock to a message's time, and shows the message to the findings and the engine.
func (p *player) play(m message) {
	p.advance(m.time)
	if m.isCopy {
		return
	}
	p.count(&m.Packet)

	reachesEngine := p.point.reachesEngine(m)
	var port enginePort
	switch {
	case reachesEngine:
		port = p.findOrAddPort(p.point.portOf(m))
	case m.out:
		port = p.ports[m.iface]
	}

	m.vlan = cmp.Or(m.vlan, port.vlan)
	p.findings.observe(m, p.elapsed())
	if !reachesEngine {
		return
	}

	p.engine.Receive(p.now, &snoop.Input{Port: port.id, VLAN: m.vlan, MAC: m.sender, Packet: m.Packet})
	p.drainEvents()
	if m.isGeneralQuery() {
		p.collectWarnings()
	}
}

func (p *player) count(packet *igmp.Packet) {
	if packet.ZeroChecksum {
		p.zeroChecksums++
	}

	switch packet.Kind {
	case igmp.Query:
		p.messages.Query++
	case igmp.Report:
		p.messages.Report++
	case igmp.Leave:
		p.messages.Leave++
	case igmp.Hello:
		p.hellos++
	default:
		p.messages.Other++
	}
}

// findOrAddPort returns the port with a name, or the shared port if there is no room for another.
func (p *player) findOrAddPort(name string) enginePort {
	if _, known := p.ports[name]; !known && len(p.ports) >= maxPorts {
		name = sharedPort
		p.findings.add("senders", fmt.Sprintf("more than %d MAC addresses send; the rest share the port %q", maxPorts, name))
	}

	if port, known := p.ports[name]; known {
		return port
	}
	return p.addPort(name)
}

// addPort gives the engine a port, with the settings and static groups that the config has for it.
func (p *player) addPort(name string) enginePort {
	cfg, configured := p.point.config.Port(name)
	if !configured {
		// The port carries every VLAN, since nothing says which it has.
		cfg = snoop.PortConfig{Name: name}
	}

	port := enginePort{id: snoop.Port(len(p.ports)), vlan: cfg.VLAN}
	p.ports[name] = port
	p.engine.SetPort(p.now, port.id, cfg)
	p.engine.SetLink(p.now, port.id, true, portMTU)

	matches := func(pattern string) bool { return bridge.Matches(pattern, name) }
	for _, static := range p.point.config.Static {
		if slices.ContainsFunc(static.Ports, matches) {
			filter := snoop.Filter{Exclude: len(static.Sources) == 0, Sources: static.Sources}
			p.engine.SetStatic(p.now, port.id, cmp.Or(static.VLAN, cfg.VLAN), static.Group, filter)
		}
	}
	return port
}

// advance runs the engine's timers up to a time. The clock never runs backwards.
func (p *player) advance(to time.Time) {
	if !to.After(p.now) {
		return
	}

	for {
		due, ok := p.engine.Deadline()
		if !ok || due.After(to) {
			break
		}

		if due.After(p.now) {
			p.now = due
		}
		p.engine.Advance(p.now)
		p.drainEvents()
	}

	p.now = to
}

// drainEvents passes the engine's new events to the timeline.
func (p *player) drainEvents() {
	events := p.engine.Drain().Events
	if len(events) == 0 {
		return
	}

	for i := range events {
		p.timeline(events[i].Time.Sub(p.start), &events[i])
	}
	if p.now.Sub(p.collectedAt) >= warningsInterval || events[0].Kind == snoop.EventExpiry {
		p.collectWarnings()
	}
}

func (p *player) collectWarnings() {
	p.collectedAt = p.now
	p.findings.addWarnings(p.engine.Warnings(p.now))
}

// finish returns the engine's state at the end of the capture, and the findings about the network.
func (p *player) finish() *Result {
	findings := p.findings.conclude(p.engine.Warnings(p.now), p.now, p.elapsed())

	// The list is never nil, so that it is [] in JSON.
	groups := slices.AppendSeq([]snoop.Membership{}, p.engine.Memberships(p.now, false))
	slices.SortFunc(groups, snoop.Membership.Compare)

	return &Result{
		Duration: p.elapsed().Seconds(),
		Messages: p.messages,
		Hellos:   p.hellos,
		Groups:   groups,
		Queriers: p.engine.Queriers(p.now),
		Routers:  p.engine.Routers(p.now),
		Findings: findings,
	}
}
