// Package replay runs a capture through the engine on the capture's own clock.
package replay

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

const maxSenders = 2048 // past it they share one port

// Messages counts IGMP and MLD messages.
type Messages struct {
	Query   int `json:"query"`
	Report  int `json:"report"`
	Leave   int `json:"leave"`
	Other   int `json:"other"`
	Invalid int `json:"invalid"`
}

// Result is the state at the end of a capture.
type Result struct {
	Frames   int                `json:"frames"`
	Duration float64            `json:"duration_s"`
	Messages Messages           `json:"messages"`
	Hellos   int                `json:"pim_hellos"`
	Groups   []snoop.Membership `json:"groups"`
	Queriers []snoop.Querier    `json:"queriers"`
	Routers  []snoop.Router     `json:"routers"`
	Findings []string           `json:"findings"`
	// Incomplete says why the file could not be read to its end, if it could not.
	Incomplete string `json:"incomplete"`
}

type player struct {
	Result
	scene
	engine     *snoop.Engine
	start, now time.Time
	timeline   func(time.Duration, *snoop.Event)

	ports    map[string]port
	findings findings
	lastLook time.Time
	zeroSums int
}

type port struct {
	id   snoop.Port
	vlan uint16 // of its untagged frames
}

// Run reads a pcap or pcapng file, gzipped or not, under a switch's settings if there are any.
// timeline gets each event and its time into the capture.
func Run(file io.Reader, cfg *bridge.Config, timeline func(time.Duration, *snoop.Event)) (*Result, error) {
	c, err := openCapture(file)
	if err != nil {
		return nil, err
	}
	r := newReader(c)
	var first []message
	m, err := r.message()
	for ; err == nil && len(first) < surveyed; m, err = r.message() {
		first = append(first, m)
	}
	p := newPlayer(survey(first, c.bySnoopd, cfg), cmp.Or(r.first, time.Unix(0, 0)), timeline)
	for _, m := range first {
		p.play(m)
	}
	for ; err == nil; m, err = r.message() {
		p.play(m)
	}
	switch {
	case r.foreign > 0 && r.foreign == r.frames:
		return nil, r.foreignError
	case errors.Is(err, io.ErrUnexpectedEOF):
		p.Incomplete = fmt.Sprintf("the file is cut off (truncated) after %d frames; this is the result so far", r.frames)
	case !errors.Is(err, io.EOF):
		p.Incomplete = fmt.Sprintf("the file is damaged after %d frames (%v); this is the result so far", r.frames, err)
	}
	p.advance(r.last)
	if r.frames > 0 {
		p.advance(c.end)
	}
	p.finish(r)
	return &p.Result, nil
}

func newPlayer(s scene, start time.Time, timeline func(time.Duration, *snoop.Event)) *player {
	p := &player{
		Result: Result{Groups: []snoop.Membership{}}, scene: s, timeline: timeline,
		engine: snoop.New(start, s.cfg.Snoop), start: start, now: start,
		ports: map[string]port{}, findings: findings{texts: map[string]string{}, byName: map[string]*evidence{}},
	}
	for _, name := range s.ports {
		p.port(name)
	}
	return p
}

func (p *player) play(m message) {
	p.advance(m.time)
	if m.copied {
		return
	}
	p.count(&m.Packet)
	var from port
	if !p.leavesOut(m) {
		from = p.port(p.portOf(m))
	} else if m.out {
		from = p.ports[m.port]
	}
	m.vlan = cmp.Or(m.vlan, from.vlan)
	p.findings.hear(m, p.now.Sub(p.start), p.cfg.Snoop)
	if p.leavesOut(m) {
		return
	}
	p.engine.Receive(p.now, &snoop.Input{Port: from.id, VLAN: m.vlan, MAC: m.sender, Packet: m.Packet})
	p.drain()
	if m.Kind == igmp.Query && !m.Group.IsValid() {
		p.look()
	}
}

func (p *player) count(pkt *igmp.Packet) {
	if pkt.ZeroChecksum {
		p.zeroSums++
	}
	switch pkt.Kind {
	case igmp.Query:
		p.Messages.Query++
	case igmp.Report:
		p.Messages.Report++
	case igmp.Leave:
		p.Messages.Leave++
	case igmp.Hello:
		p.Hellos++
	default:
		p.Messages.Other++
	}
}

// port finds a port, or adds it with the settings and static groups that the config has for it.
func (p *player) port(name string) port {
	if _, known := p.ports[name]; !known && len(p.ports) >= maxSenders {
		name = "others"
		p.findings.add("senders", fmt.Sprintf("more than %d MAC addresses send; the rest share the port %q", maxSenders, name))
	}
	if known, ok := p.ports[name]; ok {
		return known
	}
	cfg, isNamed := p.cfg.Port(name)
	if !isNamed {
		cfg = snoop.PortConfig{Name: name} // of every VLAN, since nothing says which
	}
	added := port{id: snoop.Port(len(p.ports)), vlan: cfg.VLAN}
	p.ports[name] = added
	p.engine.SetPort(p.now, added.id, cfg)
	p.engine.SetLink(p.now, added.id, true, 1500)
	for _, g := range p.cfg.Static {
		if slices.ContainsFunc(g.Ports, func(pattern string) bool { return bridge.Matches(pattern, name) }) {
			filter := snoop.Filter{Exclude: len(g.Sources) == 0, Sources: g.Sources}
			p.engine.SetStatic(p.now, added.id, cmp.Or(g.VLAN, cfg.VLAN), g.Group, filter)
		}
	}
	return added
}

// advance runs the engine's timers up to t. Time never runs backwards.
func (p *player) advance(t time.Time) {
	if !t.After(p.now) {
		return
	}
	for {
		due, ok := p.engine.Deadline()
		if !ok || due.After(t) {
			break
		}
		if due.After(p.now) {
			p.now = due
		}
		p.engine.Advance(p.now)
		p.drain()
	}
	p.now = t
}

func (p *player) drain() {
	events := p.engine.Drain().Events
	for i := range events {
		p.timeline(events[i].Time.Sub(p.start), &events[i])
	}
	// Warnings last for minutes, so a look each second misses none.
	if len(events) > 0 && (p.now.Sub(p.lastLook) >= time.Second || events[0].Kind == snoop.EventExpiry) {
		p.look()
	}
}

func (p *player) look() {
	p.lastLook = p.now
	p.findings.take(p.engine.Warnings(p.now))
}

func (p *player) finish(r *reader) {
	p.Frames, p.Duration = r.frames, p.now.Sub(p.start).Seconds()
	p.Findings = p.findings.conclude(p.engine.Warnings(p.now), p.now, p.now.Sub(p.start), p.cfg.Snoop)
	p.Groups = slices.AppendSeq(p.Groups, p.engine.Memberships(p.now, false))
	slices.SortFunc(p.Groups, snoop.Membership.Compare)
	p.Queriers, p.Routers = p.engine.Queriers(p.now), p.engine.Routers(p.now)
	note := func(on bool, text string) {
		if on {
			p.Findings = append(p.Findings, text)
		}
	}
	r.invalid[igmp.ErrNotControl] = 0
	for reason, n := range r.invalid {
		p.Messages.Invalid += n
		note(n > 0, fmt.Sprintf("%d messages were invalid and changed nothing: %v", n, igmp.Error(reason)))
	}
	note(p.zeroSums > 0, fmt.Sprintf("%d messages have a zero IP checksum, "+
		"as in a capture made on their sender; they were accepted", p.zeroSums))
	note(r.foreign > 0, fmt.Sprintf("%d frames from an interface were skipped: %v", r.foreign, r.foreignError))
	note(p.Incomplete != "", p.Incomplete)
}
