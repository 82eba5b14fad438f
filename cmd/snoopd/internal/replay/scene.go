package replay

import (
	"net"
	"slices"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

// surveyed is how many messages are read before the replay, to tell where the capture was made.
const surveyed = 20000

// scene is where a capture was made.
type scene struct {
	// onSwitch says that the capturing box passes messages on or asks for them. The engine then plays its
	// part, so what it sent is left out. Otherwise it is one more host, or a router.
	onSwitch bool
	// ports are the file's interfaces, if those are the ports. Otherwise each sending MAC address is one.
	ports []string
	cfg   bridge.Config
}

func survey(messages []message, bySnoopd bool, given *bridge.Config) scene {
	s := scene{onSwitch: bySnoopd, cfg: bridge.Config{Snoop: snoop.DefaultConfig()}}
	if given != nil {
		s.cfg = *given
	}
	var ports []string
	var asks [2]bool
	for _, m := range messages {
		isOwn := m.out && !m.copied
		if !m.copied && m.port != "" && !slices.Contains(ports, m.port) && len(ports) < maxSenders {
			ports = append(ports, m.port)
		}
		isSwitches := isOwn && m.Kind == igmp.Solicitation
		s.onSwitch = s.onSwitch || m.out && m.copied || isSwitches || isOwn && m.Kind == igmp.Query && m.Source.IsUnspecified()
		if family := snoop.FamilyOf(m.Source); isOwn && m.Kind == igmp.Query {
			asks[family] = true
			if given == nil {
				adopt(s.protocol(family), m)
			}
		}
	}
	if bySnoopd || len(ports) > 1 {
		s.ports = ports
	}
	for family, ownQuerier := range asks {
		p := s.protocol(snoop.Family(family))
		p.Querier = p.Querier && s.onSwitch && ownQuerier
		if !s.onSwitch && given == nil {
			*p = snoop.DefaultConfig().IGMP
			p.Querier, p.SnoopLinkScope = false, true // so that the table shows all that was reported
		}
	}
	return s
}

func (s *scene) protocol(family snoop.Family) *snoop.Protocol {
	if family == snoop.MLD {
		return &s.cfg.Snoop.MLD
	}
	return &s.cfg.Snoop.IGMP
}

// adopt takes the settings that one of the switch's own queries shows.
func adopt(p *snoop.Protocol, query message) {
	if query.Group.IsValid() {
		if !query.Group.IsLinkLocalMulticast() && query.MaxResponse > 0 {
			p.LastMemberInterval = query.MaxResponse
		}
		return
	}
	if query.Source.Is4() && !query.Source.IsUnspecified() {
		p.Address = query.Source
	}
	if query.Interval > 0 && query.Robustness > 0 {
		p.QueryInterval, p.Robustness = query.Interval, query.Robustness
		p.QueryResponseInterval = min(10*time.Second, query.Interval/2)
	}
}

// portOf names the port of a message that came in.
func (s *scene) portOf(m message) string {
	if s.ports != nil && m.port != "" && !m.out {
		return m.port
	}
	return net.HardwareAddr(m.sender[:]).String()
}

// leavesOut reports whether the engine is not to hear a message.
func (s *scene) leavesOut(m message) bool {
	return m.copied || m.out && s.onSwitch || m.Kind == igmp.Other || m.Kind == igmp.Solicitation
}
