package lab

import (
	"fmt"
	"net"
	"net/netip"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"
)

// Host is a namespace with one interface and the kernel's own IP stack.
type Host struct {
	*Net
	Name    string // of its port on the switch
	Device  string
	MAC     net.HardwareAddr
	IP, IP6 netip.Addr

	tapOnce, senderOnce sync.Once
	sender              syscall.RawConn
	tap                 *Tap
}

// NewHost makes a host that is not plugged in yet. Hosts are 10.0.0.11 and up.
func (l *Lab) NewHost(name string) *Host { return l.NewNet().AsHost(name, "eth0") }

// AsHost makes a host of the namespace, on an interface that Configure sets up.
func (n *Net) AsHost(name, device string) *Host {
	n.hosts++
	id := 10 + n.hosts
	h := &Host{
		Net: n, Name: name, Device: device, MAC: net.HardwareAddr{2, 0, 0, 0, byte(id >> 8), byte(id)},
		IP: netip.AddrFrom4([4]byte{10, 0, byte(id >> 8), byte(id)}), IP6: netip.MustParseAddr(fmt.Sprint("fd00::", id)),
	}
	// Repeats of a join come soon, so that later reports are answers to queries.
	for _, key := range []string{"ipv4/conf/%s/igmpv2", "ipv4/conf/%s/igmpv3", "ipv6/conf/%s/mldv1", "ipv6/conf/%s/mldv2"} {
		h.Sysctl(fmt.Sprintf(key, "default")+"_unsolicited_report_interval", "20")
	}
	h.Sysctl("ipv4/igmp_max_memberships", "1000")
	return h
}

// Guest makes a host of a namespace whose eth0 a runtime has set up, and plugged in as port.
func (n *Net) Guest(port string) *Host {
	h := n.AsHost(port, "eth0")
	addresses, err := n.Netlink.AddrList(n.Link(h.Device), netlink.FAMILY_V4)
	n.Check(err)
	if len(addresses) == 0 {
		n.fail(fmt.Errorf("the host on %s has no address", port))
	}
	h.IP, h.MAC = netip.AddrFrom4([4]byte(addresses[0].IP.To4())), n.Link(h.Device).Attrs().HardwareAddr
	return h
}

// PortOf names the interface here that a guest's eth0 is cabled to.
func (n *Net) PortOf(guest *Net) string {
	link, err := n.Netlink.LinkByIndex(guest.Link("eth0").Attrs().ParentIndex)
	n.Check(err)
	return link.Attrs().Name
}

// Host makes a host on a new port of the namespace.
func (n *Net) Host(port string) *Host {
	h := n.NewHost(port)
	h.Plug(n)
	return h
}

// Hosts makes hosts on the ports p0, p1 and so on.
func (n *Net) Hosts(count int) (hosts []*Host, ports []string) {
	for i := range count {
		ports = append(ports, fmt.Sprint("p", i))
		hosts = append(hosts, n.Host(ports[i]))
	}
	return hosts, ports
}

// Plug cables the host to a new port of sw.
func (h *Host) Plug(sw *Net) { h.PlugAt(sw, 0) }

// PlugAt is Plug for a port with this index, or with any for 0.
func (h *Host) PlugAt(sw *Net, index int) {
	sw.cableAt(index, h.Name, h.Net, h.Device)
	if h.Datapath == "xdp" {
		h.FaceXDP(h.Device)
	}
	h.Configure()
	sw.SetUp(h.Name, true)
}

// Configure gives the host's interface its addresses and routes.
func (h *Host) Configure() {
	link := h.Link(h.Device)
	h.Check(h.Netlink.LinkSetHardwareAddr(link, h.MAC))
	h.Sysctl("ipv6/conf/"+h.Device+"/keep_addr_on_down", "1")
	h.AddAddress(h.Device, h.IP.String()+"/16")
	h.AddAddress(h.Device, h.IP6.String()+"/64")
	h.SetUp(h.Device, true)
	_, all, _ := net.ParseCIDR("224.0.0.0/4")
	h.Check(h.Netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: all}))
	h.tapOnce, h.senderOnce = sync.Once{}, sync.Once{}
}

// ForceIGMP makes the host speak one version.
func (h *Host) ForceIGMP(version int) {
	h.Sysctl("ipv4/conf/"+h.Device+"/force_igmp_version", fmt.Sprint(version))
}

// ForceMLD makes the host speak one version.
func (h *Host) ForceMLD(version int) {
	h.Sysctl("ipv6/conf/"+h.Device+"/force_mld_version", fmt.Sprint(version))
}

// Source returns the host's address of the group's family.
func (h *Host) Source(group netip.Addr) netip.Addr {
	if group.Is4() {
		return h.IP
	}
	return h.IP6
}

// Interface returns the host's interface.
func (h *Host) Interface() *net.Interface {
	return &net.Interface{Index: h.Link(h.Device).Attrs().Index, Name: h.Device}
}
