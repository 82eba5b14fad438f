package bpf

import (
	"math/rand/v2"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// fanDevice is a tap that holds the fans' filters at its egress. The kernel removes it with
// the process, however that ends. It is down and has no carrier, so a frame that no filter
// takes is an error to the program, even if somebody brings it up.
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
	request, err := unix.NewIfreq("snoopd-fan%d")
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

func (d *fanDevice) close() { _ = unix.Close(d.fd) } // nothing was written

// addFilter copies the frames that bear an ID to the interfaces.
func (d *fanDevice) addFilter(id uint32, ifindexes []uint32) error {
	const cb0, match = 48, -1 // an offset in struct __sk_buff, and cls_bpf's word for "run the actions"
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "snoopd_fan", Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, cb0, asm.Word),
		asm.Mov.Imm(asm.R0, 0),
		asm.JNE.Imm32(asm.R2, int32(id), "end"),
		asm.Mov.Imm(asm.R0, match),
		asm.Return().WithSymbol("end"),
	}})
	if err != nil {
		return err
	}
	defer program.Close()
	var actions []netlink.Action
	for _, ifindex := range ifindexes {
		actions = append(actions, &netlink.MirredAction{
			ActionAttrs: netlink.ActionAttrs{Action: netlink.TC_ACT_PIPE}, MirredAction: netlink.TCA_EGRESS_MIRROR, Ifindex: int(ifindex),
		})
	}
	actions[len(actions)-1].Attrs().Action = netlink.TC_ACT_STOLEN

	options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	options.AddRtAttr(nl.TCA_BPF_FD, nl.Uint32Attr(uint32(program.FD())))
	if err := netlink.EncodeActions(options.AddRtAttr(nl.TCA_BPF_ACT, nil), actions); err != nil {
		return err
	}
	request := d.filterRequest(unix.RTM_NEWTFILTER, unix.NLM_F_CREATE|unix.NLM_F_EXCL, id)
	request.AddData(options)
	_, err = request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

func (d *fanDevice) removeFilter(id uint32) error {
	_, err := d.filterRequest(unix.RTM_DELTFILTER, 0, id).Execute(unix.NETLINK_ROUTE, 0)
	return err
}

// filterRequest is made here because the library's BPF filters have no actions.
func (d *fanDevice) filterRequest(kind, flags int, id uint32) *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(kind, flags|unix.NLM_F_ACK)
	request.AddData(&nl.TcMsg{
		Ifindex: int32(d.index), Handle: id, Parent: netlink.HANDLE_MIN_EGRESS, Info: netlink.MakeHandle(1, nl.Swap16(unix.ETH_P_ALL)),
	})
	request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("bpf")))
	return request
}
