package snoop

import (
	"net/netip"
	"slices"

	"snoopd/igmp"
)

// Port identifies a port. The caller picks small numbers.
type Port int

// Change is one step for the forwarding table. With Forwarding set it concerns
// the VLAN; otherwise Port's filter for Group went from Old to New.
type Change struct {
	VLAN       uint16
	Port       Port
	Group      netip.Addr
	Old, New   Filter
	Forwarding *Forwarding
}

// Forwarding says which ports get a VLAN's multicast beside those with listeners.
type Forwarding struct {
	Family   Family
	Snooping bool   // false: control messages are flooded like data
	FloodAll bool   // every port gets everything
	Always   []Port // router ports, and ports whose hosts have not answered yet
	Routers  []Port // the router ports in Always
	Quiet    []Port // the ports that get no query and no advertisement of any snoopd's, such as uplinks
	// Outside lists the ports that are not in the VLAN. Nothing is known of their
	// hosts, so a port that is moved into the VLAN must not be filtered meanwhile.
	Outside []Port
}

func (f *Forwarding) equal(g *Forwarding) bool {
	return f.Family == g.Family &&
		f.Snooping == g.Snooping &&
		f.FloodAll == g.FloodAll &&
		slices.Equal(f.Always, g.Always) &&
		slices.Equal(f.Routers, g.Routers) &&
		slices.Equal(f.Quiet, g.Quiet) &&
		slices.Equal(f.Outside, g.Outside)
}

// Send is a message to transmit.
type Send struct {
	Port    Port
	VLAN    uint16
	Source  netip.Addr
	Message igmp.Message
	// Periodic marks the general query of each Query Interval. Another querier's query on the port would do as well.
	Periodic bool
}

// Output is what the engine has produced. Changes must be applied in order.
type Output struct {
	Changes []Change
	Sends   []Send
	Events  []Event
}

// reuse empties a buffer, and keeps its memory unless a burst made it large.
func reuse[T Change | Send | Event](buffer []T) []T {
	const largestKept = 4096

	if cap(buffer) > largestKept {
		return nil
	}
	return buffer[:0]
}
