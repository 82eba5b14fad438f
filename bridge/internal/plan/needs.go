package plan

import (
	"fmt"
	"slices"

	"snoopd/bridge/internal/netdev"
)

// needsBringingUp is true only for a new port, at the start and in a reload, so that an operator can still set a port down.
func (p Port) needsBringingUp(cfg Config, strict Strictness) bool {
	isAsked := cfg.Up && p.Shared == nil && p.Required
	isDown := p.Link.Exists() && !p.Link.Enabled
	isDue := p.Attached.New || strict == Strict

	return isAsked && isDown && isDue
}

// setDatapathNeeds fills in the offloads and the XDP program that a datapath needs of the port.
func (p *Port) setDatapathNeeds(cfg Config, obs Observed, path Path) {
	if !p.Link.Exists() {
		p.ViaTC = true
		return
	}
	if p.Shared == nil { // a bridge lives with its members as they are
		p.Offloads = harmfulOffloads(p.Link)
	}

	p.XDP = p.needsXDPProgram(cfg, obs, path)
	if p.XDP && path.Name == XDP {
		p.XDPOffloads = xdpOffloads(p.Link)
	}
	if p.outgrewXDP() && obs.Machine.Kernel.Before(drivers[p.Link.Driver].detachesFrom) {
		p.DetachAtMTU = p.Attached.XDPMTU
	}

	hasProgram := p.XDP && p.Attached.XDP
	hidesTags := slices.ContainsFunc(p.XDPOffloads, func(offload string) bool { return p.Attached.Offloads[offload] })
	othersUseTC := p.Attached.HasFilters() || p.Link.Shaped // XDP would bypass their filters and qdiscs
	p.ViaTC = !hasProgram || hidesTags || othersUseTC || p.xdpFault(obs.Machine) != ""
}

func (p *Port) needsXDPProgram(cfg Config, obs Observed, path Path) bool {
	isPossible := !p.leadsToLocalStack() && !p.outgrewXDP() && p.Attached.XDPFailure == nil && p.Attached.ForeignXDP == 0
	if !isPossible || path.Name == Packet {
		return false
	}

	// Taking a program off resets many NICs. So on tc, a program that is there stays and passes everything on.
	isInherited := cfg.Datapath != TC && obs.Inherited[p.Link.Index].XDP && swapsInPlace(p.Link, obs.Machine)
	return path.Name == XDP || p.Attached.XDP || isInherited
}

// leadsToLocalStack reports whether the port leads to this machine's own stack, which XDP does not reach.
func (p Port) leadsToLocalStack() bool { return p.Local || p.isSharedStack() }

func (p Port) isSharedStack() bool { return p.Shared != nil && p.Shared.ToStack }

// outgrewXDP reports whether the MTU has been raised too far under the program, which some drivers allow.
func (p *Port) outgrewXDP() bool {
	return p.Attached.XDPMTU != 0 && p.Link.MTU > max(p.Attached.XDPMTU, maxXDPMTU)
}

// xdpFault says why XDP would lose the port's frames, if it would. %s stands for the port.
func (p *Port) xdpFault(machine netdev.Machine) string {
	l := p.Link
	d := drivers[l.Driver]

	switch {
	case p.outgrewXDP():
		return fmt.Sprintf("the MTU of %%s has been raised above %d, which is too large for XDP", maxXDPMTU)
	case !p.Attached.XDP:
		return ""
	case p.Attached.XDPDrops:
		return "XDP frames were being dropped on their way out of %s (`snoopd reload` or a restart tries again)"
	case d.drops != "":
		return "the driver of %s " + d.drops
	case l.XDPFeatures.Known && !l.XDPFeatures.Transmit:
		return "XDP cannot transmit on %s"
	case !l.XDPFeatures.Known && !d.xdp:
		return "before Linux 6.3 the kernel does not tell whether XDP can transmit on %s"
	case lacksChannels(l, machine):
		return fmt.Sprintf("XDP needs a channel for each CPU on %%s (`ethtool -L PORT combined %d`)", machine.CPUs)
	}
	return ""
}
