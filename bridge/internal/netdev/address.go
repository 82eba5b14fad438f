package netdev

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// Address is an IP address at which this machine may be reached. IPv6 link-local addresses do not count.
type Address struct {
	IP netip.Addr
	// Automatic says that the kernel made the address from an IPv6 router advertisement.
	Automatic bool
}

// ListAddresses returns the addresses, by the index of their interface.
func ListAddresses() (map[int][]Address, error) {
	all, err := nlmsg.Dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list the addresses: %w", err)
	}

	addresses := map[int][]Address{}
	for _, a := range all {
		ip, ok := netip.AddrFromSlice(a.IP)
		ip = ip.Unmap()
		isLinkLocal6 := ip.Is6() && ip.IsLinkLocalUnicast()
		if !ok || isLinkLocal6 {
			continue
		}

		address := Address{IP: ip, Automatic: ip.Is6() && isAutomatic(a.Flags)}
		addresses[a.LinkIndex] = append(addresses[a.LinkIndex], address)
	}
	return addresses, nil
}

// isAutomatic reports whether the flags of an IPv6 address are those of the kernel's own SLAAC.
// A network manager that does SLAAC itself also manages the routes, and so sets noprefixroute.
func isAutomatic(flags int) bool {
	const (
		bySLAAC   = unix.IFA_F_MANAGETEMPADDR | unix.IFA_F_TEMPORARY
		byProgram = unix.IFA_F_PERMANENT | unix.IFA_F_NOPREFIXROUTE
	)
	return flags&bySLAAC != 0 && flags&byProgram == 0
}

// ReportSources returns the addresses from which the kernel sends an interface's IGMP and MLD reports.
func ReportSources(index int) (igmp, mld netip.Addr, _ error) {
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
	all, err := nlmsg.Dump(func() ([]netlink.Addr, error) { return netlink.AddrList(link, netlink.FAMILY_ALL) })
	if err != nil {
		return igmp, mld, fmt.Errorf("list the addresses: %w", err)
	}

	igmp = netip.IPv4Unspecified()
	mld = netip.IPv6Unspecified()
	for _, a := range slices.Backward(all) { // the first wins
		ip, _ := netip.AddrFromSlice(a.IP)

		switch ip = ip.Unmap(); {
		case ip.Is4():
			igmp = ip
		case ip.IsLinkLocalUnicast():
			mld = ip
		}
	}
	return igmp, mld, nil
}
