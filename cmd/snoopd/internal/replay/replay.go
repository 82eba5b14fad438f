// Package replay runs a capture through the engine on the capture's own clock.
package replay

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/igmp/mld"
	"snoopd/snoop"
)

const (
	maxSenders  = 2048 // past it they share one port
	maxFindings = 500
)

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
	engine     *snoop.Engine
	start, now time.Time
	timeline   func(time.Duration, *snoop.Event)

	ports        map[[6]byte]snoop.Port
	heard, led   map[string]bool // by protocol and VLAN: any message; a querier
	findings     map[string]int  // by key, the place in Findings
	lastLook     time.Time
	zeroSums     int
	invalid      [igmp.NumErrors]int
	foreign      int // frames of other link types
	foreignError error
}

// Run reads a pcap or pcapng file, gzipped or not. Each sending MAC stands for
// a port. timeline gets each event and its time into the capture.
func Run(r io.Reader, timeline func(time.Duration, *snoop.Event)) (*Result, error) {
	c, err := openCapture(r)
	if err != nil {
		return nil, err
	}
	p := &player{
		Result:   Result{Groups: []snoop.Membership{}, Findings: []string{}},
		timeline: timeline, ports: map[[6]byte]snoop.Port{},
		heard: map[string]bool{}, led: map[string]bool{}, findings: map[string]int{},
	}
	rec, err := c.next()
	p.begin(rec.time)
	for ; err == nil; rec, err = c.next() {
		p.play(rec)
	}
	switch {
	case p.foreign > 0 && p.foreign == p.Frames:
		return nil, p.foreignError
	case errors.Is(err, io.ErrUnexpectedEOF):
		p.Incomplete = fmt.Sprintf("the file is cut off (truncated) after %d frames; this is the result so far", p.Frames)
	case !errors.Is(err, io.EOF):
		p.Incomplete = fmt.Sprintf("the file is damaged after %d frames (%v); this is the result so far", p.Frames, err)
	}
	p.finish()
	return &p.Result, nil
}

func (p *player) begin(start time.Time) {
	if start.IsZero() {
		start = time.Unix(0, 0)
	}
	cfg := snoop.DefaultConfig()
	cfg.IGMP.Querier, cfg.MLD.Querier, cfg.MLD.SnoopLinkScope = false, false, true
	p.start, p.now, p.engine = start, start, snoop.New(start, cfg)
}

func (p *player) play(rec record) {
	p.Frames++
	if err := checkLink(rec.link); err != nil {
		p.foreign, p.foreignError = p.foreign+1, err
		return
	}
	p.advance(rec.time)
	f, ok := rec.frame()
	if !ok {
		return
	}
	in := snoop.Input{VLAN: f.vlan, MAC: f.sender}
	var err error
	switch {
	case f.etherType == fdb.TypeIPv4 && len(f.payload) >= 20:
		in.Packet, err = igmp.Parse(f.payload)
	case f.etherType == fdb.TypeIPv6 && len(f.payload) >= 40:
		in.Packet, err = mld.Parse(f.payload)
	default:
		return
	}
	if reason, bad := errors.AsType[igmp.Error](err); bad {
		if reason != igmp.ErrNotControl {
			p.Messages.Invalid++
			p.invalid[reason]++
		}
		return
	}
	p.count(&in.Packet)
	if in.Kind == igmp.Other || in.Kind == igmp.Solicitation {
		return
	}
	if in.Kind <= igmp.Leave {
		p.heard[fmt.Sprint(snoop.FamilyOf(in.Source), "/", in.VLAN)] = true
	}
	in.Port = p.port(f.sender)
	p.engine.Receive(p.now, &in)
	p.drain()
	if in.Kind == igmp.Query && !in.Group.IsValid() {
		p.led[fmt.Sprint(snoop.FamilyOf(in.Source), "/", in.VLAN)] = true
		p.look(p.led)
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

func (p *player) port(mac [6]byte) snoop.Port {
	if id, ok := p.ports[mac]; ok {
		return id
	}
	id, name := snoop.Port(len(p.ports)), net.HardwareAddr(mac[:]).String()
	if id > maxSenders {
		return maxSenders
	}
	p.ports[mac] = id
	if id == maxSenders {
		name = "others"
		p.find("senders", fmt.Sprintf("more than %d MAC addresses send; the rest share the port %q", maxSenders, name))
	}
	p.engine.SetPort(p.now, id, snoop.PortConfig{Name: name})
	p.engine.SetLink(p.now, id, true, 1500)
	return id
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
		p.look(p.led)
	}
}

// look adds the engine's warnings to the findings. A missing querier counts
// only where expected says that there should be one by now.
func (p *player) look(expected map[string]bool) {
	p.lastLook = p.now
	for _, w := range p.engine.Warnings(p.now) {
		if strings.Contains(w.Key, "/doubt/") {
			continue // the doubts of a switch that was never there
		}
		if place, missing := strings.CutSuffix(w.Key, "/none"); !missing || expected[place] {
			p.find(w.Key, w.Text)
		}
	}
}

func (p *player) find(key, text string) {
	if i, ok := p.findings[key]; ok {
		p.Findings[i] = text
	} else if len(p.Findings) < maxFindings {
		p.findings[key] = len(p.Findings)
		p.Findings = append(p.Findings, text)
	}
}

func (p *player) finish() {
	p.look(p.heard)
	p.Duration = p.now.Sub(p.start).Seconds()
	p.Groups = slices.AppendSeq(p.Groups, p.engine.Memberships(p.now, false))
	slices.SortFunc(p.Groups, snoop.Membership.Compare)
	p.Queriers, p.Routers = p.engine.Queriers(p.now), p.engine.Routers(p.now)
	note := func(on bool, text string) {
		if on {
			p.Findings = append(p.Findings, text)
		}
	}
	for reason, n := range p.invalid {
		note(n > 0, fmt.Sprintf("%d messages were invalid and changed nothing: %v", n, igmp.Error(reason)))
	}
	note(p.zeroSums > 0, fmt.Sprintf("%d messages have a zero IP checksum, "+
		"as in a capture made on their sender; they were accepted", p.zeroSums))
	note(p.foreign > 0, fmt.Sprintf("%d frames from an interface were skipped: %v", p.foreign, p.foreignError))
	note(p.Incomplete != "", p.Incomplete)
}
