package onbridge

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/google/gopacket/layers"

	"snoopd/bpf"
	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/fdb"
)

// Datapath is the datapath.Datapath on a Linux bridge.
type Datapath struct {
	*datapath.Kernel
	programs *bpf.Datapath
	deps     Deps
	inEffect *current
	listener *listener

	lookMu sync.Mutex
	look   io.Closer // nil while no stream is counted

	capture io.Closer // feeds the tap in watch mode
}

// Open implements datapath.Datapath.
func (d *Datapath) Open(iface *attach.Interface) (datapath.Endpoint, error) {
	sender, err := afpacket.Dial(iface.Link.Index)
	if err != nil {
		return nil, err
	}
	return &endpoint{d: d, iface: iface, sender: sender}, nil
}

// Prepare makes one of the switch's own frames ready to be sent on a port. It returns nil if none is to be sent.
func (d *Datapath) Prepare(number int, frame []byte) []byte {
	l := d.inEffect.Load()
	p := l.byNumber[number]
	if p == nil || l.mode == Watch {
		return nil
	}

	// The egress program turns the frame round, to the local stack. Should another
	// filter keep it from that, the bridge gets the frame, and it snoops no broadcast.
	if p.BridgeDevice {
		return slices.Concat(layers.EthernetBroadcast, frame[len(layers.EthernetBroadcast):])
	}

	d.deps.Events.Warn(d.programs.NoteOwnFrame(loop.Signature(frame)))
	return frame
}

// Watch implements datapath.Readout.
func (d *Datapath) Watch(on bool) {
	d.lookMu.Lock()
	defer d.lookMu.Unlock()

	if on && d.look == nil {
		var err error
		d.look, err = d.programs.Look()
		d.deps.Events.Warn(err)
	}

	d.Kernel.Watch(on)

	if !on && d.look != nil {
		d.deps.Events.Warn(d.look.Close())
		d.look = nil
	}
}

// TakePassed returns the ports that each stream has left by since the last call, under Watch. The keys have no VLAN.
func (d *Datapath) TakePassed() (map[fdb.GroupKey]fdb.PortSet, error) { return d.programs.TakePassed() }

// Tap implements datapath.Readout.
func (d *Datapath) Tap(ports fdb.PortSet, group netip.Addr) error {
	if d.capture == nil && d.inEffect.Load().mode == Watch {
		socket, err := d.programs.Capture()
		if err != nil {
			return err
		}
		d.capture = socket
	}
	return d.Kernel.Tap(ports, group)
}

// Untap implements datapath.Readout.
func (d *Datapath) Untap() {
	if d.capture != nil {
		d.deps.Events.Warn(d.capture.Close())
		d.capture = nil
	}
	d.Kernel.Untap()
}

func (d *Datapath) close() {
	d.Watch(false)
	d.listener.close()
	d.Close()
}

// endpoint is the datapath.Endpoint of a member, or of the bridge device.
type endpoint struct {
	d      *Datapath
	iface  *attach.Interface
	sender *afpacket.Sender

	socket io.Closer  // listens in place of a program, in watch mode before Linux 6.6
	queue  *portQueue // nil while it is not plugged
}

func (e *endpoint) watches() bool { return e.d.inEffect.Load().mode == Watch }

func (e *endpoint) Attach() error {
	attach := e.attachPrograms
	if e.watches() {
		attach = e.attachListener
	}

	if err := attach(); err != nil {
		return datapath.UnavailableError{Cause: fmt.Errorf("attach to %s at tc: %w", e.iface.Link.Name, err)}
	}
	if e.watches() {
		return nil
	}
	return e.iface.ResumeSnooping()
}

func (e *endpoint) attachPrograms() error {
	if err := e.iface.AttachBridged(e.d.programs, e.d.deps.Owner); err != nil {
		return err
	}

	// Without an egress program a member gets what the bridge sends it, and Repair says so.
	// But the bridge device's is the only way to this machine's own stack.
	err := e.iface.EnsureEgress(e.d.programs, attach.Condition{})
	if e.iface.Link.Kind == netdev.KindBridge {
		return err
	}
	return nil
}

func (e *endpoint) attachListener() error {
	err := e.iface.AttachListener(e.d.programs)
	if errors.Is(err, ebpf.ErrNotSupported) {
		e.socket, err = e.d.programs.Listen(e.iface.Link.Index)
	}
	return err
}

func (e *endpoint) Repair(c attach.Condition) error {
	if e.watches() {
		return nil
	}

	if c.Displaced {
		if err := e.iface.ReattachTC(e.d.programs); err != nil {
			return fmt.Errorf("snoopd's tc filter could not be put in place, so its reports go unheard: %w", err)
		}
	}
	if err := e.iface.EnsureEgress(e.d.programs, c); err != nil {
		return fmt.Errorf("it gets all that the bridge sends it, since snoopd's egress program could not be attached: %w", err)
	}
	return nil
}

func (e *endpoint) Plug(b datapath.Binding) error {
	cookie, err := e.sender.Cookie()
	if err != nil {
		return err
	}

	e.d.programs.SetSender(b.Port, cookie)
	e.d.deps.Outlets[b.Port].Store(&afpacket.Outlet{Sender: e.sender, Stats: b.Stats})
	e.queue = e.d.listener.plug(b)
	return e.d.programs.SetInterface(b.Port, e.iface.Link.Index)
}

func (e *endpoint) Unplug(port int) error {
	e.d.deps.Outlets[port].Store(nil)
	e.unplugQueue()
	return e.d.programs.SetInterface(port, 0)
}

func (e *endpoint) unplugQueue() {
	if e.queue != nil {
		e.d.listener.unplug(e.queue)
		e.queue = nil
	}
}

func (e *endpoint) IsGone() bool { return e.sender.IsUnbound() }

func (e *endpoint) CollectOverruns(stats *afpacket.Stats) {
	if e.queue != nil {
		stats.ControlOverruns.Add(e.d.programs.TakeMissedSightings(e.queue.Port))
	}
}

func (e *endpoint) Close() {
	e.unplugQueue()
	e.sender.Close()
	if e.socket != nil {
		_ = e.socket.Close() // it holds no frame
	}
}
