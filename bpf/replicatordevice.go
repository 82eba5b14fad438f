package bpf

import (
	"math/rand/v2"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// FanDevicePrefix begins the names of the interfaces that a Datapath makes for its mirred replicators.
const FanDevicePrefix = "snoopd-fan"

// A replicator's device gets a random ifindex from here to twice this, far from those that the kernel hands out.
// So if somebody deletes the device, the programs do not find another interface under its ifindex.
const firstReplicatorIfindex = 1 << 24

// replicatorDevice is a tap interface that holds a replicator's filter at its egress. The kernel removes it with the
// process, however that ends. It is down and has no carrier, so a frame that no filter takes is an error to the program,
// even if somebody brings the device up.
//
// Replicators do not share a device, since its filters are tried in turn, and each miss costs what a copy saves.
type replicatorDevice struct {
	fd    int
	index int
}

func newReplicatorDevice() (*replicatorDevice, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}

	d := &replicatorDevice{fd: fd, index: firstReplicatorIfindex + rand.IntN(firstReplicatorIfindex)}
	if err := d.create(); err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func (d *replicatorDevice) create() error {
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
	return netlink.QdiscAdd(clsactQdisc(d.index))
}

// close removes the device. The kernel first lets the frames pass that are on their way there.
func (d *replicatorDevice) close() {
	_ = unix.Close(d.fd) // nothing was written
}

// filter returns a u32 filter that matches every frame. It has no key, since the shortest frames would fail one.
// More kernels lack matchall than u32.
func (d *replicatorDevice) filter() *netlink.U32 {
	return &netlink.U32{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: d.index,
			Parent:    netlink.HANDLE_MIN_EGRESS,
			Priority:  1,
			Protocol:  unix.ETH_P_ALL,
		},
		Sel: &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL},
	}
}

// addFilter makes the device copy each frame to the interfaces.
func (d *replicatorDevice) addFilter(ifindexes []uint32) error {
	filter := d.filter()
	for _, ifindex := range ifindexes {
		filter.Actions = append(filter.Actions, &netlink.MirredAction{
			ActionAttrs:  netlink.ActionAttrs{Action: netlink.TC_ACT_PIPE},
			MirredAction: netlink.TCA_EGRESS_MIRROR,
			Ifindex:      int(ifindex),
		})
	}

	last := filter.Actions[len(ifindexes)-1]
	last.Attrs().Action = netlink.TC_ACT_STOLEN
	return netlink.FilterAdd(filter)
}

func (d *replicatorDevice) removeFilter() error { return netlink.FilterDel(d.filter()) }
