package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"
)

// load is what is sent through which switch, and to how many.
type load struct {
	datapath, peer string // no peer is the Linux bridge
	members, bytes int
	burst          bool
	groups         int
	sets           int // so many groups, each with another port as its last member
	ports          int // if more than the members need
	v6, trunks     bool
	unicast        bool // to a station behind the one member's port
	target         float64
	bridgeSetup
}

// fanOuts is a load at several numbers of members, each with its target.
func fanOuts(l load, targets map[int]float64, members ...int) (loads []load) {
	for _, l.members = range members {
		l.target = targets[l.members]
		loads = append(loads, l)
	}
	return loads
}

// besideTheSameBridge is a mode of --bridge for each family, with 1 and 8 members of 9 and of 65 ports.
func besideTheSameBridge(mode string, setup bridgeSetup, target float64) (loads []load) {
	for _, l := range []load{{bytes: 60}, {bytes: 80, v6: true}} {
		l.datapath = mode
		l.bridgeSetup = setup
		for _, l.ports = range []int{benchPorts, 65} {
			loads = append(loads, fanOuts(l, map[int]float64{1: target, 8: target}, 1, 8)...)
		}
	}
	return loads
}

func forwardingLoads() (loads []load) {
	all, many := []int{1, 4, 8, 16, 32, 64, 128}, []int{8, 16, 32, 64}
	atTC := map[int]float64{1: 1, 4: 1, 8: 1.1, 16: 1.1, 32: 1.1, 64: 1.1}
	for _, some := range [][]load{
		fanOuts(load{datapath: "xdp", bytes: 60, burst: true}, map[int]float64{8: 1.8, 64: 1.3}, all...),
		fanOuts(load{datapath: "xdp", bytes: 60}, map[int]float64{64: 1.1}, all...),
		fanOuts(load{datapath: "xdp", bytes: 1358, burst: true}, nil, 8, 64),
		fanOuts(load{datapath: "tc", bytes: 60, burst: true}, atTC, all...),
		fanOuts(load{datapath: "tc", bytes: 60}, atTC, all...),
		fanOuts(load{datapath: "tc", bytes: 1358, burst: true}, atTC, many...),
		fanOuts(load{datapath: "tc", bytes: 1358}, atTC, many...),
		fanOuts(load{datapath: "forward", bytes: 60}, atTC, all...),
		besideTheSameBridge("prune", bridgeSetup{firewall: true}, 0.88),
		besideTheSameBridge("prune", bridgeSetup{firewall: true, floods: true}, 0.88),
		besideTheSameBridge("watch", bridgeSetup{firewall: true}, 0.95),
		besideTheSameBridge("forward", bridgeSetup{firewall: true}, 1.05),
	} {
		loads = append(loads, some...)
	}
	return append(loads,
		load{datapath: "xdp", members: 1, bytes: 60, burst: true, unicast: true},
		load{datapath: "xdp", members: 8, bytes: 60, burst: true, groups: 16384},
		load{datapath: "xdp", members: 8, bytes: 60, burst: true, sets: 32, ports: 65},
		load{datapath: "xdp", members: 8, bytes: 80, burst: true, v6: true},
		load{datapath: "xdp", members: 8, bytes: 60, burst: true, trunks: true},
		load{datapath: "tc", members: 1, bytes: 60, unicast: true},
		load{datapath: "tc", members: 8, bytes: 60, groups: 16384},
		load{datapath: "tc", members: 8, bytes: 60, sets: 32, ports: 65},
		load{datapath: "tc", members: 8, bytes: 80, v6: true},
		load{datapath: "tc", members: 8, bytes: 60, trunks: true},
		load{datapath: "packet", peer: openVSwitch, members: 1, bytes: 60, target: 2},
		load{datapath: "packet", peer: openVSwitch, members: 4, bytes: 60, target: 2},
		load{datapath: "packet", peer: openVSwitch, members: 4, bytes: 1358, target: 2},
	)
}

func (l load) usualPeer() string { return cmp.Or(l.peer, linuxBridge) }

// size is the number of the switch's ports. Rows share three sizes.
func (l load) size() int {
	switch {
	case l.members > 64:
		return 129
	case l.members >= benchPorts:
		return 65
	}
	return cmp.Or(l.ports, benchPorts)
}

// segments is the length of a burst. Its copies must fit in the kernel's queue of 1,000 frames behind a veth.
func (l load) segments() int {
	if !l.burst {
		return 1
	}
	return min(48, 900/l.members)
}

// warmUp is the time in which snoopd makes the replicators or devmaps for the load's sets of ports, one after another.
func (l load) warmUp() time.Duration {
	return 250*time.Millisecond + time.Duration(l.sets)*30*time.Millisecond
}

// addresses returns groups that no other row on the same switch has.
func (l load) addresses(row int) []netip.Addr {
	groups := make([]netip.Addr, max(l.groups, l.sets, 1))
	for i := range groups {
		groups[i] = loadGroup(l.v6, row+i)
	}
	return groups
}

func (l load) sender() string { return map[bool]string{true: "burst", false: "single"}[l.burst] }

func (l load) String() string {
	name := fmt.Sprintf("%s: %d x %d B, %s", l.datapath, l.members, l.bytes, l.sender())
	switch {
	case l.groups > 0:
		name += fmt.Sprintf(", %d groups", l.groups)
	case l.sets > 0:
		name += fmt.Sprintf(", %d port sets", l.sets)
	case l.ports > 0:
		name += fmt.Sprintf(", %d ports", l.ports)
	case l.trunks:
		name += ", VLAN"
	case l.unicast:
		name += ", unicast"
	}

	if l.v6 {
		name += ", IPv6"
	}
	if l.firewall {
		name += ", firewall"
	}
	if l.floods {
		name += ", no querier"
	}
	return name
}

// line names the line of the chart that it is on, if any.
func (l load) line() string {
	if l.bytes != 60 || l.peer != "" || l.groups+l.sets > 0 || l.trunks || l.unicast || l.firewall {
		return ""
	}
	return l.datapath + ", " + l.sender()
}
