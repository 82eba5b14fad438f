package datapath

import (
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/bpf"
	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/netdev"
	"snoopd/fdb"
)

// PausedAfter is how long the programs on a Linux bridge go on without a Heartbeat. They then leave
// every frame to the bridge, since nobody is following its port states and its firewall.
const PausedAfter = 3 * time.Second

// Bridged is the Datapath on a Linux bridge. It takes only IP multicast from the bridge,
// and has the bridge device as this machine's port.
type Bridged struct {
	*Kernel
	owner string

	settings     atomic.Pointer[bpf.Bridge]      // as the programs have them
	deviceSender atomic.Pointer[afpacket.Sender] // on the bridge device
}

// NewBridged is NewKernel for a Linux bridge. The programs end with the process. owner marks the filters that they may leave.
func NewBridged(owner string, deps Deps) (*Bridged, *fdb.Table, error) {
	programs, err := bpf.LoadBridged()
	if err != nil {
		return nil, nil, UnavailableError{Cause: err}
	}

	k, table, err := newKernel(programs, deps)
	if err != nil {
		return nil, nil, err
	}

	b := &Bridged{Kernel: k, owner: owner}
	b.settings.Store(&bpf.Bridge{})
	k.control.reinject = b.reinject
	return b, table, nil
}

// Heartbeat tells the programs that their daemon is serving. Before the first, they leave every frame to the bridge.
func (b *Bridged) Heartbeat() { b.programs.FloodAfter(PausedAfter) }

// Open implements Datapath. A socket on a member would get no frame that the bridge takes. So the
// programs punt a member's control frames to the bridge device, with a mark that names the member.
func (b *Bridged) Open(iface *attach.Interface) (Endpoint, error) {
	l := iface.Link
	isDevice := l.Kind == netdev.KindBridge
	device := l.Master
	if isDevice {
		device = l.Index
	}

	s, err := openSockets(l.Index, device, afpacket.Options{
		Protocol: unix.ETH_P_8021Q,
		Discreet: true,
		Filter:   markFilter(bpf.UpMark(l.Index)),
	})
	if err != nil {
		return nil, err
	}

	if isDevice {
		if err := s.sender.SetMark(bpf.MarkToBox); err != nil {
			s.Close()
			return nil, err
		}
		b.deviceSender.Store(s.sender)
	}

	base := kernelEndpoint{sockets: s, kernel: b.Kernel, iface: iface}
	return &bridgedEndpoint{kernelEndpoint: base, bridged: b, isDevice: isDevice}, nil
}

// Steer implements Programs.
func (b *Bridged) Steer(s Steering) {
	b.setBridge(s.Bridge)
	b.Kernel.Steer(s)
}

func (b *Bridged) setBridge(settings bpf.Bridge) {
	if *b.settings.Swap(&settings) != settings {
		b.programs.SetBridge(settings)
	}
}

// TakePassed returns the ports that the bridge has let each stream get to since the last call, under Watch.
func (b *Bridged) TakePassed() (map[fdb.GroupKey]fdb.PortSet, error) { return b.programs.TakePassed() }

// reinject gives a handled control frame back to the bridge in prune mode, so that the firewall can still drop it.
func (b *Bridged) reinject(from *controlSource, f *fdb.Frame, v *fdb.Verdict) bool {
	settings := b.settings.Load()
	sender := b.deviceSender.Load()
	if !settings.Prunes || sender == nil {
		return false
	}
	if v.Ports.Empty() && !settings.HasStrangers { // no port wants the frame, and the bridge has no unmanaged member
		return true
	}

	if sender.WriteMarked(f, b.programs.Ticket(from.ifindex, v.Ports)) != nil {
		from.Stats.Drop(fdb.DropTxError)
	}
	return true
}

// bridgedEndpoint is the Endpoint of a Bridged: a member, or the bridge device.
type bridgedEndpoint struct {
	kernelEndpoint
	bridged  *Bridged
	isDevice bool
}

func (e *bridgedEndpoint) Attach() error {
	e.iface.PrepareBridged(e.bridged.owner)
	if !e.isDevice {
		return e.kernelEndpoint.Attach()
	}

	// The programs must know which interface is the bridge device before they run on it.
	settings := *e.bridged.settings.Load()
	settings.Index = e.ifindex
	e.bridged.setBridge(settings)

	if err := e.iface.AttachToBridge(e.kernel.programs); err != nil {
		return fmt.Errorf("attach to %s at tc: %w", e.iface.Link.Name, err)
	}
	return e.iface.Snooping().Stop()
}

func (e *bridgedEndpoint) Repair(c attach.Condition) error {
	if err := e.kernelEndpoint.Repair(c); err != nil {
		return err
	}

	needsEgress := e.isDevice || e.bridged.settings.Load().Prunes
	if !needsEgress {
		return e.iface.DetachEgress()
	}

	if err := e.iface.EnsureEgress(e.kernel.programs, c); err != nil {
		return fmt.Errorf("it gets every stream, since snoopd's egress program could not be attached: %w", err)
	}
	return nil
}
