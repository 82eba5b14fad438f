package plan

import (
	"fmt"
	"slices"

	"snoopd/bridge/internal/netdev"
)

// driver is what is known of a NIC's driver from the source of Linux 6.1 and 6.12.
// The zero driver is an unknown one, of which only the kernel's own word is believed.
type driver struct {
	// xdp says that the driver redirects and transmits XDP frames, at least once it has a program.
	// From Linux 6.3 the kernel tells that itself.
	xdp bool
	// xdpFrom is the first kernel for which xdp holds.
	xdpFrom netdev.Version
	// swapsFrom is the first kernel in which replacing an XDP program keeps the link up. nil is none.
	swapsFrom *netdev.Version
	// detachesFrom is the first kernel in which a program can be taken off at an MTU that is too large for XDP.
	detachesFrom netdev.Version

	// drops says in words which XDP frames the driver fails to transmit.
	drops string
	// queuePerCPU says that the driver drops the XDP frames of a CPU that has no channel of its own.
	queuePerCPU bool
	// notWithVFs says that the driver refuses XDP while the NIC has SR-IOV functions.
	notWithVFs bool

	// harmful are the offloads that lose or alter frames, on any datapath.
	harmful []string
}

const (
	largeReceive    = "rx-lro" // what the NIC has merged cannot be taken apart again
	stripTag        = "rx-vlan-hw-parse"
	stripServiceTag = "rx-vlan-stag-hw-parse"
	filterTags      = "rx-vlan-filter"

	noTransmit  = "cannot transmit XDP frames"
	noShortOnes = "does not transmit XDP frames under 60 bytes"

	// maxXDPMTU fits in a page with any driver's overheads. The program takes no frame in pieces.
	maxXDPMTU = 3000
)

var always = &netdev.Version{}

// drivers goes by the names of `ethtool -i`.
var drivers = map[string]driver{
	"atlantic":   {xdp: true, swapsFrom: always},
	"igb":        {xdp: true, swapsFrom: always},
	"mvneta":     {xdp: true, swapsFrom: always},
	"mvpp2":      {xdp: true, swapsFrom: always},
	"virtio_net": {xdp: true, swapsFrom: always, detachesFrom: netdev.Version{Major: 6, Minor: 3}},
	"ixgbe":      {xdp: true, swapsFrom: always, notWithVFs: true},
	"i40e":       {xdp: true, swapsFrom: always, queuePerCPU: true},
	"mlx5_core":  {xdp: true, swapsFrom: always, queuePerCPU: true},
	"st_gmac":    {xdp: true, swapsFrom: always},
	"vmxnet3":    {xdp: true, swapsFrom: always, xdpFrom: netdev.Version{Major: 6, Minor: 6}},

	"igc": {xdp: true, swapsFrom: &netdev.Version{Major: 6, Minor: 14}},
	"ice": {xdp: true, swapsFrom: &netdev.Version{Major: 6, Minor: 13}, harmful: []string{stripTag, stripServiceTag}},

	// The first three reopen the NIC for any change of program. Of the others that is not known.
	"bnxt_en":       {xdp: true},
	"fsl_dpaa2_eth": {xdp: true},
	"fsl_enetc":     {xdp: true},
	"ena":           {xdp: true},
	"hv_netvsc":     {xdp: true},
	"qede":          {xdp: true},
	"sfc":           {xdp: true},

	"ixgbevf":     {drops: noTransmit},
	"mlx4_en":     {drops: noTransmit},
	"nfp":         {drops: noTransmit},
	"nicvf":       {drops: noTransmit},
	"cpsw":        {drops: noShortOnes},
	"cpsw-switch": {drops: noShortOnes, harmful: []string{filterTags}},

	// These go on filtering by VLAN in promiscuous mode.
	"dsa":     {harmful: []string{filterTags}},
	"lan78xx": {harmful: []string{filterTags}},
	// This, like ice, drops a stripped tag of VID 0.
	"iavf": {harmful: []string{stripTag, stripServiceTag}},
	// These lose the priority of a stripped tag.
	"aqc111": {harmful: []string{stripTag}},
	"e1000":  {harmful: []string{stripTag}},
	"igbvf":  {harmful: []string{stripTag}},
}

// swapsInPlace reports whether the link stays up when its XDP program is replaced.
func swapsInPlace(l netdev.Link, machine netdev.Machine) bool {
	if l.Kind == netdev.KindVeth {
		return true
	}

	from := drivers[l.Driver].swapsFrom
	return from != nil && !machine.Kernel.Before(*from)
}

// supportsXDP reports whether the driver can receive, redirect and transmit XDP frames.
func supportsXDP(l netdev.Link, machine netdev.Machine) bool {
	d := drivers[l.Driver]
	features := l.XDPFeatures
	if !features.Known {
		return d.xdp && !machine.Kernel.Before(d.xdpFrom)
	}

	willTransmit := features.Transmit || d.xdp // some drivers claim it only once they have a program
	return features.Receive && features.Redirect && willTransmit
}

// unfitForXDP says why auto does not try XDP on an interface, if it does not.
func unfitForXDP(l netdev.Link, cfg Config, machine netdev.Machine) error {
	if l.Kind != netdev.KindNIC {
		return fmt.Errorf("%s is a %s device, not a NIC; tc suits it and needs nothing of its far end", l.Name, l.Kind)
	}

	d := drivers[l.Driver]
	fixed := slices.IndexFunc(xdpOffloads(l), func(offload string) bool { return slices.Contains(l.FixedOn, offload) })

	var fault string
	switch {
	case d.drops != "":
		fault = d.drops
	case !supportsXDP(l, machine):
		fault = "cannot receive, redirect and transmit XDP frames"
	case fixed >= 0:
		fault = "cannot turn off " + xdpOffloads(l)[fixed] + ", which hides VLAN tags from XDP"
	case d.notWithVFs && l.VFs > 0:
		fault = "takes no XDP program while it has virtual functions"
	case l.MTU > maxXDPMTU:
		fault = fmt.Sprint("may lose XDP frames at an MTU of ", l.MTU)
	case lacksChannels(l, machine):
		fault = "drops XDP frames, having fewer channels than there are CPUs"
	case cfg.Hitless && !swapsInPlace(l, machine):
		fault = "may drop the link when its XDP program is replaced, as in a restart"
	default:
		return nil
	}
	return fmt.Errorf("the driver of %s (%s) %s", l.Name, l.Driver, fault)
}

func lacksChannels(l netdev.Link, machine netdev.Machine) bool {
	return drivers[l.Driver].queuePerCPU && l.Channels < machine.CPUs
}

// harmfulOffloads lists the offloads that no datapath can live with.
func harmfulOffloads(l netdev.Link) []string {
	return append([]string{largeReceive}, drivers[l.Driver].harmful...)
}

// xdpOffloads lists the offloads that keep VLAN tags out of the frame, where XDP looks for them.
func xdpOffloads(l netdev.Link) []string {
	features := []string{stripTag, stripServiceTag}
	if l.Kind == netdev.KindVeth { // for the far end's XDP
		features = append(features, "tx-vlan-hw-insert", "tx-vlan-stag-hw-insert")
	}
	return features
}
