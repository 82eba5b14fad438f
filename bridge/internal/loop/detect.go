package loop

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"snoopd/bridge/internal/names"
	"snoopd/fdb"
	"snoopd/snoop"
)

const (
	// loopedStormLimit is how many frames a second a port in a loop may have flooded.
	loopedStormLimit = 1000

	probeEvery = time.Second
	// A loop has ended once so many probes in a row have not come back. Time would not do: a storm starves the daemon.
	probesToEnd = 4
	// A storm also crowds out the probes, so more must be lost while the port's limit is dropping frames.
	probesToEndInStorm = 60
	// A control frame that is seen again within lapTime has gone round a loop, and was not repeated by its sender.
	lapTime = 100 * time.Millisecond
	// maxRecentFrames bounds the control frames that are remembered for that.
	maxRecentFrames = 4096

	// loopIDsPerVLAN spaces the VLANs' loop IDs. It is odd, so that no two VLANs start at the same ID.
	loopIDsPerVLAN = 2*fdb.MaxPorts + 1
)

// probe is an IGMP message of an experimental type (RFC 3228) to all hosts. Switches flood it, and hosts ignore it.
var probe = []byte{
	0x45, 0xc0, 0, 28, // IPv4, internetwork control, 28 bytes
	0, 0, 0x40, 0, // room for the loop ID; don't fragment
	1, 2, 0x99, 0x1f, // TTL 1, IGMP, checksum
	0, 0, 0, 0, // source
	224, 0, 0, 1, // destination
	0xf0, 0, 0x0f, 0xff, // IGMP type, no code, checksum
	0, 0, 0, 0, // no group
}

// loopDetector finds forwarding loops in the network. A loop shows as an echo: one of the switch's
// own frames comes back. Each such frame carries a loop ID, which tells the port that it left by
// and keeps the frames of another machine with the same MAC address from being taken for echoes.
type loopDetector struct {
	salt   uint16
	looped fdb.PortSet // the ports that are in a loop

	// These are set only while there is a loop.
	nextProbe    time.Time
	recentFrames map[uint64]time.Time // when each control frame was last seen, by message.hash
}

// echo is the loop detector's state for one port.
type echo struct {
	vlan       uint16 // of the last echo that left or came back by this port
	lost       int    // probes since then
	calm       int    // of those, the last ones in a row with no storm
	stormDrops uint64 // as of the last probe
	probed     time.Time
}

func newLoopDetector() loopDetector {
	return loopDetector{salt: uint16(rand.Uint32()), recentFrames: map[uint64]time.Time{}}
}

// loopID depends on the VLAN, since a frame that comes back in another VLAN has
// passed a filter that joins the two, and has not gone round a loop.
func (d *loopDetector) loopID(portID int, vlan uint16) uint16 {
	return d.salt + vlan*loopIDsPerVLAN + uint16(portID)
}

// isDuplicate reports whether a message came in by a looped port just after it passed the switch.
func (d *loopDetector) isDuplicate(now time.Time, m *message) bool {
	if d.looped.Empty() {
		return false
	}

	if len(d.recentFrames) >= maxRecentFrames {
		clear(d.recentFrames)
	}
	if now.Sub(d.recentFrames[m.hash]) < lapTime && d.looped.Has(int(m.Port)) {
		return true
	}

	d.recentFrames[m.hash] = now
	return false
}

// hasLooped reports whether a message is the switch's own, or has passed the switch before.
func (l *Loop) hasLooped(now time.Time, m *message, ingress *port) bool {
	if origin := l.originOf(m); origin != nil {
		l.sawEcho(now, origin, ingress, m.VLAN)
		return true
	}
	return l.detector.isDuplicate(now, m)
}

// originOf returns the port on which the switch itself sent a message, or nil if it did not send it.
func (l *Loop) originOf(m *message) *port {
	id := m.loopID - l.detector.loopID(0, m.VLAN)
	if id >= fdb.MaxPorts || m.topologyChange {
		return nil
	}

	p := l.byID[id]
	if p == nil || !bytes.Equal(p.link.MAC, m.MAC[:]) {
		return nil
	}
	return p
}

// sawEcho marks as looped the ports that one of the switch's own frames left and came back by.
func (l *Loop) sawEcho(now time.Time, origin, ingress *port, vlan uint16) {
	// The switch forwards nothing between two isolated ports, so they close no loop.
	if origin != ingress && origin.Config.Isolated && ingress.Config.Isolated {
		return
	}

	looped := l.detector.looped
	for _, p := range []*port{origin, ingress} {
		p.echo.lost = 0
		p.echo.calm = 0
		p.echo.vlan = vlan
		looped = looped.With(p.ID, true)
	}
	l.setLooped(looped)

	if l.detector.nextProbe.IsZero() {
		l.detector.nextProbe = now.Add(probeEvery)
	}
}

// sendProbe looks for a loop through a port, at a bounded rate. p may be nil.
func (l *Loop) sendProbe(now time.Time, p *port, vlan uint16) {
	if p == nil || !p.link.Up || now.Sub(p.echo.probed) < probeEvery/2 {
		return
	}

	// Without IGMP snooping the probe is forwarded as data, and would go round a loop for ever.
	if l.deps.Table.VLAN(vlan).Multicast[fdb.IPv4].NoSnooping {
		return
	}

	p.echo.probed = now
	l.sendIP(p, vlan, slices.Clone(probe))
}

// probeLoops checks whether the known loops are still there, if that is due.
func (l *Loop) probeLoops(now time.Time) {
	d := &l.detector
	if d.nextProbe.IsZero() || now.Before(d.nextProbe) {
		return
	}

	var looped fdb.PortSet
	for _, p := range l.ports {
		if d.looped.Has(p.ID) && p.link.Up && p.echo.goesOn(l.deps.StormDrops(p.ID)) {
			looped = looped.With(p.ID, true)
			l.sendProbe(now, p, p.echo.vlan)
		}
	}
	l.setLooped(looped)

	if looped.Empty() {
		d.nextProbe = time.Time{}
		clear(d.recentFrames)
		return
	}
	d.nextProbe = now.Add(probeEvery)
}

// goesOn counts a probe that is about to be sent, and reports whether the port is still taken to be in a loop.
func (e *echo) goesOn(stormDrops uint64) bool {
	if stormDrops != e.stormDrops {
		e.stormDrops = stormDrops
		e.calm = 0
	}

	e.lost++
	e.calm++
	return e.calm <= probesToEnd && e.lost <= probesToEndInStorm
}

func (l *Loop) setLooped(looped fdb.PortSet) {
	if looped == l.detector.looped {
		return
	}

	l.detector.looped = looped
	l.updateSwitching()
	l.publishSettings()
}

// stormLimit returns a port's configured limit, which is capped while the port is in a loop. 0 means none.
func (l *Loop) stormLimit(p Port) int {
	switch {
	case !l.detector.looped.Has(p.ID):
		return p.Config.StormLimit
	case p.Config.StormLimit == 0:
		return loopedStormLimit
	}
	return min(p.Config.StormLimit, loopedStormLimit)
}

func (l *Loop) loopWarnings() []snoop.Warning {
	var looped []string
	for _, p := range l.ports {
		if l.detector.looped.Has(p.ID) {
			looped = append(looped, p.Config.Name)
		}
	}
	if len(looped) == 0 {
		return nil
	}

	cure := cmp.Or(l.setup.LoopCure, "put the ports in a Linux bridge with STP and use --bridge")
	text := fmt.Sprintf("there is a loop through %s: snoopd's own frames come back, "+
		"so floods from there are held to %d frames a second. Pull a cable or end the echo, or %s",
		names.Some(looped), loopedStormLimit, cure)
	return []snoop.Warning{{Key: "loop", Text: text}}
}
