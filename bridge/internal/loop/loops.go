package loop

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"snoopd/bridge/internal/names"
	"snoopd/fdb"
	"snoopd/snoop"
)

// A loop in the network shows when one of the switch's own frames comes back. Each bears a stamp
// that tells its port, so that another box with the same MAC address is not taken for an echo.

const (
	// LoopLimit is how many frames a second a port in a loop may have flooded.
	LoopLimit = 1000

	probeEvery = time.Second
	loopEnds   = 3500 * time.Millisecond // after its last sign
	// A control frame that returns this soon has gone round, and is no repeat of its sender's.
	lapTime       = 100 * time.Millisecond
	maxRemembered = 4096
)

// probe is an IGMP message of an experimental type (RFC 3228) to all hosts. Switches flood it, and hosts ignore it.
var probe = []byte{
	0x45, 0xc0, 0, 28, 0, 0, 0x40, 0, 1, 2, 0x99, 0x1f, 0, 0, 0, 0, 224, 0, 0, 1,
	0xf0, 0, 0x0f, 0xff, 0, 0, 0, 0,
}

// loops is what is known of them.
type loops struct {
	salt      uint16
	looped    fdb.PortSet
	nextProbe time.Time            // zero while there is none
	passing   map[uint64]time.Time // the control frames lately seen, while there is one
}

// echo is a port's part in that.
type echo struct {
	seen, probed time.Time
	vlan         uint16
}

func newLoops() loops { return loops{salt: uint16(rand.Uint32()), passing: map[uint64]time.Time{}} }

// stamp depends on the VLAN, since a frame that returns in another has met a filter between two, and no loop.
func (ls *loops) stamp(port int, vlan uint16) uint16 {
	return ls.salt + vlan*(2*fdb.MaxPorts+1) + uint16(port)
}

// hasGoneRound reports whether a message is the switch's own, or has passed it before.
func (l *Loop) hasGoneRound(now time.Time, m *message, in *port) bool {
	if id := m.stamp - l.loops.stamp(0, m.VLAN); id < fdb.MaxPorts && !m.topologyChange {
		if out := l.byID[id]; out != nil && bytes.Equal(out.link.MAC, m.MAC[:]) {
			l.sawEcho(now, out, in, m.VLAN)
			return true
		}
	}
	if l.loops.looped.Empty() {
		return false
	}
	if len(l.loops.passing) >= maxRemembered {
		clear(l.loops.passing)
	}
	if now.Sub(l.loops.passing[m.sum]) < lapTime && l.loops.looped.Has(in.ID) {
		return true
	}
	l.loops.passing[m.sum] = now
	return false
}

func (l *Loop) sawEcho(now time.Time, out, in *port, vlan uint16) {
	if out != in && out.Config.Isolated && in.Config.Isolated { // nothing passes between them here
		return
	}
	for _, p := range []*port{out, in} {
		p.echo.seen, p.echo.vlan = now, vlan
	}
	l.setLooped(l.loops.looped.With(out.ID, true).With(in.ID, true))
	if l.loops.nextProbe.IsZero() {
		l.loops.nextProbe = now.Add(probeEvery)
	}
}

// sendProbe looks for a loop through a port, at a bounded rate.
func (l *Loop) sendProbe(now time.Time, p *port, vlan uint16) {
	isData := l.out.Table.VLAN(vlan).Multicast[fdb.IPv4].NoSnooping // then it would go round for ever
	if p != nil && p.link.Up && !isData && now.Sub(p.echo.probed) >= probeEvery/2 {
		p.echo.probed = now
		l.sendIP(p, vlan, slices.Clone(probe))
	}
}

// probeLoops finds out whether the loops are still there, if that is due.
func (l *Loop) probeLoops(now time.Time) {
	if l.loops.nextProbe.IsZero() || now.Before(l.loops.nextProbe) {
		return
	}
	var looped fdb.PortSet
	for _, p := range l.ports {
		if now.Sub(p.echo.seen) < loopEnds {
			looped = looped.With(p.ID, true)
			l.sendProbe(now, p, p.echo.vlan)
		}
	}
	l.setLooped(looped)
	l.loops.nextProbe = now.Add(probeEvery)
	if looped.Empty() {
		l.loops.nextProbe = time.Time{}
		clear(l.loops.passing)
	}
}

func (l *Loop) setLooped(looped fdb.PortSet) {
	if looped != l.loops.looped {
		l.loops.looped = looped
		l.setSwitching()
		l.out.Table.SetSettings(l.settings)
	}
}

// stormLimit is a port's own, or less while it is in a loop.
func (l *Loop) stormLimit(p Port) int {
	if limit := p.Config.StormLimit; !l.loops.looped.Has(p.ID) || limit != 0 && limit < LoopLimit {
		return limit
	}
	return LoopLimit
}

func (l *Loop) loopWarnings() []snoop.Warning {
	var looped []string
	for _, p := range l.ports {
		if l.loops.looped.Has(p.ID) {
			looped = append(looped, p.Config.Name)
		}
	}
	if len(looped) == 0 {
		return nil
	}
	cure := "put the ports in a Linux bridge with STP and use --bridge"
	if l.setup.Bridge != "" {
		cure = fmt.Sprintf("turn on the STP that --bridge follows: `ip link set %s type bridge stp_state 1`", l.setup.Bridge)
	}
	text := fmt.Sprintf("there is a loop through %s: snoopd's own frames come back, "+
		"so floods from there are held to %d frames a second. Pull a cable or end the echo, or %s", names.Some(looped), LoopLimit, cure)
	return []snoop.Warning{{Key: "loop", Text: text}}
}
