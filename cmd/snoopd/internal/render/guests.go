package render

import (
	"snoopd/bridge"
	"snoopd/snoop"
)

// Guests has the name of what is behind each port, for the ports where that is known.
type Guests map[string]string

// Label returns what to call a port where there is room for one name: its guest, unless that alone is ambiguous.
func (g Guests) Label(port string) string {
	guest := g[port]
	if guest == "" || guest == port {
		return port
	}

	for other, otherGuest := range g {
		if other != port && otherGuest == guest {
			return guest + " (" + port + ")"
		}
	}
	return guest
}

// These are the daemon's rows as JSON has them, each with its port's guest.
type (
	// Port is a row of `snoopd ports`.
	Port struct {
		bridge.Port
		Guest string `json:"guest"`
	}
	// Membership is a row of `snoopd groups`.
	Membership struct {
		snoop.Membership
		Guest string `json:"guest"`
	}
	// MAC is a row of `snoopd fdb`.
	MAC struct {
		bridge.MAC
		Guest string `json:"guest"`
	}
	// Status is `snoopd status`.
	Status struct {
		*bridge.Status
		Ports []Port `json:"ports"`
	}
)

// Ports gives each port its guest.
func (g Guests) Ports(ports []bridge.Port) []Port {
	return convert(ports, func(p bridge.Port) Port { return Port{p, g[p.Name]} })
}

// Memberships gives each membership its port's guest.
func (g Guests) Memberships(groups []snoop.Membership) []Membership {
	return convert(groups, func(m snoop.Membership) Membership { return Membership{m, g[m.Port]} })
}

// MACs gives each MAC address its port's guest.
func (g Guests) MACs(macs []bridge.MAC) []MAC {
	return convert(macs, func(m bridge.MAC) MAC { return MAC{m, g[m.Port]} })
}

// convert never returns nil, which JSON would print as null.
func convert[From, To any](rows []From, f func(From) To) []To {
	converted := make([]To, len(rows))
	for i, row := range rows {
		converted[i] = f(row)
	}
	return converted
}
