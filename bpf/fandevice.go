package bpf

import (
	"math/rand/v2"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// FanDevicePrefix begins the names of the interfaces that a Datapath makes for itself.
const FanDevicePrefix = "snoopd-fan"

// fanDevice is a tap that holds a fan's filter at its egress. The kernel removes it with
// the process, however that ends. It is down and has no carrier, so a frame that no filter
// takes is an error to the program, even if somebody brings it up.
//
// Fans do not share one, since a device's filters are tried in turn, and each miss costs what a copy saves.
type fanDevice struct {
	fd, index int
}

func newFanDevice() (*fanDevice, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	// If somebody deletes it, the programs must not find another interface under its index.
	const farFromOthers = 1 << 24
	d := &fanDevice{fd: fd, index: farFromOthers + rand.IntN(farFromOthers)}
	if err := d.create(); err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func (d *fanDevice) create() error {
	request, err := unix.NewIfreq(FanDevicePrefix + "%d")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_TUN_EXCL | unix.IFF_NO_CARRIER)
	if err := unix.IoctlSetPointerInt(d.fd, unix.TUNSETIFINDEX, d.index); err != nil {
		return err
	}
	if err := unix.IoctlIfreq(d.fd, unix.TUNSETIFF, request); err != nil {
		return err
	}
	attrs := netlink.QdiscAttrs{LinkIndex: d.index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0)}
	return netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: attrs})
}

// close first lets the frames on their way there pass.
func (d *fanDevice) close() { _ = unix.Close(d.fd) } // nothing was written

// filter matches every frame. It has no key, which the shortest would fail. More kernels lack matchall.
func (d *fanDevice) filter() *netlink.U32 {
	return &netlink.U32{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: d.index, Parent: netlink.HANDLE_MIN_EGRESS, Priority: 1, Protocol: unix.ETH_P_ALL},
		Sel:         &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL},
	}
}

func (d *fanDevice) copyTo(ifindexes []uint32) error {
	filter := d.filter()
	for _, ifindex := range ifindexes {
		filter.Actions = append(filter.Actions, &netlink.MirredAction{
			ActionAttrs: netlink.ActionAttrs{Action: netlink.TC_ACT_PIPE}, MirredAction: netlink.TCA_EGRESS_MIRROR, Ifindex: int(ifindex),
		})
	}
	filter.Actions[len(ifindexes)-1].Attrs().Action = netlink.TC_ACT_STOLEN
	return netlink.FilterAdd(filter)
}

func (d *fanDevice) removeFilter() error { return netlink.FilterDel(d.filter()) }
