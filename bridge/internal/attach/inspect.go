package attach

import (
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"snoopd/bpf"
	"snoopd/bridge/internal/netdev"
)

// Condition is what other programs can change on a claimed interface, beyond what its netdev.Link shows.
type Condition struct {
	// Survey lists the tc filters of others, and says what became of snoopd's.
	bpf.Survey

	Offloads      map[string]bool // true for those that are on
	Promisc       bool
	OwnXDP        bool   // the attached XDP program is snoopd's
	ForeignXDP    uint32 // the ID of the attached XDP program, if it is not snoopd's
	SysctlChanged bool   // a sysctl that BlockLocalStack set has another value

	xdpProgram  uint32
	tcxPrograms []ebpf.ProgramID
}

// Inspect reads the interface's condition.
func (i *Interface) Inspect() (Condition, error) {
	found, err := netlink.LinkByIndex(i.Link.Index)
	if isGone(err) { // a netlink event is about to say so
		return Condition{}, nil
	}
	if err != nil {
		return Condition{}, err
	}

	l := netdev.LinkOf(found)
	c := Condition{
		Promisc:       l.Promisc,
		OwnXDP:        l.XDPProgram != 0 && i.hook.OwnsXDP(l.XDPProgram),
		SysctlChanged: i.sysctls.changed(i.Link.Name),
		xdpProgram:    l.XDPProgram,
		tcxPrograms:   i.hook.TCXPrograms(),
	}
	if !c.OwnXDP {
		c.ForeignXDP = l.XDPProgram
	}

	c.Offloads, _ = readOffloads(l.Name) // a driver that lists no offloads has none to turn off
	c.Survey, err = i.hook.Survey()
	return c, err
}

// Drifted is a quick check for those changes since Inspect that the kernel does not announce.
func (i *Interface) Drifted(since Condition) bool {
	l, err := netlink.LinkByIndex(i.Link.Index)
	if err != nil {
		return true
	}

	return netdev.LinkOf(l).XDPProgram != since.xdpProgram ||
		i.sysctls.changed(i.Link.Name) != since.SysctlChanged ||
		!slices.Equal(i.hook.TCXPrograms(), since.tcxPrograms)
}

// HasFilters reports whether others have a tc filter or a TCX program on either side of the interface.
func (c Condition) HasFilters() bool { return len(c.Ingress) > 0 || c.AnyIngress || c.Egress }
