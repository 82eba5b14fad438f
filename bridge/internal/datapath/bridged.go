package datapath

import (
	"fmt"
	"sync/atomic"
	"time"

	cbpf "golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"snoopd/bpf"
	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/netdev"
	"snoopd/fdb"
)

// PausedAfter is how long the programs go on without a Heartbeat. They then leave all to the
// bridge, since nobody is following its port states and its firewall.
const PausedAfter = 3 * time.Second

// Bridged is the Datapath on a Linux bridge, which has the bridge device as the box's port.
// It takes only IP multicast from the bridge.
type Bridged struct {
	*Kernel
	owner string

	bridge atomic.Pointer[bpf.Bridge]
	box    atomic.Pointer[afpacket.Sender] // on the bridge device
}

// NewBridged is NewKernel for a bridge. The programs end with the process; owner marks the filters that they may leave.
func NewBridged(owner string, shared Shared) (*Bridged, *fdb.Table, error) {
	programs, err := bpf.LoadBridged()
	if err != nil {
		return nil, nil, UnavailableError{Cause: err}
	}
	k, table, err := newKernel(programs, shared)
	if err != nil {
		return nil, nil, err
	}
	b := &Bridged{Kernel: k, owner: owner}
	b.bridge.Store(&bpf.Bridge{})
	k.control.relay = b.replay
	return b, table, nil
}

// Heartbeat tells the programs that their daemon is serving. Before the first they leave all to the bridge.
func (b *Bridged) Heartbeat() { b.programs.FloodAfter(PausedAfter) }

func isBridge(h *attach.Held) bool { return h.Link.Kind == netdev.KindBridge }

// Open implements Ports. A member's own sockets would get nothing that the bridge
// takes, so its control frames are sent to the bridge device, with a mark.
func (b *Bridged) Open(h *attach.Held) (*Wire, error) {
	const loadMark = 1<<32 - 0x1000 + 20 // SKF_AD_OFF + SKF_AD_MARK
	bridge := h.Link.Master
	if isBridge(h) {
		bridge = h.Link.Index
	}
	w, err := openWire(h.Link.Index, bridge, afpacket.Options{Protocol: unix.ETH_P_8021Q, Discreet: true, Filter: []cbpf.Instruction{
		cbpf.LoadAbsolute{Off: loadMark, Size: 4},
		cbpf.JumpIf{Val: bpf.UpMark(h.Link.Index), SkipFalse: 1},
		cbpf.RetConstant{Val: 1 << 20},
		cbpf.RetConstant{Val: 0},
	}})
	if err != nil || !isBridge(h) {
		return w, err
	}
	if err := w.sender.SetMark(bpf.MarkToBox); err != nil {
		w.Close()
		return nil, err
	}
	b.box.Store(w.sender)
	return w, nil
}

// Attach implements Ports.
func (b *Bridged) Attach(h *attach.Held, layer Layer) error {
	h.Hook.Note.Bridge = b.owner
	if layer == Base {
		_ = h.Hook.DetachEgress() // what a killed process has left does nothing
	}
	if !isBridge(h) {
		return b.Kernel.Attach(h, layer)
	}
	bridge := *b.bridge.Load() // the programs must know the device for what it is
	bridge.Index = h.Link.Index
	b.setBridge(bridge)
	err := h.Hook.AttachAhead(b.programs)
	if err == nil {
		err = h.Hook.AttachEgress(b.programs)
	}
	if err != nil {
		return fmt.Errorf("attach to %s at tc: %w", h.Link.Name, err)
	}
	return h.StopSnooping()
}

// Mend implements Ports.
func (b *Bridged) Mend(h *attach.Held, c attach.Condition) error {
	if err := b.Kernel.Mend(h, c); err != nil {
		return err
	}
	switch needed := isBridge(h) || b.bridge.Load().Prunes; {
	case needed && (!h.Hook.HasEgress() || c.EgressRemoved):
		if err := h.Hook.AttachEgress(b.programs); err != nil {
			return fmt.Errorf("it gets every stream, since snoopd's egress program could not be attached: %w", err)
		}
	case !needed && h.Hook.HasEgress():
		return h.Hook.DetachEgress()
	}
	return nil
}

// Steer implements Ports.
func (b *Bridged) Steer(s Steering) {
	b.setBridge(s.Bridge)
	b.Kernel.Steer(s)
}

func (b *Bridged) setBridge(bridge bpf.Bridge) {
	if *b.bridge.Swap(&bridge) != bridge {
		b.programs.SetBridge(bridge)
	}
}

// TakePassed returns the ports that the bridge has let each stream get to since the last call, under Watch.
func (b *Bridged) TakePassed() (map[fdb.GroupKey]fdb.PortSet, error) { return b.programs.TakePassed() }

// replay gives a judged control frame back to the bridge, so that its firewall has the last word.
func (b *Bridged) replay(from *Binding, f *fdb.Frame, v *fdb.Verdict) bool {
	bridge, box := b.bridge.Load(), b.box.Load()
	if !bridge.Prunes || box == nil {
		return false
	}
	if v.Ports.Empty() && !bridge.HasStrangers {
		return true
	}
	if box.WriteMarked(f, b.programs.Ticket(from.Wire.ifindex, v.Ports)) != nil {
		from.Stats.Drop(fdb.DropTxError)
	}
	return true
}
