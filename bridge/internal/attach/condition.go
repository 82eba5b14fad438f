package attach

import (
	"errors"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"snoopd/bpf"
	"snoopd/bridge/internal/netdev"
)

// Condition is what others can change on a held interface, beyond what its Link shows.
type Condition struct {
	bpf.Survey
	Offloads   map[string]bool // true for those that are on
	Promisc    bool
	OwnXDP     bool
	ForeignXDP uint32 // the ID of another's program
	Unmuted    bool   // a sysctl that Mute set has been changed

	xdpProgram  uint32
	tcxPrograms []ebpf.ProgramID
}

// Inspect returns the interface's condition now.
func (h *Held) Inspect() (c Condition, _ error) {
	found, err := netlink.LinkByIndex(h.Link.Index)
	if isGone(err) { // the news is on its way
		return c, nil
	}
	if err != nil {
		return c, err
	}
	l := netdev.LinkOf(found)
	c.Promisc, c.Unmuted = l.Promisc, h.unmuted()
	c.xdpProgram, c.tcxPrograms = l.XDPProgram, h.Hook.TCXPrograms()
	c.OwnXDP = l.XDPProgram != 0 && h.Hook.OwnsXDP(l.XDPProgram)
	if !c.OwnXDP {
		c.ForeignXDP = l.XDPProgram
	}
	c.Offloads, _ = offloads(l.Name) // a driver that tells of none has none to turn off
	c.Survey, err = h.Hook.Survey()
	return c, err
}

// Drifted is a quick look for the changes since Inspect that the kernel does not announce.
func (h *Held) Drifted(c Condition) bool {
	l, err := netlink.LinkByIndex(h.Link.Index)
	return err != nil || netdev.LinkOf(l).XDPProgram != c.xdpProgram || h.unmuted() != c.Unmuted ||
		!slices.Equal(h.Hook.TCXPrograms(), c.tcxPrograms)
}

// BringUp sets the interface up, until it is put back.
func (h *Held) BringUp() error {
	h.Hook.Note.Up = true
	return errors.Join(h.Hook.SaveNote(), netlink.LinkSetUp(device(h.Link.Index)))
}

// undoUp sets the interface down again, unless it has been put to another use meanwhile.
func (h *Held) undoUp(l netlink.Link) error {
	if !h.Hook.Note.Up || l.Attrs().MasterIndex != 0 {
		return nil
	}
	links, err := netdev.ListLinks()
	if err != nil || len(links.Stacked(netdev.LinkOf(l))) > 0 {
		return err
	}
	addresses, err := netdev.ListAddresses()
	if err != nil || len(addresses[h.Link.Index]) > 0 {
		return err
	}
	return netlink.LinkSetDown(l)
}
