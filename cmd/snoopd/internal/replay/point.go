package replay

import (
	"net"
	"slices"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

const (
	// lookAhead is how many messages are read before the replay starts, to tell where the capture was made.
	lookAhead = 20000

	// defaultResponseInterval is that of RFC 3376 section 8.3.
	defaultResponseInterval = 10 * time.Second
)

// capturePoint is where in a network a capture was made, and so how it is to be replayed.
type capturePoint struct {
	// onSwitch says that the capturing machine forwards control messages, or queries as a switch does. The engine
	// then takes its place, so what the machine sent is not replayed. Otherwise the machine is a host or a router.
	onSwitch bool
	// interfaces are the file's interfaces, if they stand for the ports. Otherwise each sending MAC address stands for one.
	interfaces []string
	// config is what the engine runs with.
	config bridge.Config
}

// findCapturePoint draws its conclusions from a capture's first messages. given is the user's config, or nil.
func findCapturePoint(messages []message, bySnoopd bool, given *bridge.Config) capturePoint {
	point := capturePoint{
		onSwitch: bySnoopd || slices.ContainsFunc(messages, isSentBySwitch),
		config:   bridge.Config{Snoop: snoop.DefaultConfig()},
	}
	if given != nil {
		point.config = *given
	}
	if interfaces := interfacesOf(messages); bySnoopd || len(interfaces) > 1 {
		point.interfaces = interfaces
	}

	for _, family := range []snoop.Family{snoop.IGMP, snoop.MLD} {
		protocol := point.protocol(family)
		queries := localQueries(messages, family)
		protocol.Querier = protocol.Querier && point.onSwitch && len(queries) > 0

		switch {
		case given != nil:
			// The user's settings stand.
		case point.onSwitch:
			for _, query := range queries {
				adoptSettings(protocol, query)
			}
		default:
			*protocol = observerSettings()
		}
	}
	return point
}

// isSentBySwitch reports whether the capturing machine sent a message that only a switch sends:
// a forwarded message, a router solicitation, or a query from the unspecified address.
func isSentBySwitch(m message) bool {
	if !m.out {
		return false
	}

	isProxyQuery := m.Kind == igmp.Query && m.Source.IsUnspecified()
	return m.isCopy || m.Kind == igmp.Solicitation || isProxyQuery
}

// interfacesOf lists the interfaces on which messages were first seen.
func interfacesOf(messages []message) []string {
	var names []string
	for _, m := range messages {
		if m.isCopy || m.iface == "" || len(names) == maxPorts {
			continue
		}
		if !slices.Contains(names, m.iface) {
			names = append(names, m.iface)
		}
	}
	return names
}

// localQueries returns the queries of one family that the capturing machine originated.
func localQueries(messages []message, family snoop.Family) []message {
	var queries []message
	for _, m := range messages {
		if m.out && !m.isCopy && m.Kind == igmp.Query && snoop.FamilyOf(m.Source) == family {
			queries = append(queries, m)
		}
	}
	return queries
}

// observerSettings are for a capture that was not made on a switch. With them the
// engine sends no query, and its table shows every group that was reported.
func observerSettings() snoop.Protocol {
	protocol := snoop.DefaultConfig().IGMP
	protocol.Querier = false
	protocol.SnoopLinkScope = true
	return protocol
}

// adoptSettings copies the address and the timers that one of the switch's own queries shows.
func adoptSettings(protocol *snoop.Protocol, query message) {
	if !query.isGeneralQuery() {
		if !query.Group.IsLinkLocalMulticast() && query.MaxResponse > 0 {
			protocol.LastMemberInterval = query.MaxResponse
		}
		return
	}

	if query.Source.Is4() && !query.Source.IsUnspecified() {
		protocol.Address = query.Source
	}
	if query.Interval > 0 && query.Robustness > 0 {
		protocol.QueryInterval = query.Interval
		protocol.Robustness = query.Robustness
		protocol.QueryResponseInterval = min(defaultResponseInterval, query.Interval/2)
	}
}

// protocol points to the settings of one family.
func (c *capturePoint) protocol(family snoop.Family) *snoop.Protocol {
	if family == snoop.MLD {
		return &c.config.Snoop.MLD
	}
	return &c.config.Snoop.IGMP
}

// portOf names the port on which the engine is to receive a message.
func (c *capturePoint) portOf(m message) string {
	if c.interfaces != nil && m.iface != "" && !m.out {
		return m.iface
	}
	return net.HardwareAddr(m.sender[:]).String()
}

// reachesEngine reports whether the engine is to receive a message that is not a copy.
func (c *capturePoint) reachesEngine(m message) bool {
	if m.out && c.onSwitch {
		return false
	}
	return m.Kind != igmp.Other && m.Kind != igmp.Solicitation
}
