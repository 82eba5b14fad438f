package plan

import (
	"fmt"
	"slices"

	"snoopd/bridge/internal/netdev"
)

// fit says what a datapath needs of the port.
func (p *Port) fit(cfg Config, obs Observed, path Path) {
	if !p.Link.Exists() {
		p.ViaTC = true
		return
	}
	if p.Member == nil { // a bridge lives with its members as they are
		p.Offloads = harmfulOffloads(p.Link)
	}
	// Taking a program off resets many NICs. So off the xdp datapath, one that is there stays and passes everything on.
	inherited := cfg.Datapath != TC && obs.Inherited[p.Link.Index].XDP && swapsInPlace(p.Link, obs.Box)
	possible := !p.isBox() && !p.outgrewXDP() && p.held.XDPFailure == nil && p.held.ForeignXDP == 0
	p.XDP = possible && path.Name != Packet && (path.Name == XDP || p.held.XDP || inherited)
	if p.outgrewXDP() && obs.Box.Kernel.Before(drivers[p.Link.Driver].detachesFrom) {
		p.DetachAtMTU = p.held.XDPMTU
	}
	if p.XDP && path.Name == XDP {
		p.XDPOffloads = xdpOffloads(p.Link)
	}
	hidesTags := slices.ContainsFunc(p.XDPOffloads, func(offload string) bool { return p.held.Offloads[offload] })
	usesTC := len(p.held.Ingress) > 0 || p.held.Egress || p.Link.Shaped // which XDP would bypass
	p.ViaTC = !p.XDP || !p.held.XDP || hidesTags || usesTC || p.xdpFault(obs.Box) != ""
}

// isBox reports whether the port leads to the box's own stack, which XDP does not reach.
func (p Port) isBox() bool { return p.Local || p.Member != nil && p.Member.Box }

// outgrewXDP reports whether the MTU has been raised too far under the program, which some drivers allow.
func (p *Port) outgrewXDP() bool {
	return p.held.XDPMTU != 0 && p.Link.MTU > max(p.held.XDPMTU, maxXDPMTU)
}

// xdpFault says why XDP would lose the port's frames, if it would. %s stands for the port.
func (p *Port) xdpFault(box netdev.Machine) string {
	l, d := p.Link, drivers[p.Link.Driver]
	switch {
	case p.outgrewXDP():
		return fmt.Sprintf("the MTU of %%s has been raised above %d, which is too large for XDP", maxXDPMTU)
	case !p.held.XDP:
		return ""
	case p.held.XDPDrops:
		return "XDP frames were being dropped on their way out of %s (`snoopd reload` or a restart tries again)"
	case d.drops != "":
		return "the driver of %s " + d.drops
	case l.XDPFeatures.Known && !l.XDPFeatures.Transmit:
		return "XDP cannot transmit on %s"
	case !l.XDPFeatures.Known && !d.xdp:
		return "before Linux 6.3 the kernel does not tell whether XDP can transmit on %s"
	case lacksChannels(l, box):
		return fmt.Sprintf("XDP needs a channel for each CPU on %%s (`ethtool -L PORT combined %d`)", box.CPUs)
	}
	return ""
}
