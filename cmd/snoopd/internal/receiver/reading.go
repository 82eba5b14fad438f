package receiver

import (
	"errors"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/farend"
	"snoopd/snoop"
)

const procNet = "/proc/thread-self/net/"

// reading is a namespace at one moment, as far as it concerns one group.
type reading struct {
	links     map[int]link         // by index
	joins     map[int]snoop.Filter // by the index of the interface
	addresses []netip.Addr
	sockets   []socket
	counters  map[string]uint64 // by the names that nstat gives them
	route     int               // the interface by which the group is sent, or 0 if there is no route
}

// link is an interface of the namespace.
type link struct {
	name   string
	master int
	lower  int    // the interface that it is stacked on
	vlan   uint16 // of a VLAN device
	routes bool   // a multicast router takes its streams
}

// read returns nil for a namespace that cannot be read.
func read(namespace *farend.Namespace, group netip.Addr) *reading {
	r := &reading{links: map[int]link{}}

	err := namespace.Do(func() (err error) {
		r.counters = readCounters()
		r.route = routeTo(group)

		if r.sockets, err = readSockets(); err != nil {
			return err
		}
		if r.joins, err = bridge.ReadJoins(os.DirFS(procNet), group); err != nil {
			return err
		}
		return r.readLinks(group)
	})
	if err != nil {
		return nil
	}
	return r
}

// unreadable says why a namespace gave no reading.
func unreadable() string {
	if os.Geteuid() != 0 {
		return farend.NeedsRoot
	}
	return "snoopd cannot read the sockets behind this port"
}

func (r *reading) readLinks(group netip.Addr) error {
	links, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return err
	}

	routed := routedInterfaces(group)
	for _, l := range links {
		a := l.Attrs()
		seen := link{name: a.Name, master: a.MasterIndex, routes: slices.Contains(routed, a.Name)}
		if a.NetNsID < 0 && l.Type() != "veth" {
			seen.lower = a.ParentIndex
		}
		if vlan, isVLAN := l.(*netlink.Vlan); isVLAN {
			seen.vlan = uint16(vlan.VlanId)
		}
		r.links[a.Index] = seen
	}

	addresses, _ := netlink.AddrList(nil, netlink.FAMILY_ALL) // they only help to find a sender
	for _, address := range addresses {
		ip, _ := netip.AddrFromSlice(address.IP)
		r.addresses = append(r.addresses, ip.Unmap())
	}
	return nil
}

// routedInterfaces returns the words of the kernel's list of a multicast router's interfaces. Their names are among them.
func routedInterfaces(group netip.Addr) []string {
	file := "ip_mr_vif"
	if group.Is6() {
		file = "ip6_mr_vif"
	}

	text, _ := os.ReadFile(procNet + file) // a kernel without multicast routing has none
	return strings.Fields(string(text))
}

// readCounters leaves out the counters of a file that the kernel lacks.
func readCounters() map[string]uint64 {
	counters := map[string]uint64{}

	// These files have a line of names and then a line of values, each after the protocol and a colon.
	for _, file := range []string{"snmp", "netstat"} {
		text, _ := os.ReadFile(procNet + file)
		for pair := range slices.Chunk(strings.Split(string(text), "\n"), 2) {
			names := strings.Fields(pair[0])
			values := strings.Fields(pair[len(pair)-1])
			for i := 1; i < min(len(names), len(values)); i++ {
				counters[strings.TrimSuffix(names[0], ":")+names[i]], _ = strconv.ParseUint(values[i], 10, 64)
			}
		}
	}

	text, _ := os.ReadFile(procNet + "snmp6")
	for pair := range slices.Chunk(strings.Fields(string(text)), 2) {
		counters[pair[0]], _ = strconv.ParseUint(pair[len(pair)-1], 10, 64)
	}
	return counters
}

// routeTo returns the index of the interface that the calling thread's namespace sends by, or 0.
func routeTo(address netip.Addr) int {
	routes, err := netlink.RouteGet(address.AsSlice())
	if err != nil || len(routes) == 0 {
		return 0
	}
	return routes[0].LinkIndex
}

// refusesSource reports whether rp_filter drops a stream that comes in on an interface. The group must be joined there.
func refusesSource(namespace *farend.Namespace, index int, source, group netip.Addr) (refuses bool) {
	if !source.Is4() {
		return false
	}

	_ = namespace.Do(func() error { // after an error nothing is known against the source
		l, err := netlink.LinkByIndex(index)
		if err != nil {
			return err
		}
		if isOn := filtersPaths("all") || filtersPaths(l.Attrs().Name); !isOn || routeTo(source) == index {
			return nil
		}

		// The kernel routes this as it would the stream's packet, with its policy rules.
		_, err = netlink.RouteGetWithOptions(group.AsSlice(), &netlink.RouteGetOptions{IifIndex: index, SrcAddr: source.AsSlice()})
		refuses = errors.Is(err, unix.EXDEV) || errors.Is(err, unix.EINVAL)
		return nil
	})
	return refuses
}

func filtersPaths(device string) bool {
	mode, err := os.ReadFile("/proc/sys/net/ipv4/conf/" + device + "/rp_filter")
	return err == nil && strings.TrimSpace(string(mode)) != "0"
}
