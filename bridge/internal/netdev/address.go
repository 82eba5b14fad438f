package netdev

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// Address is one by which the box may be reached. IPv6 link-local ones do not count.
type Address struct {
	IP netip.Addr
	// Automatic says that the kernel made it from a router advertisement.
	Automatic bool
}

// ListAddresses returns the addresses by interface.
func ListAddresses() (map[int][]Address, error) {
	all, err := nlmsg.Dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list the addresses: %w", err)
	}
	addresses := map[int][]Address{}
	for _, a := range all {
		ip, ok := netip.AddrFromSlice(a.IP)
		ip = ip.Unmap()
		if ok && (ip.Is4() || !ip.IsLinkLocalUnicast()) {
			addresses[a.LinkIndex] = append(addresses[a.LinkIndex], Address{IP: ip, Automatic: ip.Is6() && isAutomatic(a.Flags)})
		}
	}
	return addresses, nil
}

// isAutomatic goes by the flags of an IPv6 address. Network managers that do
// SLAAC themselves keep the routes to themselves too, and so set noprefixroute.
func isAutomatic(flags int) bool {
	return flags&(unix.IFA_F_MANAGETEMPADDR|unix.IFA_F_TEMPORARY) != 0 && flags&(unix.IFA_F_PERMANENT|unix.IFA_F_NOPREFIXROUTE) == 0
}
