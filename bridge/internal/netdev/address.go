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
	messages, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETADDR, unix.NLM_F_DUMP, make(nlmsg.Header, unix.SizeofIfAddrmsg))
	if err != nil {
		return nil, fmt.Errorf("list the addresses: %w", err)
	}

	addresses := map[int][]Address{}
	for _, message := range messages {
		if address, ok := parseAddress(message); ok {
			index := nlmsg.IndexIn(message)
			addresses[index] = append(addresses[index], address)
		}
	}
	return addresses, nil
}

// parseAddress reports false for a message whose address does not count.
func parseAddress(message []byte) (Address, bool) {
	attrs := nlmsg.Parse(message[unix.SizeofIfAddrmsg:])
	octets := attrs.Bytes(unix.IFA_ADDRESS)
	if attrs.Has(unix.IFA_LOCAL) { // the other may be a peer's
		octets = attrs.Bytes(unix.IFA_LOCAL)
	}

	ip, ok := netip.AddrFromSlice(octets)
	isLinkLocal6 := ip.Is6() && ip.IsLinkLocalUnicast()
	return Address{IP: ip, Automatic: ip.Is6() && isAutomatic(attrs.Number(unix.IFA_FLAGS))}, ok && !isLinkLocal6
}

// isAutomatic reports whether the flags of an IPv6 address are those of the kernel's own SLAAC.
// A network manager that does SLAAC itself also manages the routes, and so sets noprefixroute.
func isAutomatic(flags uint32) bool {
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
