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
		SysctlChanged: i.sysctls.changed(i.Link.KernelName()),
		xdpProgram:    l.XDPProgram,
		tcxPrograms:   i.hook.TCXPrograms(),
	}
	if !c.OwnXDP {
		c.ForeignXDP = l.XDPProgram
	}

	c.Offloads, _ = readOffloads(l.KernelName()) // a driver that lists no offloads has none to turn off
	c.Survey, err = i.hook.Survey()
	return c, err
}

// ProgramsDrifted reports whether the TCX programs have changed since Inspect, which the kernel does not announce.
func (i *Interface) ProgramsDrifted(since Condition) bool {
	return !slices.Equal(i.hook.TCXPrograms(), since.tcxPrograms)
}

// LinkDrifted is ProgramsDrifted for the XDP program and the sysctls, which take longer to read.
func (i *Interface) LinkDrifted(since Condition) bool {
	l, err := netlink.LinkByIndex(i.Link.Index)
	if err != nil {
		return true
	}

	return netdev.LinkOf(l).XDPProgram != since.xdpProgram || i.sysctls.changed(i.Link.KernelName()) != since.SysctlChanged
}

// HasFilters reports whether others have a tc filter or a TCX program on either side of the interface.
func (c Condition) HasFilters() bool { return len(c.Ingress) > 0 || c.AnyIngress || c.Egress }
