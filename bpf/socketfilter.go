package bpf

import (
	"fmt"
	"io"
	"net"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/mdlayher/packet"
	cbpf "golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// everyInterface is the index that binds a packet socket to no interface in particular.
const everyInterface = 0

// Look shows the programs where a Linux bridge's streams go, until it is closed. See look.h.
// It slows every interface of the namespace a little, as a running tcpdump does.
func (d *Datapath) Look() (io.Closer, error) {
	return openFilterSocket(everyInterface, d.objects.Programs[kernelProgSnoopdLook])
}

// Capture gives a Tap the streams of a Linux bridge that is only watched, until it is closed.
func (d *Datapath) Capture() (io.Closer, error) {
	return openFilterSocket(everyInterface, d.objects.Programs[kernelProgSnoopdCapture])
}

// Listen makes the sightings of an interface's control frames without attaching anything to it, until it is closed.
// It is for a kernel without TCX, since it costs more than Hook.AttachListener.
func (d *Datapath) Listen(ifindex int) (io.Closer, error) {
	return openFilterSocket(ifindex, d.objects.Programs[kernelProgSnoopdListen])
}

// openFilterSocket has a program see every frame that arrives on an interface, or leaves by it.
func openFilterSocket(ifindex int, program *ebpf.Program) (io.Closer, error) {
	dropAll, _ := cbpf.RetConstant{}.Assemble() // a return always assembles
	config := &packet.Config{Filter: []cbpf.RawInstruction{dropAll}}

	conn, err := packet.Listen(&net.Interface{Index: ifindex}, packet.Raw, unix.ETH_P_ALL, config)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}

	if err := link.AttachSocketFilter(conn, program); err != nil {
		_ = conn.Close() // it holds no frame
		return nil, fmt.Errorf("give a packet socket its program: %w", err)
	}
	return conn, nil
}
