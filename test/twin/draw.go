package twin

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
)

var groups = []netip.Addr{
	netip.MustParseAddr("239.1.1.1"),
	netip.MustParseAddr("232.1.1.1"),
	netip.MustParseAddr("ff15::101"),
	netip.MustParseAddr("ff35::101"),
}

const memberCount = 5

// Scenario is a bridge, its neighbours, and what is done to them before and after snoopd starts.
type Scenario struct {
	bridgeOptions string
	members       []memberKind
	sender        int // of the steady streams, among the members' hosts and the box
	before, after []step

	// hidesQueries says that the querier's queries may not reach some host.
	hidesQueries bool
}

// mayGain reports whether the promise excuses a stream that a host wants, and gets only with snoopd.
// snoopd asks the hosts that the querier does not reach, and their answers keep the bridge's entries from running out.
func (s Scenario) mayGain() bool {
	return s.hidesQueries && strings.Contains(s.bridgeOptions, "mcast_membership_interval")
}

// step is one change, which is made to each of the twins.
type step struct {
	text  string
	apply func(*site)
}

func commands(format string, args ...string) step {
	lines := format
	for i, arg := range args {
		lines = strings.ReplaceAll(lines, fmt.Sprint("$", i+1), arg)
	}
	return step{text: lines, apply: func(at *site) { at.run(lines) }}
}

// String lists the scenario, for one who is to build it by hand.
func (s Scenario) String() string {
	lines := []string{"ip link add br0 type bridge " + s.bridgeOptions}
	for i, kind := range s.members {
		lines = append(lines, fmt.Sprintf("p%d: %s", i, kind))
	}
	for _, step := range slices.Concat(s.before, []step{{text: "snoopd starts"}}, s.after) {
		lines = append(lines, step.text)
	}
	return strings.Join(lines, "\n")
}

// drawer draws one scenario.
type drawer struct {
	*rand.Rand
	Scenario
	hosts  []string // their names, in the order of site.hosts
	vlans  bool
	vlanOf map[string]string // by host
	serial int               // for the names of tables and devices

	joined map[membership]bool
	taken  map[string]bool // what a scenario can have only one of
}

// Draw returns a seed's scenario. With vlans, it needs a kernel that has VLAN devices and VLAN filtering.
func Draw(seed uint64, vlans bool) Scenario {
	d := &drawer{Rand: rand.New(rand.NewPCG(seed, 0)), vlans: vlans, joined: map[membership]bool{}, taken: map[string]bool{}}
	d.drawNetwork()

	for range 2 + d.IntN(4) {
		d.before = append(d.before, d.setting()...)
	}
	for range 8 {
		d.before = append(d.before, d.join()...)
	}

	for range 1 + d.IntN(3) {
		d.after = append(d.after, d.setting()...)
	}
	for range 5 {
		d.after = append(d.after, d.join()...)
	}
	return d.Scenario
}

func pick[T any](d *drawer, from ...T) T { return from[d.IntN(len(from))] }

func (d *drawer) oneIn(n int) bool { return d.IntN(n) == 0 }

func (d *drawer) member() string { return d.hosts[d.IntN(memberCount)] }

// device returns a member or, less often, the bridge device.
func (d *drawer) device() string { return pick(d, d.member(), d.member(), box) }

func (d *drawer) newName(prefix string) string {
	d.serial++
	return fmt.Sprint(prefix, d.serial)
}

// isFirst reports whether the scenario has not had this yet.
func (d *drawer) isFirst(what string) bool {
	had := d.taken[what]
	d.taken[what] = true
	return !had
}

func (d *drawer) drawNetwork() {
	// The timers, in hundredths of a second, let the bridge filter soon, and forget a host that it does not hear.
	const timers = "mcast_query_interval 100 mcast_startup_query_interval 50 mcast_query_response_interval 20 " +
		"mcast_membership_interval 300 mcast_querier_interval 300"

	for i := range memberCount {
		d.members = append(d.members, pick(d, direct, direct, direct, direct, behind, guarded, tunneled))
		d.hosts = append(d.hosts, fmt.Sprint("p", i))
	}
	d.hosts = append(d.hosts, box)
	d.sender = d.IntN(len(d.hosts))

	d.bridgeOptions = pick(d, "", "mcast_igmp_version 3 mcast_mld_version 2 ")
	switch d.IntN(6) {
	case 0:
		d.bridgeOptions += "mcast_snooping 0"
	case 1, 2:
		d.bridgeOptions += "mcast_querier 1 " + timers
	case 3:
		d.bridgeOptions += timers
		router := d.IntN(memberCount)
		d.before = append(d.before, step{d.hosts[router] + " queries", func(at *site) { at.query(at.hosts[router]) }})
	}

	if d.vlans {
		d.drawVLANs()
	}
	if d.oneIn(3) {
		d.addMacvlan()
	}

	// What a bridge that filters by source gives an older host depends on the order of the reports.
	filtersSources := strings.Contains(d.bridgeOptions, "mcast_igmp_version 3") && strings.Contains(d.bridgeOptions, timers)
	for host, name := range d.hosts {
		if d.oneIn(4) && !filtersSources {
			d.before = append(d.before, step{name + " speaks IGMPv2 and MLDv1", func(at *site) {
				at.hosts[host].ForceIGMP(2)
				at.hosts[host].ForceMLD(1)
			}})
		}
	}
}

// addMacvlan adds a host on a device that is stacked on the bridge.
func (d *drawer) addMacvlan() {
	d.hosts = append(d.hosts, macvlan)

	d.before = append(d.before, step{"a host has a macvlan on br0", func(at *site) {
		h := at.add(at.NewHost(macvlan))
		at.Sh(fmt.Sprintf("ip link add link br0 name %s netns %s type macvlan mode bridge", h.Device, h.Path()))
		h.Configure()
	}})
}

// drawVLANs puts each host in VLAN 10 or 20, untagged or on a VLAN device.
func (d *drawer) drawVLANs() {
	d.bridgeOptions += " vlan_filtering 1" + pick(d, "", " mcast_vlan_snooping 1")

	d.vlanOf = map[string]string{}
	for host, name := range d.hosts {
		vlan := pick(d, "10", "10", "10", "20")
		d.vlanOf[name] = vlan
		self := map[bool]string{true: " self"}[name == box]
		if name == box || d.oneIn(2) {
			d.before = append(d.before, commands("bridge vlan add dev $1 vid $2 pvid untagged$3", name, vlan, self))
			continue
		}

		d.before = append(d.before, commands("bridge vlan add dev $1 vid 2-30", name))
		d.before = append(d.before, step{name + " tags with " + vlan, func(at *site) {
			h := at.hosts[host]
			h.Sh("ip addr flush dev eth0")
			h.Sh("ip route flush dev eth0")
			h.Sh("ip link add tagged link eth0 up promisc on type vlan id " + vlan)
			h.Device = "tagged"
			h.Configure()
		}})
	}

	if strings.Contains(d.bridgeOptions, "mcast_querier 1") {
		d.before = append(d.before, commands("bridge vlan global set dev br0 vid 10 mcast_querier 1 mcast_query_interval 100 "+
			"mcast_startup_query_interval 50 mcast_query_response_interval 20 mcast_membership_interval 300"))
	}
}

// join has a host join a group, for any source or for one.
func (d *drawer) join() []step {
	host := d.IntN(len(d.hosts))
	source := d.IntN(len(d.hosts))
	m := membership{d.hosts[host], pick(d, groups...)}
	if d.joined[m] {
		return nil
	}
	d.joined[m] = true

	if d.oneIn(3) {
		return []step{{fmt.Sprintf("%s joins %v from %s", m.host, m.group, d.hosts[source]), func(at *site) {
			at.sockets[m] = at.hosts[host].Join(m.group, at.hosts[source])
		}}}
	}
	return []step{{fmt.Sprintf("%s joins %v", m.host, m.group), func(at *site) { at.sockets[m] = at.hosts[host].Join(m.group) }}}
}
